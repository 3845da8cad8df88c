"""Building, storing and maintaining R-trees. A search by the tree must count what && counts."""

import contextlib

import pytest
from psycopg.rows import namedtuple_row

from harness import Database, Geometries, Pair, wait_until
from harness.geometry import ALL, GEOGRAPHY
from harness.layout import placement

ROWS = 2000
FRAGMENTS = 4
POINTS = f"""
    CREATE TABLE t (id int PRIMARY KEY, note text, geom geometry);
    INSERT INTO t SELECT i, '', ST_Point(i % 50, i / 50) FROM generate_series(0, {ROWS - 1}) i"""
BUILD = "SELECT geoshard.build_rtree('t')"
EVERYWHERE = "ST_MakeEnvelope(-999, -999, 999, 999)"
COUNT = f"SELECT rows FROM geoshard.rtree_accesses('t', {EVERYWHERE})"
WINDOWS = f"""(SELECT ST_MakeEnvelope(x, y, x + size, y + size)
               FROM unnest('{{0, 3, 11}}'::int[], '{{0, 2, 9}}'::int[], '{{0, 4, 25}}'::int[])
                    w(x, y, size)
               UNION ALL VALUES ({EVERYWHERE}), ('POINT EMPTY')) w(area)"""


@pytest.fixture(scope="module")
def cluster(module_private_cluster):
    """Maintenance leaves stale parts alone."""
    return module_private_cluster(nodes=2, settings={"geoshard.rtree_rebuild_delay": -1})


@pytest.fixture
def pair(proxy_pair):
    """Points on a grid, with a tree. Fragment 1 is the south-western quarter."""
    proxy_pair.run(POINTS)
    proxy_pair.subject.run(
        f"SELECT geoshard.distribute('t', fragments => {FRAGMENTS}, method => 'scanline')"
    )
    assert proxy_pair.subject.value(BUILD) == FRAGMENTS
    return proxy_pair


def statistics(database, arguments="'t'"):
    cursor = database.connection.cursor(row_factory=namedtuple_row)
    return cursor.execute(f"SELECT * FROM geoshard.rtree_statistics({arguments})").fetchone()


def check_search(pair, stale_parts):
    assert statistics(pair.subject).stale_parts == stale_parts
    found = f"SELECT rows FROM {WINDOWS}, geoshard.rtree_accesses('t', area)"
    expected = f"SELECT (SELECT count(*) FROM t WHERE geom::geometry && area) FROM {WINDOWS}"
    assert pair.subject.column(found) == pair.oracle.column(expected)


def stored_parts(cluster):
    """Checks that every node has the same pages: those of the trees that exist, and no others."""
    pages = "SELECT part, last_page, md5(pages), length(pages) FROM geoshard_node.rtree_page"
    with Database(cluster.proxy) as proxy:
        size = proxy.value("""SELECT coalesce(sum(s.bytes), 0)
                              FROM geoshard.tables, geoshard.rtree_statistics(table_name) s""")
        members = proxy.column("SELECT name FROM geoshard.nodes")
    copies = []
    for name in members:
        with Database(cluster.servers[name]) as node:
            copies.append(sorted(node.rows(pages)))
    assert all(copy == copies[0] for copy in copies)
    assert sum(page[3] for page in copies[0]) == size
    return {page[0] for page in copies[0]}


@contextlib.contextmanager
def another(pair):
    with pair.oracle.another() as oracle, pair.subject.another() as subject:
        yield Pair(oracle, subject)


@pytest.mark.parametrize(
    ("kind", "spread", "parts"),
    [
        ("geometry", "distribute('t', fragments => 19, weight => 'rows')", 19),
        ("geometry", "distribute('t', fragments => 4, boundary => 'clone')", 4),
        ("geometry", "replicate('t')", 1),
        ("geography", "distribute('t', fragments => 3)", 3),
    ],
)
def test_a_tree_has_every_row_once(proxy_pair, cluster, kind, spread, parts):
    proxy = proxy_pair.subject
    proxy_pair.run(f"CREATE TABLE t (id int PRIMARY KEY, geom {kind})")
    proxy_pair.copy("t", Geometries(1, ALL if kind == "geometry" else GEOGRAPHY).rows(600))
    too_large_for_its_row = "ST_Segmentize('SRID=4326;LINESTRING(1 1, 9 4)'::geometry, 0.001)"
    proxy_pair.run(f"INSERT INTO t VALUES (0, {too_large_for_its_row})")
    proxy.run(f"SELECT geoshard.{spread}")
    assert statistics(proxy) is None

    for method in ("str", "tgs"):
        assert proxy.value("SELECT geoshard.build_rtree('t', %s)", [method]) == parts
        assert proxy.value("SELECT geoshard.build_rtree('t', %s)", [method]) == 0
        tree = statistics(proxy)
        assert (tree.method, tree.parts, tree.stale_rows) == (method, parts, 0)
        assert tree.rows == proxy_pair.oracle.value("SELECT count(geom) FROM t")
        assert len(stored_parts(cluster)) == parts
        check_search(proxy_pair, 0)

    proxy_pair.run("DELETE FROM t WHERE id % 3 = 1")
    check_search(proxy_pair, parts)
    proxy.run("SELECT geoshard.drop_rtree('t')")
    assert statistics(proxy) is None
    assert not stored_parts(cluster)


def test_statistics_describe_the_tree(pair):
    tree = statistics(pair.subject, "'t', 0.04")
    # Each part has 32 leaves, 2 nodes above them, and a root.
    assert (tree.height, tree.tree_nodes, tree.rows) == (4, 4 * 35 + 1, ROWS)
    assert tree.fill == (ROWS + tree.tree_nodes - 1) / (16 * tree.tree_nodes)
    measured = pair.subject.value("""
        SELECT avg(accesses)::float8
        FROM generate_series(0.5, 49, 4.1) x, generate_series(0.5, 39, 4.1) y,
             geoshard.rtree_accesses('t', ST_Expand(ST_Point(x, y), 4.9, 3.9))""")
    assert measured == pytest.approx(tree.predicted_accesses, rel=0.2)
    everything = f"SELECT accesses FROM geoshard.rtree_accesses('t', {EVERYWHERE})"
    assert pair.subject.value(everything) == tree.tree_nodes


def test_an_empty_table_has_an_empty_tree(proxy_pair):
    proxy_pair.run("CREATE TABLE t (id int, geom geometry)")
    proxy_pair.subject.run(f"SELECT geoshard.distribute('t', fragments => 2); {BUILD}")
    assert statistics(proxy_pair.subject) == ("str", 0, 0, 0, 0, 0, 2, 0, 0, 0)
    check_search(proxy_pair, 0)
    proxy_pair.run("INSERT INTO t VALUES (1, 'POINT(0 0)')")
    check_search(proxy_pair, 1)


def test_a_large_fragment_is_packed_in_runs(proxy_pair):
    proxy_pair.run("""CREATE TABLE t AS SELECT ST_Point(i % 200 / 5.0, i / 1000.0) AS geom
                      FROM generate_series(1, 25000) i""")
    proxy = proxy_pair.subject
    proxy.run(f"SELECT geoshard.distribute('t', fragments => 2); {BUILD}")
    at_once = statistics(proxy).tree_nodes
    proxy.run("SET maintenance_work_mem = '1MB'; SET work_mem = '64kB'")
    proxy.run(f"SELECT geoshard.drop_rtree('t'); {BUILD}")
    assert statistics(proxy).tree_nodes > at_once
    check_search(proxy_pair, 0)
    proxy_pair.run("INSERT INTO t VALUES ('POINT(0 0)'), ('POINT(39 0)'), ('POINT(0 24)')")
    proxy_pair.run("DELETE FROM t WHERE ST_X(geom) = 20")
    check_search(proxy_pair, 2)


def test_only_the_parts_whose_shapes_change_are_rebuilt(pair, cluster):
    upsert = "INSERT INTO t VALUES (1, 'x', 'POINT(4 4)') ON CONFLICT (id) DO"
    for change, stale in [
        ("UPDATE t SET note = 'longer', geom = geom", 0),
        (f"{upsert} NOTHING", 0),
        ("DELETE FROM t WHERE id < 0", 0),
        # Neither the size nor the cover changes.
        ("UPDATE t SET geom = 'POINT(5 5)' WHERE id = 0", 1),
        ("UPDATE t SET geom = NULL WHERE id = 2", 1),
        ("UPDATE t SET geom = 'POINT(45 35)' WHERE id = 3", 2),
        (f"{upsert} UPDATE SET geom = excluded.geom", 1),
        ("INSERT INTO t VALUES (-1, '', 'POINT(0 0)')", 1),
        ("DELETE FROM t WHERE id = 104", 1),
        (lambda: pair.copy("t", [(-2, "", "POINT(0 0)")]), 1),
        ("ALTER TABLE t ADD extra int DEFAULT 1; CREATE INDEX i ON t (id); CLUSTER t USING i", 0),
        ("VACUUM FULL t", 0),
        ("TRUNCATE t", FRAGMENTS),
    ]:
        before = stored_parts(cluster)
        change() if callable(change) else pair.run(change)
        check_search(pair, stale)
        pair.subject.run("ANALYZE t")  # which folds the count of edits
        assert pair.subject.value(BUILD) == stale, change
        check_search(pair, 0)
        assert len(stored_parts(cluster) & before) == FRAGMENTS - stale


def test_a_tree_follows_ddl(pair, cluster):
    proxy = pair.subject
    proxy.run("SELECT geoshard.build_rtree('t', 'tgs')")
    pair.run("ALTER TABLE t ALTER geom TYPE geometry(Point) USING ST_Translate(geom, 2, 1)")
    assert statistics(proxy).method == "tgs"
    check_search(pair, 0)
    assert len(stored_parts(cluster)) == FRAGMENTS

    proxy.run('ALTER TABLE t RENAME geom TO "A ""shape"""; DELETE FROM t WHERE id = 0')
    assert proxy.value(COUNT) == ROWS - 1
    assert proxy.value("SELECT geoshard.build_rtree('t', 'tgs')") == 1
    for removal in [
        "SELECT geoshard.undistribute('t'); SELECT geoshard.replicate('t')",
        'ALTER TABLE t DROP "A ""shape"""',
    ]:
        proxy.run(f"{BUILD}; {removal}")
        assert statistics(proxy) is None
        assert not stored_parts(cluster)
    assert proxy.error(BUILD).sqlstate == "42703"
    proxy.run(f"DROP TABLE t; {POINTS}; SELECT geoshard.distribute('t'); {BUILD}; DROP TABLE t")
    assert not stored_parts(cluster)


def test_a_tree_follows_fragments_and_nodes(pair, cluster):
    proxy = pair.subject
    third = cluster.start_node()
    cluster.register(third)
    assert len(stored_parts(cluster)) == FRAGMENTS

    proxy.run("CALL geoshard.move_fragment('t', 1, 'n3')")
    check_search(pair, 1)
    assert statistics(proxy).stale_rows == ROWS / FRAGMENTS
    assert proxy.value(BUILD) == 1
    proxy.run("CALL geoshard.split_fragment('t', 1, 3)")
    check_search(pair, 3)
    assert proxy.value(BUILD) == 3

    proxy.run("CALL geoshard.drain_node('n3')")
    proxy.run("SELECT geoshard.remove_node('n3')")
    assert third.psql("SELECT count(*) FROM geoshard_node.rtree_page") == "0"
    check_search(pair, 3)
    assert proxy.value(BUILD) == 3
    check_search(pair, 0)
    assert len(stored_parts(cluster)) == len(placement(proxy, "t"))


def test_an_old_snapshot_keeps_its_tree(pair):
    with another(pair) as old:
        old.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        pair.run("DELETE FROM t WHERE id = 0")
        pair.subject.run(BUILD)
        check_search(old, 0)
        # It now counts as many edits as the new part has, but not the same.
        old.run("DELETE FROM t WHERE id = 103")
        check_search(old, 1)
        old.run("SAVEPOINT s")
        assert old.subject.error(BUILD).sqlstate == "40001"
        old.run("ROLLBACK TO s")
        pair.subject.run("SELECT geoshard.drop_rtree('t')")
        check_search(old, 1)


def test_a_build_under_an_old_snapshot_is_stale_for_newer_ones(pair):
    with another(pair) as old:
        old.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        pair.run("DELETE FROM t WHERE id = 0")
        old.subject.run("SELECT geoshard.build_rtree('t', 'tgs')")
        check_search(old, 0)
        old.run("COMMIT")
    check_search(pair, 1)


def test_truncate_empties_an_old_snapshots_tree_too(pair):
    with another(pair) as old:
        old.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        pair.run("TRUNCATE t")
        check_search(old, FRAGMENTS)


def test_a_build_and_a_writer_do_not_wait_for_each_other(pair):
    with another(pair) as writer:
        writer.run("BEGIN; DELETE FROM t WHERE id = 0")
        pair.subject.run("BEGIN; SELECT geoshard.build_rtree('t', 'tgs')")
        writer.run(f"DELETE FROM t WHERE id = {ROWS - 1}")
        check_search(writer, 2)
        check_search(pair, 0)
        writer.run("COMMIT")
        check_search(pair, 2)
        pair.subject.run("COMMIT")
        check_search(writer, 2)


def test_savepoints_and_cursors(pair, cluster):
    proxy, before = pair.subject, stored_parts(cluster)
    pair.run("BEGIN")
    for name, change in [("a", "DELETE FROM t WHERE id = 0"), ("b", BUILD), ("c", "SELECT")]:
        proxy.run(f"DECLARE {name} CURSOR FOR {COUNT}; {change}")
    pair.run("DELETE FROM t WHERE id IN (0, 1); SAVEPOINT s; DELETE FROM t WHERE id = 2")
    assert proxy.value(BUILD) == 1
    check_search(pair, 0)
    pair.run("ROLLBACK TO s")
    check_search(pair, 1)
    proxy.run("SELECT geoshard.drop_rtree('t')")
    assert [proxy.value(f"FETCH {name}") for name in "abc"] == [ROWS, ROWS - 1, ROWS - 1]
    pair.run("ROLLBACK")
    check_search(pair, 0)
    assert stored_parts(cluster) == before


def test_a_statement_within_a_write_sees_the_rows_so_far(pair):
    proxy = pair.subject
    proxy.run(f"""CREATE FUNCTION counted() RETURNS text LANGUAGE plpgsql AS $$
                  BEGIN RETURN ({COUNT}); END $$""")
    insert = "INSERT INTO t SELECT -i, {}, 'POINT(1 1)' FROM generate_series(1, 3) i RETURNING note"
    assert proxy.error(insert.format(f"({BUILD} WHERE i > 1)")).sqlstate == "55006"
    assert proxy.column(insert.format("counted()")) == [str(ROWS + i) for i in range(3)]


def test_maintenance_rebuilds_quiet_parts_only_and_gives_way(pair, cluster):
    proxy, before = pair.subject, stored_parts(cluster)
    pair.run("INSERT INTO t VALUES (-1, '', 'POINT(0 0)'), (-2, '', 'POINT(49 39)')")
    proxy.run("ANALYZE t")  # so that maintenance has nothing else to do
    storage = proxy.value("""UPDATE geoshard_internal.fragment SET edited_at = now() - interval '2h'
                             WHERE fragment = 1 RETURNING storage""")
    is_packing = """SELECT count(*) FROM pg_stat_activity
                    WHERE wait_event_type = 'Lock' AND query LIKE '%store_rtree_parts%'"""
    with Database(cluster.servers[placement(proxy, "t")[1]]) as node, node.another() as watcher:
        node.run(f"BEGIN; LOCK geoshard_data.fragment_{storage}")
        proxy.run("ALTER DATABASE postgres SET geoshard.rtree_rebuild_delay = '1h'")
        try:
            pair.run(f"UPDATE t SET note = note WHERE id = {ROWS - 2}")  # which wakes it
            wait_until(lambda: watcher.value(is_packing), "the start of a rebuild")
            proxy.run("BEGIN; LOCK t; COMMIT")
            node.run("COMMIT")
            wait_until(lambda: statistics(proxy).stale_parts == 1, "a rebuild")
        finally:
            proxy.run("ALTER DATABASE postgres RESET geoshard.rtree_rebuild_delay")
    check_search(pair, 1)
    wait_until(lambda: not proxy.rows("TABLE geoshard.in_doubt_transactions"), "its commit")
    assert len(stored_parts(cluster) & before) == FRAGMENTS - 1


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE geoshard_node.rtree_page SET pages = set_bit(pages, 400, 1 - get_bit(pages, 400))",
        "DELETE FROM geoshard_node.rtree_page WHERE (part, last_page) IN "
        "(SELECT part, min(last_page) FROM geoshard_node.rtree_page GROUP BY 1)",
    ],
)
def test_a_damaged_tree_is_an_error_until_it_is_built_again(pair, cluster, damage):
    for name in ("n1", "n2"):
        cluster.servers[name].psql(damage)
    error = pair.subject.error(COUNT)
    assert error.sqlstate == "XX001"
    assert "drop_rtree" in error.message_hint
    pair.subject.run(f"SELECT geoshard.drop_rtree('t'); {BUILD}")
    check_search(pair, 0)


def test_bad_calls_change_nothing(pair, schema):
    proxy = pair.subject
    proxy.run(f"""
        CREATE TABLE local (geom geometry); CREATE TABLE bare (geom geometry);
        SELECT geoshard.distribute('bare');
        CREATE ROLE visitor; GRANT USAGE ON SCHEMA {schema} TO visitor""")
    visitor = "SET LOCAL ROLE visitor;"
    reader = "GRANT SELECT (geom) ON t TO visitor;"
    before = statistics(proxy)
    for sql, code in [
        ("SELECT geoshard.build_rtree('t', 'hilbert')", "22023"),
        ("SELECT geoshard.build_rtree('t', NULL)", "22004"),
        ("SELECT geoshard.drop_rtree(NULL)", "22004"),
        ("SELECT geoshard.build_rtree('local')", "55000"),
        ("SELECT geoshard.rtree_statistics(4000000000)", "55000"),
        ("SELECT geoshard.drop_rtree('bare')", "42704"),
        ("SELECT geoshard.rtree_accesses('bare', 'POINT(0 0)')", "42704"),
        ("SELECT geoshard.rtree_statistics('t', 1.5)", "22023"),
        ("SELECT geoshard.rtree_statistics('t', 'NaN')", "22023"),
        (f"SET TRANSACTION READ ONLY; {BUILD}", "25006"),
        (f"{reader} {visitor} {BUILD}", "42501"),
        (f"{reader} {visitor} SELECT geoshard.drop_rtree('t')", "42501"),
        (f"{visitor} SELECT geoshard.rtree_statistics('t')", "42501"),
        (f"{reader} ALTER TABLE t ENABLE ROW LEVEL SECURITY; {visitor} {COUNT}", "42501"),
    ]:
        assert proxy.error(sql).sqlstate == code, sql
    proxy.run(f"{reader} SET ROLE visitor")
    assert statistics(proxy) == before
    proxy.run("RESET ROLE; ALTER TABLE t OWNER TO visitor; SET ROLE visitor")
    assert proxy.value("SELECT geoshard.build_rtree('t', 'tgs')") == FRAGMENTS
