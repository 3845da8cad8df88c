"""distribute, replicate and undistribute, seen from the catalog and from the nodes' tables."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from harness import Database, Geometries, wait_until
from harness.geometry import ALL, GEOGRAPHY

# Twelve clusters, and lines of very different lengths.
LINES = """
    CREATE TABLE {0} (id int PRIMARY KEY, geom geometry(LineString, 4326));
    INSERT INTO {0}
    SELECT i, ST_Translate(
        ST_Segmentize('SRID=4326;LINESTRING(0 0, 0.5 0.5)'::geometry, 1 / (1 + i * 7 % 61)::float8),
        i % 12 * 20 - 110 + sin(i) * (1 + i % 12), i % 12 % 5 * 20 - 40 + cos(i * 1.7) * 3)
    FROM generate_series(1, {1}) i"""


def fragments(proxy, table):
    """(node, table on the node, fragment) for each copy of each fragment."""
    return proxy.rows(
        """SELECT n.name, 'geoshard_data.fragment_' || storage, fragment
           FROM geoshard_internal.distributed_table
           JOIN geoshard_internal.fragment f USING (table_id)
           JOIN geoshard_internal.node n ON n.node_id = f.node_id OR f.node_id IS NULL
           WHERE shell = %s::regclass ORDER BY fragment, n.node_id""",
        [table],
    )


@pytest.fixture
def nodes(cluster):
    sessions = {node.name: Database(node) for node in cluster.nodes}
    yield sessions
    for session in sessions.values():
        session.close()


@pytest.fixture
def on_fragments(proxy, nodes):
    """A function that gives the rows of a query for each fragment, which {} stands for."""
    return lambda table, query: [
        nodes[node].rows(query.format(name)) for node, name, _ in fragments(proxy, table)
    ]


def contents(database, table):
    return sorted(database.column(f"SELECT t::text FROM {table} t"))


def node_state(node):
    return (
        node.column(
            "SELECT tablename FROM pg_tables WHERE schemaname = 'geoshard_data' ORDER BY 1"
        ),
        node.rows("SELECT * FROM geoshard_node.global_index ORDER BY 1, 2"),
    )


def skew(amounts):
    mean = sum(amounts) / len(amounts)
    return max(abs(amount - mean) for amount in amounts) / mean


def wait_for_lock(database):
    waiting = "SELECT count(*) FROM pg_locks WHERE NOT granted"
    wait_until(lambda: database.value(waiting) > 0, "a session to wait for a lock")


def test_rows_land_once_and_the_index_describes_them(proxy, nodes, on_fragments):
    proxy.run("CREATE TABLE t (id int PRIMARY KEY, geom geometry)")
    proxy.copy("t", Geometries(1, ALL, dimensions=("", "Z", "M", "ZM")).rows(600))
    proxy.run("SELECT geoshard.distribute('t', fragments => 6)")

    assert proxy.value("SELECT pg_relation_size('t')") == 0
    assert [node for node, _, _ in fragments(proxy, "t")] == ["n1", "n2", "n3"] * 2
    ids = on_fragments("t", "SELECT id FROM {}")
    assert sorted(itertools.chain(*ids)) == [(i,) for i in range(1, 601)]
    entries = proxy.rows(
        "SELECT rows, extent::text FROM geoshard.global_index "
        "WHERE table_name = 't'::regclass ORDER BY fragment"
    )
    for (node, name, _), (rows, extent) in zip(fragments(proxy, "t"), entries, strict=True):
        query = f"SELECT count(*), bool_and(ST_IsEmpty(geom) OR geom @ %s::geometry) FROM {name}"
        assert nodes[node].rows(query, [extent]) == [(rows, True)]

    columns = "table_id, fragment, node_id, storage, rows, bytes, load, cover"
    original = proxy.rows(f"SELECT {columns} FROM geoshard_internal.fragment ORDER BY 1, 2")
    for node in nodes.values():
        assert (
            node.rows(f"SELECT {columns} FROM geoshard_node.global_index ORDER BY 1, 2") == original
        )


def test_the_directory_routes_every_row_and_fragments_are_in_key_order(proxy, on_fragments):
    proxy.run(LINES.format("t", 500))
    proxy.run("INSERT INTO t SELECT i, NULL FROM generate_series(501, 900) i")
    proxy.run("SELECT geoshard.distribute('t', fragments => 9, weight => 'rows')")
    table, directory = proxy.rows(
        "SELECT table_id, directory::text FROM geoshard_internal.distributed_table "
        "WHERE shell = 't'::regclass"
    )[0]
    routed = proxy.rows(f"""
        SELECT (SELECT max(fragment) FROM geoshard_internal.fragment
                WHERE table_id = {table} AND (start_key, start_row_id) <= (key, row_id)),
               row_id, key1_1
        FROM {directory} ORDER BY key, row_id""")
    stored = on_fragments("t", "SELECT geoshard_row_id, id FROM {} ORDER BY ctid")
    assert [len(rows) for rows in stored] == [100] * 9
    assert routed == [(i + 1, *row) for i, rows in enumerate(stored) for row in rows]


def test_the_directory_enforces_each_kind_of_unique_index(proxy):
    proxy.run("""
        CREATE TABLE t (
            a int, b text, c int, d int UNIQUE DEFERRABLE INITIALLY DEFERRED, geom geometry);
        CREATE UNIQUE INDEX ON t (lower(b) text_pattern_ops) INCLUDE (a);
        CREATE UNIQUE INDEX partial ON t ((10 / c)) WHERE c > 0;
        CREATE UNIQUE INDEX ON t (a) NULLS NOT DISTINCT;
        INSERT INTO t VALUES (NULL, 'Abc', 0, 1), (2, 'x', 0, 2), (3, 'y', 5, 3);
        SELECT geoshard.distribute('t')""")
    directory = proxy.value(
        "SELECT directory::text FROM geoshard_internal.distributed_table "
        "WHERE shell = 't'::regclass"
    )
    keys = "key1_1, key2_1, key3_1, key3_applies, key4_1"
    assert proxy.rows(f"SELECT {keys} FROM {directory} ORDER BY row_id") == [
        (1, "abc", None, None, None),
        (2, "x", None, None, 2),
        (3, "y", 2, True, 3),
    ]
    insert = (
        f"INSERT INTO {directory} (key, {keys}) VALUES (0, %s, %s, %s, %s, %s) RETURNING row_id"
    )
    assert proxy.value(insert, [4, "z", 2, None, 4]) == 4
    for clash in ([9, "abc", 9, True, 9], [9, "q", 2, True, 9], [9, "q", 9, True, None]):
        assert proxy.error(insert, clash).sqlstate == "23505"
    proxy.run("BEGIN")
    proxy.run(insert, [1, "q", 9, True, 9])
    assert proxy.error("COMMIT").sqlstate == "23505"

    proxy.run("DROP INDEX partial")
    proxy.run(f"INSERT INTO {directory} VALUES (DEFAULT, 0, 9, 'q', 9)")


@pytest.mark.parametrize("function", ["distribute", "replicate"])
def test_awkward_names_and_types_come_back(proxy, schema, function):
    table = '"Дороги ""x"" USING ; --"'
    proxy.run(f"""
        CREATE TYPE mood AS ENUM ('sad', 'a,"b');
        CREATE TYPE pair AS (x float8, t timestamptz);
        CREATE DOMAIN shape AS geography(Geometry, 4326);
        CREATE TABLE {table} (
            gone int, "select" int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, "a b""c" shape,
            m mood, ms mood[], p pair, n numeric(9, 3), c char(5), bits bit(3), j jsonb, r regclass,
            box box2d, span int4range, key name, big text,
            twice int GENERATED ALWAYS AS ("select" * 2) STORED);
        CREATE INDEX "an USING index" ON {table} USING gist ("a b""c");
        ALTER TABLE {table} DROP gone""")
    shapes = Geometries(2, GEOGRAPHY, globe=True).rows(60)
    proxy.copy(f'{table} ("a b""c")', [(shape,) for _, shape in shapes])
    proxy.run(f"""
        UPDATE {table} SET m = 'a,"b', ms = '{{sad,NULL}}', p = (1 / 3.0, '2020-02-03 04:05+06'),
            n = 1.5, c = 'é', bits = '101', j = '{{"a": [1]}}', r = 'pg_class', span = '[1,5)',
            box = 'BOX(0.1 0.2,1 2)', key = 'k',
            big = (SELECT string_agg(md5(i::text), '') FROM generate_series(1, "select" * 20) i)
        WHERE "select" % 3 > 0;
        ALTER TABLE {table} ADD late int DEFAULT 7;
        SET DateStyle = 'SQL, DMY'; SET extra_float_digits = -5""")
    with proxy.another() as reader:
        before = contents(reader, table)
        proxy.run(f"SELECT geoshard.{function}(%s)", [f"{schema}.{table}"])
        proxy.run("SELECT geoshard.undistribute(%s)", [table])
        assert contents(reader, table) == before
        reader.run("SET enable_seqscan = off")
        assert reader.value(f'SELECT twice FROM {table} WHERE "select" = 5') == 10
        reader.run(f"INSERT INTO {table} DEFAULT VALUES")


def test_invalid_geometry_comes_back_byte_for_byte(proxy):
    source = Geometries(3)
    unclosed_ring = "0103000000010000000400000" + "0" + "0" * 32 + "000000000000F03F" * 6
    proxy.run("CREATE TABLE t (id int, geom geometry)")
    proxy.copy("t", [(i, source.invalid()) for i in range(60)] + [(60, unclosed_ring)])
    proxy.run("""INSERT INTO t VALUES (61, ST_Point('NaN', 'NaN')), (62, ST_Point('Inf', -1e300)),
                 (63, postgis_dropbbox(ST_Buffer('POINT(0 0)'::geometry, 1, 3000)))""")
    proxy.run("CREATE TABLE original AS TABLE t")
    proxy.run("SELECT geoshard.distribute('t', fragments => 7)")
    proxy.run("SELECT geoshard.undistribute('t')")
    # This operator compares the stored images.
    same = """SELECT count(*) FROM t JOIN original o USING (id)
              WHERE ROW(t.geom)::record *= ROW(o.geom)::record"""
    assert proxy.value(same) == 64


def test_the_shell_keeps_what_the_table_had(proxy):
    proxy.run(LINES.format("t", 200))
    proxy.run("""
        CREATE VIEW v AS SELECT id FROM t;
        CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''fired''; END';
        CREATE TRIGGER fails BEFORE TRUNCATE OR DELETE OR INSERT ON t EXECUTE FUNCTION fail()""")
    state = """
        SELECT 't'::regclass::oid,
            ARRAY(SELECT indexrelid FROM pg_index WHERE indrelid = 't'::regclass),
            ARRAY(SELECT tgname FROM pg_trigger
                  WHERE tgrelid = 't'::regclass AND NOT tgisinternal)"""
    before = proxy.rows(state)
    proxy.run("SELECT geoshard.distribute('t')")
    assert proxy.rows(state) == before
    assert proxy.value("SELECT count(*) FROM pg_statistic WHERE starelid = 't'::regclass") == 2
    proxy.run("CREATE TABLE twin (LIKE t INCLUDING ALL)")
    assert not proxy.rows("SELECT FROM pg_statistic_ext WHERE stxrelid = 'twin'::regclass")
    proxy.run("SELECT geoshard.undistribute('t')")
    assert proxy.value("SELECT count(*) FROM v") == 200


def test_fragments_get_the_indexes_that_nodes_can_build(proxy, on_fragments):
    proxy.run(LINES.format("t", 30))
    proxy.run("""
        CREATE TYPE mood AS ENUM ('sad');
        CREATE FUNCTION own(int) RETURNS int IMMUTABLE RETURN $1;
        ALTER TABLE t ADD m mood, ADD label text COLLATE "C";
        CREATE INDEX ON t USING gist ((geom::geography)) WHERE id > 3;
        CREATE INDEX by_mood ON t (m);
        CREATE INDEX by_own ON t (own(id));
        CREATE UNIQUE INDEX ON t (label DESC);
        SELECT geoshard.distribute('t', fill_factor => 70)""")
    assert proxy.notices == [
        f'index "{name}" is not built on the nodes' for name in ("by_mood", "by_own")
    ]
    query = """SELECT indisunique, regexp_replace(pg_get_indexdef(indexrelid), '.* USING ', '')
               FROM pg_index WHERE indrelid = '{}'::regclass ORDER BY indexrelid"""
    assert on_fragments("t", query) == 3 * [
        [
            (True, "btree (geoshard_row_id)"),
            (False, "btree (id)"),
            (False, "gist (((geom)::geography)) WHERE (id > 3)"),
            (False, "btree (label DESC)"),
        ]
    ]
    options = "SELECT 'fillfactor=70' = ANY (reloptions) FROM pg_class WHERE oid = '{}'::regclass"
    assert on_fragments("t", options) == [[(True,)]] * 3


def test_an_extensions_index_needs_the_extension_on_every_node(proxy, nodes, on_fragments):
    servers = [proxy, *nodes.values()]
    query = "SELECT count(*) FROM pg_index WHERE indrelid = '{}'::regclass"
    try:
        for number, server in enumerate(servers):
            server.run("CREATE EXTENSION pg_trgm SCHEMA public")
            proxy.run(f"""
                CREATE TABLE t{number} (name text);
                CREATE INDEX ON t{number} USING gin (name gin_trgm_ops);
                SELECT geoshard.replicate('t{number}')""")
            indexes = 2 if server is servers[-1] else 1
            assert on_fragments(f"t{number}", query) == [[(indexes,)]] * 3
    finally:
        for server in servers:
            server.run("DROP EXTENSION IF EXISTS pg_trgm CASCADE")


@pytest.mark.parametrize(
    ("weight", "measure", "limit"),
    [
        ("bytes", "4 + ST_MemSize(geom)", 0.0003),
        ("rows", "1", 0),
        ("vertices", "ST_NPoints(geom)", 0.0003),
    ],
)
def test_nodes_get_equal_weights(proxy, on_fragments, weight, measure, limit):
    proxy.run(LINES.format("t", 3000))
    proxy.run("SELECT geoshard.distribute('t', fragments => 12, weight => %s)", [weight])
    amounts = [rows[0][0] for rows in on_fragments("t", f"SELECT sum({measure}) FROM {{}}")]
    assert skew([sum(amounts[node::3]) for node in range(3)]) <= limit
    loads = """SELECT load FROM geoshard.global_index
               WHERE table_name = 't'::regclass ORDER BY fragment"""
    assert proxy.column(loads) == amounts


def test_scan_lines_make_disjoint_parts_of_equal_count(proxy):
    proxy.run("""
        CREATE TABLE t AS SELECT ST_Point(sin(i) ^ 3 * 1e5, cos(i * 1.3) * 1e5) AS geom
        FROM generate_series(1, 900) i;
        SELECT geoshard.distribute('t', fragments => 9, method => 'scanline');
        CREATE VIEW parts AS
        SELECT * FROM geoshard.global_index WHERE table_name = 't'::regclass""")
    assert proxy.column("SELECT rows FROM parts") == [100] * 9
    assert not proxy.rows(
        "SELECT FROM parts a, parts b WHERE a.fragment < b.fragment AND a.extent && b.extent"
    )


def test_a_users_method(proxy, on_fragments):
    proxy.run(LINES.format("t", 300))
    proxy.run("""
        INSERT INTO t VALUES (0, NULL), (-1, 'SRID=4326;LINESTRING EMPTY');
        CREATE FUNCTION by_latitude(geometry) RETURNS bigint IMMUTABLE
            RETURN (ST_Y(ST_Centroid($1)) * 1e6)::bigint;
        SELECT geoshard.distribute('t', fragments => 6, method => 'by_latitude')""")
    bands = on_fragments("t", "SELECT min(y), max(y) FROM {}, ST_Y(ST_Centroid(geom)) y")
    edges = [edge for (band,) in bands for edge in band]
    assert edges == sorted(edges)
    assert proxy.column("SELECT method FROM geoshard.tables WHERE table_name = 't'::regclass") == [
        "by_latitude"
    ]
    assert proxy.error("DROP FUNCTION by_latitude").sqlstate == "2BP01"


@pytest.mark.parametrize("method", ["hilbert", "scanline"])
def test_colocated_tables_keep_equal_places_together(proxy, on_fragments, method):
    proxy.run(LINES.format("a", 400))
    proxy.run("CREATE TABLE b AS SELECT * FROM a WHERE id % 7 = 0 ORDER BY id DESC")
    proxy.run("SELECT geoshard.distribute('a', fragments => 5, method => %s)", [method])
    proxy.run("SELECT geoshard.distribute('b', colocate_with => 'a')")
    query = "SELECT id FROM {} WHERE id % 7 = 0 ORDER BY id"
    assert on_fragments("b", query) == on_fragments("a", query)
    assert [row[::2] for row in fragments(proxy, "a")] == [
        row[::2] for row in fragments(proxy, "b")
    ]


def test_an_empty_table_divides_its_extent(proxy, on_fragments):
    proxy.run("""
        CREATE TABLE empty (geom geometry);
        SELECT geoshard.distribute('empty', fragments => 4,
                                   extent => 'BOX(1000 1000,1010 1010)'::box2d);
        CREATE TABLE t AS SELECT ST_Point(1000.5 + i % 10, 1000.5 + i / 10) AS geom
        FROM generate_series(0, 99) i;
        SELECT geoshard.distribute('t', colocate_with => 'empty')""")
    assert on_fragments("t", "SELECT count(*) FROM {}") == [[(25,)]] * 4


def test_replicate_gives_each_node_every_row(proxy, on_fragments):
    proxy.run(
        "CREATE TABLE t AS SELECT generate_series(1, 50) AS id; SELECT geoshard.replicate('t')"
    )
    copies = on_fragments("t", "SELECT id, geoshard_row_id FROM {}")
    assert copies == [[(i, i) for i in range(1, 51)]] * 3


def test_rollback_and_drop_leave_nothing(proxy, nodes, schema):
    def state():
        internal = (
            "SELECT count(*) FROM pg_class WHERE relnamespace = 'geoshard_internal'::regnamespace"
        )
        return proxy.value(internal), [node_state(node) for node in nodes.values()]

    proxy.run(LINES.format("t", 100) + "; CREATE TABLE r AS TABLE t")
    before, rows = state(), contents(proxy, "t")
    proxy.run("BEGIN; SAVEPOINT s; SELECT geoshard.distribute('t'); ROLLBACK TO s")
    proxy.run("SELECT geoshard.replicate('t'); SELECT geoshard.undistribute('t'); COMMIT")
    assert (state(), contents(proxy, "t")) == (before, rows)

    proxy.run("SELECT geoshard.distribute('t'), geoshard.replicate('r')")
    distributed = state()
    assert distributed != before
    proxy.run("BEGIN; DROP TABLE t; SELECT geoshard.undistribute('r'); ROLLBACK")
    assert state() == distributed
    proxy.run(f"DROP SCHEMA {schema} CASCADE")
    assert state() == before


def test_rows_committed_while_it_waited_are_not_lost(proxy):
    proxy.run(LINES.format("t", 20))
    with proxy.another() as writer, ThreadPoolExecutor() as pool:
        proxy.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT")
        writer.run("BEGIN; INSERT INTO t VALUES (21)")
        running = pool.submit(proxy.run, "SELECT geoshard.distribute('t'); COMMIT")
        wait_for_lock(writer)
        writer.run("COMMIT")
        running.result()

        writer.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT")
        proxy.run("SELECT geoshard.undistribute('t')")
        assert writer.value("SELECT count(*) FROM t") == 21


def test_an_owner_needs_no_other_privilege_and_policies_hide_nothing(proxy, schema):
    owner, other = f"{schema}_owner", f"{schema}_other"
    proxy.run(f"CREATE ROLE {owner}; CREATE ROLE {other}; GRANT ALL ON SCHEMA {schema} TO PUBLIC")
    try:
        proxy.run(f"SET ROLE {owner}")
        proxy.run(LINES.format("t", 50))
        proxy.run(f"""
            ALTER TABLE t ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
            CREATE POLICY few ON t USING (id < 5);
            SELECT geoshard.distribute('t');
            SET ROLE {other}""")
        shown = """
            SELECT rows, (SELECT count(*) FROM geoshard.global_index
                          WHERE table_name = 't'::regclass)
            FROM geoshard.tables WHERE table_name = 't'::regclass"""
        for change, expected in [
            ("ALTER TABLE t DISABLE ROW LEVEL SECURITY", (None, 0)),
            (f"GRANT SELECT ON t TO {other}", (50, 3)),
            ("ALTER TABLE t ENABLE ROW LEVEL SECURITY", (None, 0)),
        ]:
            proxy.run(f"SET ROLE {owner}; {change}; SET ROLE {other}")
            assert proxy.rows(shown) == [expected]
        assert proxy.error("SELECT geoshard.undistribute('t')").sqlstate == "42501"
        assert proxy.error("TABLE geoshard_internal.fragment").sqlstate == "42501"
        proxy.run(f"SET ROLE {owner}; SELECT geoshard.undistribute('t'); RESET ROLE")
        assert proxy.value("SELECT count(*) FROM t") == 50
        proxy.run("SELECT geoshard.distribute('t')")
    finally:
        proxy.run(f"RESET ROLE; DROP OWNED BY {owner}, {other}; DROP ROLE {owner}, {other}")


def test_small_memory_spills(proxy, cluster, on_fragments):
    proxy.run(LINES.format("t", 12000))
    node = cluster.nodes[0]
    node.psql("ALTER SYSTEM SET maintenance_work_mem = '1MB'; ALTER SYSTEM SET log_temp_files = 0")
    try:
        node.psql("SELECT pg_reload_conf()")
        wait_until(lambda: node.psql("SHOW maintenance_work_mem") == "1MB", "the new setting")
        start = node.log_size()
        with proxy.another() as session:
            session.run("SET work_mem = '64kB'; SELECT geoshard.distribute('t')")
        assert "temporary file" in node.log(start)
    finally:
        node.psql("ALTER SYSTEM RESET ALL; SELECT pg_reload_conf()")
    assert sum(rows[0][0] for rows in on_fragments("t", "SELECT count(*) FROM {}")) == 12000


def test_a_failure_changes_nothing(private_cluster):
    cluster = private_cluster(nodes=2)
    n1, n2 = cluster.nodes
    with Database(cluster.proxy) as proxy, ThreadPoolExecutor() as pool:
        proxy.run(LINES.format("t", 300))
        rows = contents(proxy, "t")

        def assert_unchanged():
            assert contents(proxy, "t") == rows
            assert not proxy.rows("TABLE geoshard.tables")
            for node in cluster.nodes:
                with Database(node) as session:
                    wait_until(lambda: not session.rows("TABLE pg_prepared_xacts"), "recovery")
                    assert node_state(session) == ([], [])

        # While n1 holds it up, at the first fragment and at the last step, n2 dies.
        for table in ("pg_attribute", "geoshard_node.global_index"):
            with Database(n1) as blocker:
                blocker.run(f"BEGIN; LOCK {table} IN SHARE MODE")
                running = pool.submit(proxy.run, "SELECT geoshard.distribute('t')")
                wait_for_lock(blocker)
                n2.kill()
            with pytest.raises(psycopg.Error, match='node "n2"'):
                running.result()
            assert 'node "n2"' in proxy.error("SELECT geoshard.replicate('t')").message_primary
            n2.start()
            assert_unchanged()

        proxy.run("SELECT geoshard.distribute('t')")
        n2.stop()
        assert 'node "n2"' in proxy.error("SELECT geoshard.undistribute('t')").message_primary
        assert 'node "n2"' in proxy.error("DROP TABLE t").message_primary
        n2.start()

    cluster.proxy.restart({"shared_preload_libraries": ""})
    with Database(cluster.proxy) as proxy:
        for statement in ("SELECT count(*) FROM t", "INSERT INTO t VALUES (0)", "TRUNCATE t"):
            assert "shared_preload_libraries" in proxy.error(statement).message_hint

    cluster.proxy.restart({"shared_preload_libraries": "geoshard"})
    with Database(cluster.proxy) as proxy:
        proxy.run("SELECT geoshard.undistribute('t')")
        assert_unchanged()
