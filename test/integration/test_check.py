"""check_table and check_nodes, on nodes that are really damaged."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import Geometries
from harness.layout import placement

TABLE = "SELECT problem, node, fragment FROM geoshard.check_table('t')"
NODES = "SELECT problem, node FROM geoshard.check_nodes()"


@pytest.fixture(scope="module")
def cluster(module_private_cluster):
    return module_private_cluster()


def create(database, command="distribute('t', fragments => 4)", kind="geometry"):
    """Returns the first fragment on n2, and its table there."""
    database.run(f"""
        CREATE TABLE t (id int PRIMARY KEY, name text, geom {kind});
        CREATE INDEX ON t USING gist (geom);
        INSERT INTO t SELECT n, 'x', ST_Point(n % 20, n / 20, 4326) FROM generate_series(0, 399) n;
        SELECT geoshard.{command}""")
    return database.rows("""
        SELECT fragment, 'geoshard_data.fragment_' || storage
        FROM geoshard_internal.distributed_table JOIN geoshard_internal.fragment USING (table_id)
        WHERE shell = 't'::regclass AND coalesce(node_id, 2) = 2 ORDER BY 1""")[0]


FIRST = "WHERE id = (SELECT min(id) FROM {f})"
DAMAGE = {
    "DROP TABLE {f} CASCADE": {"missing fragment"},
    "ALTER TABLE {f} DROP geom CASCADE": {"missing index", "unreadable fragment"},
    "DROP INDEX {f}_row_id": {"missing index"},
    "UPDATE pg_index SET indisvalid = false WHERE indrelid = '{f}'::regclass AND NOT indisunique": {
        "missing index"
    },
    "DELETE FROM {f} " + FIRST: {"wrong rows", "wrong row count"},
    "UPDATE {f} SET geoshard_row_id = 9999 " + FIRST: {"wrong rows"},
    "UPDATE {f} SET geom = ST_SetSRID(geom, 3857) " + FIRST: {"rows outside cover"},
    "UPDATE {f} SET geom = 'SRID=4326;POINT(-5 -5)' " + FIRST: {
        "wrong rows",
        "rows outside cover",
        "rows outside range",
    },
    "DELETE FROM geoshard_node.global_index WHERE fragment = {id}": {"stale global index"},
    "UPDATE geoshard_node.global_index SET node_id = 1 WHERE fragment = {id}": {
        "stale global index"
    },
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_fragment(cluster, proxy, damage):
    fragment, table = create(proxy)
    assert not proxy.rows(TABLE)
    cluster.nodes[1].psql(damage.format(f=table, id=fragment))
    assert set(proxy.rows(TABLE)) == {(problem, "n2", fragment) for problem in DAMAGE[damage]}


@pytest.mark.parametrize(
    ("damage", "repair"),
    [
        (
            "UPDATE pg_index SET indisvalid = false WHERE indrelid = '{f}'::regclass",
            "REINDEX TABLE t",
        ),
        ("DROP INDEX {gist}", "REINDEX TABLE t"),
        ("DROP INDEX {f}_row_id", "CALL geoshard.move_fragment('t', {id}, 'n1')"),
        ("DELETE FROM geoshard_node.global_index", "CALL geoshard.move_fragment('t', {id}, 'n1')"),
        (
            "UPDATE {f} SET geom = 'SRID=4326;POINT(-5 -5)'",
            "SELECT geoshard.undistribute('t'); SELECT geoshard.distribute('t')",
        ),
    ],
)
def test_repairs_that_the_manual_gives(cluster, proxy, damage, repair):
    fragment, table = create(proxy)
    gist = proxy.value("SELECT 't_geom_idx'::regclass::oid")
    cluster.nodes[1].psql(damage.format(f=table, gist=f"{table}_{gist}"))
    assert proxy.rows(TABLE)
    proxy.run(repair.format(id=fragment))
    assert not proxy.rows(TABLE)


def test_damaged_catalog_of_the_proxy(proxy):
    fragment, _ = create(proxy)
    directory = proxy.value("SELECT directory FROM geoshard_internal.distributed_table")
    proxy.run(
        "UPDATE geoshard_internal.fragment SET rows = rows + 1 WHERE fragment = %s", [fragment]
    )
    assert proxy.rows(TABLE) == [("wrong row count", "n2", fragment)]
    proxy.run("ANALYZE t")
    home = proxy.value("SELECT geoshard.fragment_of('t', ctid) FROM t WHERE id = 0")
    proxy.run(f"DELETE FROM {directory} WHERE row_id = 1")
    assert proxy.rows(TABLE) == [("wrong rows", placement(proxy, "t")[home], home)]


def test_replicas_that_differ(cluster, proxy):
    fragment, table = create(proxy, "replicate('t')")
    assert not proxy.rows(TABLE)
    cluster.nodes[1].psql(f"UPDATE {table} SET name = 'y' WHERE id = 7")
    assert proxy.rows(TABLE) == [("copies differ", "n2", fragment)]


@pytest.mark.parametrize(
    ("damage", "repair", "problem"),
    [
        (
            "CREATE TABLE geoshard_data.fragment_9999 ()",
            "DROP TABLE geoshard_data.fragment_9999",
            "orphaned fragment",
        ),
        (
            "INSERT INTO geoshard_node.global_index VALUES (9999, 1, 1, 1, 0, 0, 0, '')",
            "DELETE FROM geoshard_node.global_index WHERE table_id = 9999",
            "stale global index",
        ),
        ("UPDATE geoshard_node.member SET node_id = 7 WHERE name = 'n1'", "", "wrong membership"),
        ("SELECT geoshard_node.drop_peer('n1')", "", "unreachable peer"),
    ],
)
def test_damaged_node(cluster, proxy, damage, repair, problem):
    node = cluster.nodes[1]
    node.psql(damage)
    assert set(proxy.rows(NODES)) == {(problem, "n2")}
    node.psql(repair)
    proxy.run("SELECT geoshard.update_node('n2', %s)", [node.conninfo()])
    assert not proxy.rows(NODES)


@pytest.mark.parametrize(
    ("command", "kind"),
    [
        ("distribute('t', boundary => 'clone')", "geography"),
        ("distribute('t', method => 'scanline')", "geometry"),
        ("distribute('t', method => 'by_size')", "geometry"),
        ("replicate('t')", "geometry"),
    ],
)
def test_sound_tables_of_every_kind(proxy, command, kind):
    proxy.run("CREATE FUNCTION by_size(geometry) RETURNS bigint IMMUTABLE RETURN ST_NPoints($1)")
    create(proxy, command, kind)
    proxy.run("CREATE INDEX only_on_the_proxy ON t (by_size(geom::geometry))")
    proxy.run("BEGIN")
    proxy.copy("t (id, geom)", [(1000 + n, shape) for n, shape in Geometries(seed=5).rows(100)])
    proxy.run("INSERT INTO t VALUES (-1, 'a', NULL), (-2, 'b', 'SRID=4326;POINT EMPTY')")
    proxy.run("UPDATE t SET geom = ST_Point(id % 7, 0.001, 4326) WHERE id % 9 = 0")
    assert not proxy.rows(TABLE)
    proxy.run("COMMIT")
    assert not proxy.rows(TABLE) + proxy.rows(NODES)


def test_no_false_alarm_under_writes_moves_and_ddl(proxy):
    create(proxy)
    is_done = False

    def write(session, chance):
        x, y, group = chance.uniform(-9, 29), chance.uniform(-9, 29), chance.randrange(50)
        session.run(f"UPDATE t SET geom = ST_Point({x}, {y}, 4326) WHERE id % 50 = {group}")

    def move(session, chance):
        node = chance.choice(["n1", "n2"])
        session.run("CALL geoshard.move_fragment('t', %s, %s)", [chance.randint(1, 4), node])

    def churn(session, _):
        session.run("CREATE TABLE brief (geom geometry); SELECT geoshard.distribute('brief')")
        session.run("DROP TABLE brief")

    rounds = dict.fromkeys((write, move, churn), 0)

    def repeat(work):
        chance = random.Random(1)
        with proxy.another() as session:
            while not is_done:
                work(session, chance)
                rounds[work] += 1

    with ThreadPoolExecutor() as pool:
        workers = [pool.submit(repeat, work) for work in rounds]
        try:
            while min(rounds.values()) < 12 and not any(worker.done() for worker in workers):
                assert not proxy.rows(TABLE)
                assert not proxy.rows(NODES)
        finally:
            is_done = True
        for worker in workers:
            worker.result()


def test_who_may_look(proxy, schema):
    create(proxy)
    proxy.run(f"CREATE ROLE outsider LOGIN; GRANT USAGE ON SCHEMA {schema} TO outsider")
    with proxy.another(user="outsider") as outsider:
        for query in (TABLE, NODES, "SELECT geoshard.fragment_of('t', '(0,2)')"):
            assert outsider.error(query).sqlstate == "42501"
        assert not outsider.rows("TABLE geoshard.fragment_boxes")
        proxy.run("ALTER TABLE t OWNER TO outsider")
        assert not outsider.rows(TABLE)
        assert outsider.rows("TABLE geoshard.fragment_boxes")
        assert outsider.value("SELECT geoshard.fragment_of('t', '(999,1)')") is None
    assert proxy.error("SELECT geoshard.check_table('pg_class')").sqlstate == "55000"
