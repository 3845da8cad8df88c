"""The data outlives a failed distribute and restarts."""

import pytest

from harness import Database
from harness.audit import audit
from harness.bank import PAY_ALL, await_rest, balance, in_background
from harness.layout import await_tidy

pytestmark = [pytest.mark.relayed, pytest.mark.usefixtures("accounts")]

DIGEST = "SELECT count(*), sum(hashtext(t::text)) FROM t"
NEIGHBOURS = """SELECT count(*), sum(b.balance)
                FROM account a JOIN account b ON ST_DWithin(a.geom, b.geom, 9)"""
DISTRIBUTE_STEPS = [
    ("after", "begin_load"),
    ("after", "load_rows"),
    ("after", "finish_load"),
    ("after", "INTO geoshard_node.global_index"),
    ("after", "PREPARE TRANSACTION"),
    ("before", "COMMIT PREPARED"),
]


@pytest.fixture
def session(session):
    session.run("""
        DROP TABLE IF EXISTS t;
        CREATE TABLE t (id int PRIMARY KEY, geom geometry);
        CREATE INDEX ON t USING gist (geom);
        INSERT INTO t SELECT i, ST_Point(i % 100, i % 97) FROM generate_series(1, 500) i""")
    return session


@pytest.mark.parametrize(("when", "message"), DISTRIBUTE_STEPS)
@pytest.mark.parametrize("fault", ["connection", "node", "proxy"])
def test_a_fault_at_each_step_of_distribute(cluster, relay, session, fault, when, message):
    before = session.rows(DIGEST)
    distribute = "SELECT geoshard.distribute('t', fragments => 4)"
    trap = getattr(relay, when)(message)
    attempt = in_background(session.run, distribute)
    trap.wait()
    if victim := {"node": cluster.nodes[1], "proxy": cluster.proxy}.get(fault):
        victim.kill()
        victim.start()
    trap.cut()

    is_decided = message == "COMMIT PREPARED"
    assert (attempt.exception() is None) == (is_decided and fault != "proxy")
    with Database(cluster.proxy) as database:
        listed = database.column("SELECT table_name::text FROM geoshard.tables")
        assert ("t" in listed) == is_decided
        assert database.rows(DIGEST) == before
        if not is_decided:
            database.run(distribute)
        assert database.rows(DIGEST) == before
        audit(cluster, database, "t")
    await_tidy(cluster)


@pytest.mark.parametrize("begin", ["BEGIN", f"BEGIN; {PAY_ALL}"], ids=["reader", "writer"])
@pytest.mark.parametrize("reaches_n2", ["itself", "through a peer"])
def test_a_new_table_is_read_before_a_node_has_committed_it(relay, session, begin, reaches_n2):
    session.run("""DROP TABLE IF EXISTS anchor;
                   CREATE TABLE anchor AS SELECT geom FROM t, generate_series(1, 9);
                   SELECT geoshard.distribute('anchor', fragments => 1)""")
    join = "SELECT count(*) FROM anchor a LEFT JOIN t ON a.geom && t.geom"
    query = DIGEST if reaches_n2 == "itself" else join
    with session.another() as reader:
        expected = session.rows(query)
        balance(reader)
        reader.run(begin)
        trap = relay.before("COMMIT PREPARED")
        attempt = in_background(session.run, "SELECT geoshard.distribute('t', fragments => 4)")
        trap.wait()
        trap.cut()
        attempt.result()
        assert reader.rows(query) == expected
        reader.run("ROLLBACK")


@pytest.mark.parametrize("is_trimmed", [False, True])
def test_reads_go_on_after_restarts(cluster, session, is_trimmed):
    session.run(PAY_ALL)
    expected = session.rows(NEIGHBOURS)
    if is_trimmed:
        await_rest(cluster)
    for node in cluster.nodes:
        node.kill()
        node.start()
        assert session.rows(NEIGHBOURS) == expected
    cluster.proxy.kill()
    cluster.proxy.start()
    with Database(cluster.proxy) as database:
        assert database.rows(NEIGHBOURS) == expected
