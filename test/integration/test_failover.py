"""Streaming replicas take over from a node and from the proxy, in the middle of commits."""

import pytest

from harness import Database, Relay
from harness.audit import audit
from harness.bank import ACCOUNTS, PAY_ALL, await_true, in_background, open_accounts
from tools.cluster import system

NEIGHBOURS = "SELECT count(*) FROM account a JOIN account b ON ST_DWithin(a.geom, b.geom, 9)"
BALANCES = "SELECT id % 2, balance, count(*) FROM account GROUP BY 1, 2 ORDER BY 1"
UPDATE_NODE = "SELECT geoshard.update_node('n2', %s)"
PROBLEMS = "SELECT problem FROM geoshard.node_health WHERE problem IS NOT NULL"


@pytest.fixture
def cluster(private_cluster):
    return private_cluster(nodes=2, settings={"hot_standby_feedback": "on"}, register=False)


@pytest.fixture
def relay(cluster):
    """In front of n2."""
    with Relay(cluster.nodes[1]) as relay, Database(cluster.proxy) as database:
        cluster.register(cluster.nodes[0])
        database.run("SELECT geoshard.add_node('n2', %s)", [relay.conninfo()])
        open_accounts(database)
        database.run("""
            CREATE FUNCTION ids() RETURNS SETOF int LANGUAGE sql AS 'SELECT id FROM account';
            SELECT geoshard.distribute_function('ids()')""")
        yield relay


def start_synchronous_replica(cluster, primary, directory):
    backup = [cluster.binaries / "pg_basebackup", "--checkpoint=fast", "--no-sync", "-R"]
    system.run([*backup, "-D", directory / "data", "-d", primary.socket_conninfo()])
    replica = cluster.start_replica(primary, directory / "data")
    primary.configure({"synchronous_standby_names": "*", "synchronous_commit": "remote_apply"})
    primary.reload()
    await_true(primary, "SELECT EXISTS (SELECT FROM pg_stat_replication WHERE sync_state = 'sync')")
    return replica


def fail_during_two_commits(cluster, relay, victim):
    """Both are prepared on n2. That for the even accounts has been decided, and the other not."""
    with Database(cluster.proxy) as even, even.another() as odd:
        for database in even, odd:
            database.run("SET geoshard.node_timeout = '1min'")
        vote = relay.after("PREPARE TRANSACTION")
        undecided = in_background(odd.run, f"{PAY_ALL} WHERE id % 2 = 1")
        vote.wait()
        # The session tries to finish its commit, and then the resolver does.
        traps = [vote, relay.before("COMMIT PREPARED"), relay.before("COMMIT PREPARED")]
        decided = in_background(even.run, f"{PAY_ALL} WHERE id % 2 = 0")
        for trap in traps:
            trap.wait()
        victim.kill()
        for trap in traps:
            trap.cut()
        assert (decided.exception() is None) == (victim is not cluster.proxy)
        assert undecided.exception()


def assert_in_service(cluster, database, pairs):
    half = ACCOUNTS // 2
    assert database.rows(BALANCES) == [(0, 1, half), (1, 0, half)]
    assert database.column(PROBLEMS) == []
    assert database.value(NEIGHBOURS) == pairs
    assert len(database.rows("SELECT ids()")) == ACCOUNTS
    await_true(database.server, "SELECT NOT EXISTS (TABLE geoshard.in_doubt_transactions)")
    database.run(f"{PAY_ALL}, geom = ST_Point(41 - ST_X(geom), ST_Y(geom))")
    database.run("CALL geoshard.drain_node('n2')")
    assert database.rows(BALANCES) == [(0, 2, half), (1, 1, half)]
    assert database.value(NEIGHBOURS) == pairs
    audit(cluster, database, "account")


@pytest.mark.parametrize("way", ["update_node", "two hosts"])
def test_a_nodes_replica_takes_over(cluster, relay, tmp_path, way):
    primary = cluster.nodes[1]
    replica = start_synchronous_replica(cluster, primary, tmp_path)
    with Database(cluster.proxy) as session:
        if way == "two hosts":
            both = f"host=127.0.0.1,127.0.0.1 port={relay.port},{replica.port}"
            session.run(UPDATE_NODE, [f"{relay.conninfo()} {both} target_session_attrs=read-write"])
        pairs = session.value(NEIGHBOURS)
        session.run("SELECT ids()")
        fail_during_two_commits(cluster, relay, primary)
        relay.close()
        assert 'node "n2"' in session.error(BALANCES).message_primary
        assert len(session.column(PROBLEMS)) == 1
        assert "standby" in session.error(UPDATE_NODE, [replica.conninfo()]).message_primary

        replica.psql("SELECT pg_promote()")
        assert replica.log().count("recovering prepared transaction") == 2
        if way == "update_node":
            session.run(UPDATE_NODE, [replica.conninfo()])
        assert_in_service(cluster, session, pairs)


def test_the_proxys_replica_reads_and_takes_over(cluster, relay, tmp_path):
    replica = start_synchronous_replica(cluster, cluster.proxy, tmp_path)
    with Database(cluster.proxy) as primary, Database(replica) as session:
        pairs = primary.value(NEIGHBOURS)
        assert session.value(NEIGHBOURS) == pairs
        assert session.column(PROBLEMS) == []
        assert session.error(PAY_ALL).sqlstate == "25006"
        fail_during_two_commits(cluster, relay, cluster.proxy)
        session.run("SELECT pg_promote()")
        assert_in_service(cluster, session, pairs)
