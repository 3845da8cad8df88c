"""A write that fails half way changes nothing, and nothing reaches the shell by a side door."""

import psycopg
import pytest

from harness import Database, wait_until
from harness.audit import audit
from harness.bank import await_rest, in_background

pytestmark = pytest.mark.relayed(work_mem="64kB", wal_retrieve_retry_interval="50ms")

ROWS = 3000
MARK = "the failure comes here"
DIGEST = "SELECT count(*), sum(hashtext(t::text)) FROM t"
# Each has sent batches to both nodes before the mark reaches n2.
LABEL = f"CASE WHEN {{}} % {ROWS} > 1000 THEN '{MARK}' ELSE repeat('x', 100) END"
INSERT = f"""INSERT INTO t SELECT i, {LABEL.format("i")}, ST_Point(i % 100, i % 97)
             FROM generate_series({ROWS + 1}, {2 * ROWS}) i"""
MOVE = f"UPDATE t SET geom = ST_Point(99 - ST_X(geom), ST_Y(geom)), label = {LABEL.format('id')}"


@pytest.fixture(scope="module")
def table(cluster):
    with Database(cluster.proxy) as database:
        database.run(f"""
            CREATE TABLE t (id int PRIMARY KEY, label text, geom geometry);
            CREATE INDEX ON t (label);
            INSERT INTO t SELECT i, '', ST_Point(i % 100, i % 97) FROM generate_series(1, {ROWS}) i;
            SELECT geoshard.distribute('t', fragments => 4)""")


@pytest.fixture
def session(cluster, table, session):
    """The table must be as it was when the test ends."""
    before = session.rows(DIGEST)
    yield session
    session.close()
    with Database(cluster.proxy) as database:
        assert database.rows(DIGEST) == before
        audit(cluster, database, "t")


@pytest.mark.parametrize("statement", [INSERT, MOVE], ids=["insert", "move"])
@pytest.mark.parametrize("fault", ["cut", "node", "proxy", "cancel"])
def test_a_fault_in_mid_write(cluster, relay, session, statement, fault):
    trap = relay.after(MARK)
    write = in_background(session.run, statement)
    trap.wait()
    victim = {"node": relay.server, "proxy": cluster.proxy}.get(fault)
    if victim:
        victim.kill()
    if fault == "cancel":
        session.connection.cancel()
    else:
        trap.cut()
    error = write.exception()
    trap.cut()
    if victim:
        victim.start()
    assert isinstance(error, psycopg.OperationalError)
    if fault in ("cut", "node"):
        assert 'node "n2"' in error.diag.message_primary


def test_an_error_on_a_node_belongs_to_its_statement(session):
    too_long_for_index = "(SELECT string_agg(md5(j::text), '') FROM generate_series(1, 200) j)"
    session.run("BEGIN; UPDATE t SET label = 'kept'; SAVEPOINT a")
    error = session.error(f"UPDATE t SET label = {too_long_for_index} WHERE id = 5")
    assert error.sqlstate == "54000"
    session.run("ROLLBACK TO a")
    assert session.column("SELECT DISTINCT label FROM t") == ["kept"]
    session.run("ROLLBACK")


def test_a_write_that_needs_no_dead_node_goes_on(cluster, relay, session):
    on_n1 = """SELECT ST_Centroid(extent) FROM geoshard.global_index
               WHERE table_name = 't'::regclass AND node = 'n1' LIMIT 1"""
    relay.server.stop()
    session.run(f"INSERT INTO t VALUES (0, 'a', ({on_n1}))")
    assert session.value("DELETE FROM t WHERE id = 0 RETURNING label") == "a"
    assert 'node "n2"' in session.error(INSERT).message_primary
    relay.server.start()
    await_rest(cluster)


def test_writers_share_a_fragment_lock(session):
    locks = """SELECT mode FROM pg_locks
               WHERE locktype = 'object' AND classid = 0 AND granted"""
    with session.another() as other:
        for number, writer in enumerate((session, other)):
            writer.run(f"BEGIN; INSERT INTO t VALUES ({-number}, '', ST_Point(1, 1))")
        assert session.column(locks) == ["RowExclusiveLock"] * 2
    session.run("ROLLBACK")


def test_an_old_snapshot_writes_by_the_latest_layout(cluster, session):
    session.run("""CREATE TABLE moved (id int, geom geometry);
                   SELECT geoshard.distribute('moved', fragments => 1)""")
    own = "table_id = (SELECT max(table_id) FROM geoshard_internal.distributed_table)"
    storage = session.value(f"SELECT storage FROM geoshard_internal.fragment WHERE {own}")
    with session.another() as old:
        old.run("INSERT INTO moved VALUES (1); DELETE FROM moved")
        old.run("BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE moved")
        cluster.nodes[0].psql(f"""CREATE TABLE geoshard_data.fragment_0
                                  (LIKE geoshard_data.fragment_{storage} INCLUDING ALL);
                                  ALTER INDEX geoshard_data.fragment_0_geoshard_row_id_idx
                                  RENAME TO fragment_0_row_id""")
        session.run(f"""UPDATE geoshard_internal.fragment SET storage = 0 WHERE {own};
                        UPDATE geoshard_internal.distributed_table SET version = DEFAULT""")
        old.run("INSERT INTO moved VALUES (2); SAVEPOINT a")
        assert old.error("TABLE moved").sqlstate == "40001"
        old.run("ROLLBACK TO a; COMMIT")
    assert session.column("SELECT id FROM moved") == [2]
    for node in cluster.nodes:
        node.psql(f"UPDATE geoshard_node.global_index SET storage = 0 WHERE storage = {storage}")
    audit(cluster, session, "moved")


def test_logical_replication_cannot_write_to_a_shell(cluster, session):
    source = cluster.start_postgis({"wal_level": "logical"})
    source.psql("CREATE TABLE t (id int PRIMARY KEY); CREATE PUBLICATION p FOR TABLE t")
    for key, copies_first in enumerate((True, False)):
        start = cluster.proxy.log_size()
        session.run(f"""CREATE SUBSCRIPTION s{key} CONNECTION $${source.conninfo()}$$ PUBLICATION p
                        WITH (copy_data = {copies_first})""")
        source.psql(f"INSERT INTO t VALUES ({-key})")
        wait_until(lambda s=start: 'cannot write to distributed table "t"' in cluster.proxy.log(s))
        session.run(f"DROP SUBSCRIPTION s{key}")
    assert session.value("SELECT pg_relation_size('t')") == 0


def test_a_writer_forgets_the_tables_of_a_dropped_extension(private_cluster):
    cluster = private_cluster(nodes=1)
    with Database(cluster.proxy) as database:
        for fragments in 1, 4:
            database.run(f"""
                CREATE TABLE t AS SELECT ST_Point(i, i) AS geom FROM generate_series(1, 40) i;
                SELECT geoshard.distribute('t', fragments => {fragments})""")
            database.run("INSERT INTO t TABLE t")
            audit(cluster, database, "t")
            database.run("DROP TABLE t; SELECT geoshard.remove_node('n1')")
            database.run("DROP EXTENSION geoshard; CREATE EXTENSION geoshard")
            cluster.register(cluster.nodes[0])
