"""With boundary => 'clone', colocated tables join in place, and nothing else can tell."""

import random
import threading

import pytest

from harness import Database, Geometries, wait_until
from harness.audit import audit, count_copies
from harness.bank import in_background
from harness.geometry import GEOGRAPHY, SIMPLE
from harness.remote import only_remote, placements, total

JOIN = "SELECT a.id, b.id FROM a JOIN b ON a.geom && b.geom"


def create(pair, method="hilbert", kind="geometry", **shapes):
    for seed, (name, layout) in enumerate(
        {
            "a": f"fragments => 9, method => '{method}', boundary => 'clone'",
            "b": "colocate_with => 'a'",
        }.items()
    ):
        pair.run(f"CREATE TABLE {name} (id int PRIMARY KEY, geom {kind}, n int DEFAULT 0)")
        rows = Geometries(seed, **({"grid": 40, "size": 5} | shapes)).rows(150)
        pair.copy(name, [(*row, 0) for row in rows])
        pair.subject.run(f"SELECT geoshard.distribute('{name}', {layout})")


@pytest.fixture(params=["hilbert", "scanline"])
def method(request):
    return request.param


@pytest.fixture
def pair(proxy_pair):
    create(proxy_pair)
    return proxy_pair


def check_in_place(pair, query):
    remote = only_remote(pair.subject.plan(query, analyze=True))
    assert set(placements(remote).values()) == {"cloned"}
    assert total(remote, "Bytes Fetched") == 0
    assert "Bytes Shipped" not in remote
    assert pair.check(query)
    return remote


def check_all(cluster, pair):
    for name in "ab":
        pair.check(f"TABLE {name}")
        audit(cluster, pair.subject, name)
    check_in_place(pair, JOIN)


def test_joins_fetch_nothing(cluster, proxy_pair, method):
    pair = proxy_pair
    create(pair, method)
    assert count_copies(cluster, pair.subject, "b") > 0
    check_all(cluster, pair)
    for query in (
        JOIN,
        "SELECT count(*), sum(b.id) FROM a, b WHERE ST_Intersects(a.geom, b.geom)",
        "SELECT a.n, b.n FROM a JOIN b ON ST_Equals(a.geom, b.geom)",
        "SELECT x, y.id FROM a x JOIN a y ON ST_Covers(x.geom, y.geom)",
        "SELECT n FROM a WHERE EXISTS (SELECT FROM b WHERE ST_Intersects(a.geom, b.geom))",
        f"{JOIN} ORDER BY 1, 2 LIMIT 9",
        f"{JOIN} FOR UPDATE",
    ):
        remote = check_in_place(pair, query)
        assert remote["Duplicates Removed"] > 0 or "Equals" in query, query
        assert total(remote, "Tasks") == remote["Tasks"]
    with pair.subject.settings({"work_mem": "64kB"}):
        pair.check(JOIN)
    same_row = "SELECT count(*) FROM a x JOIN a y ON x.geom && y.geom AND x.ctid = y.ctid"
    check_in_place(pair, same_row)


def test_pruning_keeps_the_pairs_that_meet_elsewhere(pair):
    pair.run("INSERT INTO a VALUES (-1, 'SRID=4326;LINESTRING(0 0, 1 1, 40 40)')")
    skipped = 0
    for condition in (
        "a.geom && ST_Point(0, 0, 4326)",
        "a.id = -1",
        "b.geom && ST_MakeEnvelope(30, 30, 36, 36, 4326)",
        "a.geom && ST_Point(0, 0, 4326) AND b.geom && ST_MakeEnvelope(30, 30, 40, 40, 4326)",
    ):
        skipped += check_in_place(pair, f"{JOIN} WHERE {condition}")["Inputs"][0]["Skipped"]
    assert skipped > 0
    assert not pair.check(f"{JOIN} WHERE b.geom && ST_Point(-99, 0, 4326)")


def test_other_joins_read_each_row_once(pair):
    pair.run("CREATE TABLE home AS TABLE b; CREATE TABLE apart AS TABLE b")
    pair.subject.run("SELECT geoshard.distribute('home', colocate_with => 'a', boundary => 'home')")
    pair.subject.run("SELECT geoshard.distribute('apart', fragments => 5, boundary => 'clone')")
    for source in (
        "a JOIN b ON ST_DWithin(a.geom, b.geom, 2)",
        "a JOIN b ON a.id = b.id",
        "a LEFT JOIN b ON a.geom && b.geom",
        "a JOIN home b ON a.geom && b.geom",
        "a JOIN apart b ON a.geom && b.geom",
        "a JOIN b ON a.geom && b.geom JOIN a c ON c.geom && b.geom",
        "a JOIN b ON ST_DWithin(a.geom::geography, b.geom::geography, 1000) AND a.id < 20",
        "a, LATERAL (SELECT b.id FROM b WHERE b.id > 0 ORDER BY b.id LIMIT 3) b",
    ):
        query = f"SELECT a.id, b.id FROM {source}"
        assert "'cloned'" not in str(list(pair.subject.plan(query).walk())), source
        assert pair.check(query)
    nearest = "SELECT geom <-> ST_Point(20, 20, 4326) FROM a WHERE NOT ST_IsEmpty(geom) ORDER BY 1"
    pair.check(f"{nearest} LIMIT 30", ordered=True)
    # Rows that the transaction has written reach the other nodes through the proxy.
    pair.run("BEGIN; UPDATE a SET n = 1; UPDATE b SET n = 2")
    pair.check("SELECT a.id, a.n, b.n FROM a JOIN b ON ST_DWithin(a.geom, b.geom, 2)")
    check_in_place(pair, "SELECT a.id, a.n, b.n FROM a JOIN b ON a.geom && b.geom")
    pair.run("COMMIT")


def test_a_plan_falls_back_to_shares(pair):
    """With two SRIDs, boxes cannot say which pairs PostGIS would reject."""
    pair.run(
        "PREPARE q AS SELECT a.id, b.id FROM a JOIN (SELECT * FROM b WHERE id >= 0) b"
        " ON ST_Intersects(a.geom, b.geom)"
    )
    check_in_place(pair, "EXECUTE q")
    pair.run("INSERT INTO b VALUES (-1, ST_Point(5, 5, 3857))")
    assert "cloned" not in placements(only_remote(pair.subject.plan("EXECUTE q"))).values()
    assert pair.check("EXECUTE q")


def test_geography(cluster, proxy_pair, method):
    pair = proxy_pair
    create(pair, method, "geography", kinds=GEOGRAPHY[:2] + SIMPLE, globe=True, size=3, step=0.5)
    pair.run("""
        INSERT INTO a VALUES (-1, 'LINESTRING(170 30, -170 30)'), (-2, 'POINT(180 -20)');
        INSERT INTO b VALUES (-1, 'LINESTRING(-175 25, -175 35)'), (-2, 'POINT(-180 -20)'),
                             (-3, 'LINESTRING(175 25, 175 35)')""")
    # Without the box test PostGIS lets antipodal shapes meet.
    query = f"{JOIN} AND ST_Intersects(a.geom, b.geom)"
    assert check_in_place(pair, query)["Duplicates Removed"] > 0
    assert {(-1, -1), (-1, -3)} <= set(pair.subject.rows(query))
    pair.run("DELETE FROM a WHERE id % 3 = -1 OR id % 5 = 0")
    pair.subject.run("CALL geoshard.split_fragment('a', 1)")
    check_in_place(pair, query)
    for name in "ab":
        audit(cluster, pair.subject, name)


def test_rows_that_share_a_key(cluster, proxy_pair):
    pair = proxy_pair
    for name, layout in (
        ("a", "fragments => 6, boundary => 'clone'"),
        ("b", "colocate_with => 'a'"),
    ):
        pair.run(f"""
            CREATE TABLE {name} AS
            SELECT i AS id, (ARRAY['POINT(1 1)', 'POINT EMPTY', NULL])[i % 3 + 1]::geometry AS geom
            FROM generate_series(1, 60) i""")
        pair.subject.run(f"SELECT geoshard.distribute('{name}', {layout})")
    check_all(cluster, pair)
    check_in_place(pair, "SELECT a.id, b.id FROM a JOIN b ON ST_Equals(a.geom, b.geom)")


def test_writes(cluster, pair):
    pair.copy("b", [(1000 + i, shape, 0) for i, shape in Geometries(9, grid=40).rows(40)])
    for statement in (
        "UPDATE a SET n = id",
        "UPDATE a SET geom = ST_Translate(geom, 4, -3) WHERE id % 2 = 0",
        "UPDATE b SET geom = CASE id % 3 WHEN 0 THEN ST_Expand(geom, 9) WHEN 1 THEN ST_Centroid(geom)"
        " END WHERE id % 4 = 0",
        "UPDATE b SET n = b.n + 1 FROM a WHERE a.geom && b.geom",
        "INSERT INTO a TABLE b ON CONFLICT (id) DO UPDATE SET geom = excluded.geom WHERE a.id < 50",
        "DELETE FROM a USING b WHERE a.geom && b.geom AND b.id % 20 = 1",
        "DELETE FROM b WHERE id % 5 = 0",
    ):
        pair.check(statement)
        check_all(cluster, pair)


def test_a_waiting_writer_finds_the_new_copies(cluster, pair):
    grow = "UPDATE a SET geom = ST_Expand(geom, 15) WHERE id < 40"
    for statement in (
        "UPDATE a SET n = 1 FROM b WHERE a.geom && b.geom AND b.id % 2 = 0",
        "DELETE FROM a WHERE id < 20",
    ):
        with pair.subject.another() as other:
            pair.subject.run(f"BEGIN; {grow}")
            waiter = in_background(other.run, statement)
            wait_until(lambda: pair.subject.rows("SELECT 1 FROM pg_locks WHERE NOT granted"))
            pair.subject.run("COMMIT")
            waiter.result()
        audit(cluster, pair.subject, "a")


def test_moves_and_splits(cluster, proxy_pair, method):
    pair = proxy_pair
    create(pair, method)
    for call in ("move_fragment('a', 1, 'n2')", "split_fragment('b', 5)", "split_fragment('a', 1)"):
        pair.subject.run(f"CALL geoshard.{call}")
        check_all(cluster, pair)
    assert pair.subject.column(
        "SELECT DISTINCT fragments FROM geoshard.tables"
        " WHERE table_name IN ('a'::regclass, 'b'::regclass)"
    ) == [11]


def test_moves_and_splits_under_writes(cluster, pair):
    done, stop = [], threading.Event()

    def write(database):
        dice = random.Random(1)
        while not stop.is_set():
            table, key = dice.choice("ab"), dice.randrange(200)
            box = (
                f"ST_Expand(ST_Point({dice.randrange(40)}, {dice.randrange(40)}, 4326), {key % 9})"
            )
            statement = dice.choice(
                [
                    f"INSERT INTO {table} VALUES ({key}, {box})"
                    " ON CONFLICT (id) DO UPDATE SET geom = excluded.geom",
                    f"UPDATE {table} SET n = n + 1 WHERE geom && {box}",
                    f"DELETE FROM {table} WHERE id = {key}",
                ]
            )
            database.run(statement)
            done.append(statement)

    with pair.subject.another() as other:
        writer = in_background(write, other)
        try:
            wait_until(lambda: done)
            for fragment in (2, 5, 7):
                pair.subject.run(f"CALL geoshard.split_fragment('a', {fragment})")
                pair.subject.run(f"CALL geoshard.move_fragment('a', {fragment + 1}, 'n1')")
        finally:
            stop.set()
            writer.result()
    for statement in done:
        pair.oracle.run(statement)
    check_all(cluster, pair)


def test_the_global_index_leaves_copies_out(pair):
    index = """SELECT fragment, rows, bytes, ST_AsText(extent) FROM geoshard.global_index
               WHERE table_name = %s::regclass ORDER BY 1"""
    pair.subject.run("CREATE TABLE home AS TABLE b; CREATE TABLE clone AS TABLE home")
    for name in ("home", "clone"):
        pair.subject.run(
            "SELECT geoshard.distribute(%s, colocate_with => 'a', boundary => %s)", [name, name]
        )
    tighten = "CALL geoshard.tighten_extents('{}')"
    for step in ("SELECT", "DELETE FROM {} WHERE id % 2 = 0", "ANALYZE {}", tighten):
        for name in ("home", "clone"):
            pair.subject.run(step.format(name))
        sizes = [[e[:3] for e in pair.subject.rows(index, [name])] for name in ("home", "clone")]
        assert sizes[0] == sizes[1]
    assert pair.subject.rows(index, ["home"]) == pair.subject.rows(index, ["clone"])


def test_ddl(cluster, pair):
    for statement in (
        "ALTER TABLE a ADD label text DEFAULT 'x', DROP n",
        "ALTER TABLE a ALTER id TYPE bigint",
        "ALTER TABLE b ALTER geom TYPE geometry USING ST_Translate(geom, 2, 2)",
        "ALTER TABLE b ADD UNIQUE (id, n), ADD CHECK (n = 0)",
        "CREATE INDEX ON a USING gist (geom)",
        "UPDATE a SET label = id, geom = ST_Expand(geom, 1) WHERE id < 70",
        "ANALYZE a",
        "TRUNCATE b; INSERT INTO b SELECT id, geom FROM a",
    ):
        pair.run(statement)
        check_all(cluster, pair)
    pair.check("SELECT reltuples FROM pg_class WHERE oid = 'a'::regclass")
    pair.check(
        "SELECT n_distinct FROM pg_stats"
        " WHERE (schemaname, tablename, attname) = (current_schema, 'a', 'id')"
    )

    view = f"SELECT id FROM {pair.subject.value('SELECT current_schema')}.a"
    seen = []
    for node in cluster.nodes:
        with Database(node) as there:
            seen += there.column(view)
    assert sorted(seen) == pair.oracle.column(f"{view} ORDER BY 1")


def test_undistribute(pair):
    pair.subject.run("SELECT geoshard.undistribute('a')")
    assert pair.check("TABLE a")
    assert pair.check(JOIN)


def test_a_users_method_is_refused(proxy):
    proxy.run("""
        CREATE TABLE a (geom geometry); CREATE TABLE b (geom geometry);
        CREATE FUNCTION by_x(geometry) RETURNS bigint IMMUTABLE RETURN ST_X($1)::bigint;
        SELECT geoshard.distribute('a', method => 'by_x')""")
    for layout in ("method => 'by_x'", "colocate_with => 'a'"):
        error = proxy.error(f"SELECT geoshard.distribute('b', {layout}, boundary => 'clone')")
        assert (error.sqlstate, "'hilbert'" in error.message_hint) == ("22023", True)
