"""The views node_health, node_statistics and in_doubt_transactions."""

import pytest
from psycopg.rows import dict_row

from harness import Database
from harness.bank import ACCOUNTS, PAY_ALL, await_rest, balance, in_background
from harness.remote import only_remote

pytestmark = pytest.mark.relayed

NEIGHBOURS = "SELECT a.id, b.id FROM account a JOIN account b ON ST_DWithin(a.geom, b.geom, 9)"
VIEWS = ("node_health", "node_statistics", "in_doubt_transactions")
RESET = "SELECT geoshard.reset_node_statistics()"


@pytest.fixture(scope="module", autouse=True)
def rate_and_roles(cluster, accounts):
    with Database(cluster.proxy) as database:
        database.run("CREATE TABLE rate AS SELECT 1 AS n; SELECT geoshard.replicate('rate')")
        database.run("CREATE ROLE watcher LOGIN IN ROLE pg_monitor; CREATE ROLE visitor LOGIN")


@pytest.fixture
def watcher(cluster):
    with Database(cluster.proxy, user="watcher") as database:
        yield database


def by_node(database, view):
    cursor = database.connection.cursor(row_factory=dict_row)
    return {row["node"]: row for row in cursor.execute(f"TABLE geoshard.{view}")}


def total(database, counter):
    return database.value(f"SELECT sum({counter}) FROM geoshard.node_statistics")


def test_a_healthy_cluster(session, watcher):
    version = session.value("SELECT extversion FROM pg_extension WHERE extname = 'geoshard'")
    held = session.rows("SELECT node, count(*), sum(bytes) FROM geoshard.global_index GROUP BY 1")
    health = by_node(watcher, "node_health")
    assert len(health) == len(held) == 2
    for node, fragments, size in held:
        row = health[node]
        assert (row["is_up"], row["problem"], row["version"]) == (True, None, version)
        assert (row["fragments"], row["bytes"]) == (fragments, size)
        assert row["latency_ms"] > 0
        assert 1 <= row["connections"] < row["max_connections"]


def test_health_names_each_problem_and_never_fails(cluster, relay, session, watcher):
    n1, n2 = cluster.nodes
    watcher.run("SET geoshard.node_timeout = '2s'; BEGIN")

    def state_of_n2():
        health = by_node(watcher, "node_health")
        assert (health["n1"]["is_up"], health["n1"]["problem"]) == (True, None)
        assert health["n2"]["fragments"] == 4
        assert n2.password not in str(health)
        return health["n2"]["is_up"], health["n2"]["problem"]

    n2.pause()
    try:
        assert state_of_n2()[1].startswith('no answer from node "n2"')
    finally:
        n2.resume()
    with Database(n2) as there:
        there.run("BEGIN; LOCK geoshard_node.member")
        assert state_of_n2() == (True, 'node "n2" did not answer within geoshard.node_timeout')
        there.run("ROLLBACK; ALTER ROLE postgres PASSWORD 'another'")
        is_up, problem = state_of_n2()
        there.run(f"ALTER ROLE postgres PASSWORD '{n2.password}'")
    assert not is_up
    assert "password authentication failed" in problem

    relay.server = n1
    assert state_of_n2() == (True, 'the database at this address is not node "n2"')
    relay.server = n2
    n2.restart({"shared_preload_libraries": ""})
    assert state_of_n2() == (True, 'node "n2" has not preloaded geoshard_node')
    assert "shared_preload_libraries" in session.error("TABLE account").message_hint
    n2.restart({"shared_preload_libraries": "geoshard_node"})
    assert state_of_n2() == (True, None)


def test_counters_add_up_what_explain_shows(session, watcher):
    balance(session)
    before = by_node(watcher, "node_statistics")
    session.run(RESET)
    for name, row in by_node(watcher, "node_statistics").items():
        assert row["stats_reset"] > before[name]["stats_reset"]
        assert row["queries"] == row["rows_to_node"] == row["elapsed_ms"] == 0

    plan = only_remote(session.plan(NEIGHBOURS, analyze=True))
    with session.another() as other:
        pairs = len(other.rows(NEIGHBOURS))
    counted = by_node(watcher, "node_statistics")
    assert len(plan["Node Statistics"]) == 2
    for shown in plan["Node Statistics"]:
        row = counted[shown["Node"]]
        assert (row["queries"], row["errors"]) == (2, 0)
        for counter, label in {
            "rows_from_node": "Rows",
            "rows_from_peers": "Rows Fetched",
            "bytes_from_peers": "Bytes Fetched",
            "join_tasks": "Tasks",
        }.items():
            assert row[counter] == 2 * shown[label] > 0
        assert row["candidate_pairs"] == 2 * shown["Candidate Pairs"]
        assert row["bytes_from_node"] >= 2 * shown["Bytes"]
        assert min(row["connections"], row["bytes_to_node"], row["elapsed_ms"], row["cpu_ms"]) > 0
    assert total(watcher, "rows_from_node") == 2 * pairs


def test_counters_of_writes_and_errors(relay, session, watcher):
    session.run(RESET)
    session.run("CREATE TABLE copy AS TABLE account; SELECT geoshard.distribute('copy')")
    assert total(watcher, "rows_to_node") == ACCOUNTS
    session.run("INSERT INTO copy VALUES (99, 0, 'POINT(1 1)'); INSERT INTO rate VALUES (2)")
    assert total(watcher, "rows_to_node") == ACCOUNTS + 3
    session.run("DROP TABLE copy")

    # Neither a query that is given up nor an idle connection that is lost is an error.
    session.run(f"BEGIN; DECLARE c CURSOR FOR {NEIGHBOURS}; FETCH c; ROLLBACK")
    relay.cut()
    assert total(watcher, "errors") == 0
    session.run(RESET)
    assert (
        session.error("SELECT FROM account WHERE id = 1 AND 1 / (id - 1) > 0").sqlstate == "22012"
    )
    assert total(watcher, "errors") == 1
    relay.refuses = True
    try:
        with session.another() as other:
            assert other.error("TABLE account").sqlstate == "08001"
    finally:
        relay.refuses = False
    assert total(watcher, "errors") == 2


def test_in_doubt_transactions_while_a_node_is_up_and_down(cluster, relay, session, watcher):
    await_rest(cluster)
    listing = "SELECT node, outcome, prepared IS NOT NULL FROM geoshard.in_doubt_transactions"
    trap = relay.after("PREPARE TRANSACTION")
    payment = in_background(session.run, PAY_ALL)
    trap.wait()
    assert ("n2", "undecided", True) in watcher.rows(listing)
    last_step = relay.before("COMMIT PREPARED")
    trap.release()
    last_step.wait()
    cluster.nodes[1].kill()
    last_step.cut()
    payment.result()
    assert watcher.rows(f"{listing} WHERE node = 'n2'") == [("n2", "commit", False)]
    assert watcher.notices == ['could not connect to node "n2"']
    assert not by_node(watcher, "node_health")["n2"]["is_up"]
    cluster.nodes[1].start()
    await_rest(cluster)
    assert watcher.rows(listing) == []


def test_only_pg_monitor_reads_and_only_a_superuser_resets(watcher):
    with watcher.another(user="visitor") as visitor:
        for view in VIEWS:
            assert visitor.error(f"TABLE geoshard.{view}").sqlstate == "42501"
    assert watcher.error(RESET).sqlstate == "42501"
