"""Every statement sees the nodes as the proxy's snapshot has them."""

import threading

import pytest

from harness import Database
from harness.bank import ACCOUNTS, PAY_ALL, await_rest, balance, in_background, open_accounts

UNEQUAL_NEIGHBOURS = """SELECT count(*) > 0, count(*) FILTER (WHERE a.balance <> b.balance),
    min(b.balance) FROM account a JOIN account b ON ST_DWithin(a.geom, b.geom, 9)"""


@pytest.fixture(scope="module")
def cluster(module_private_cluster):
    # Few, so that a snapshot has little room for a list of hidden transactions.
    settings = {"max_connections": 20, "max_prepared_transactions": 10}
    return module_private_cluster(nodes=2, settings=settings)


@pytest.fixture
def writer(cluster):
    with Database(cluster.proxy) as database:
        open_accounts(database)
        yield database


@pytest.fixture
def reader(writer):
    with writer.another() as database:
        yield database


def take_snapshot(database):
    """Without touching a node."""
    database.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT")


def vacuum(cluster):
    for node in cluster.nodes:
        for table in node.psql(
            "SELECT oid::regclass FROM pg_class"
            " WHERE relnamespace = 'geoshard_data'::regnamespace AND relkind = 'r'"
        ).split():
            node.psql(f"VACUUM FREEZE {table}")
        node.psql("CHECKPOINT")


def test_old_snapshot_outlives_commits_and_vacuum(cluster, writer, reader):
    take_snapshot(reader)
    for _ in range(60):
        writer.run(PAY_ALL)
    vacuum(cluster)
    assert balance(reader) == 0
    assert reader.rows(UNEQUAL_NEIGHBOURS) == [(True, 0, 0)]
    reader.run("COMMIT")
    assert balance(reader) == 60
    await_rest(cluster)


def test_transaction_that_was_running_stays_hidden_with_its_savepoints(cluster, writer, reader):
    writer.run(f"BEGIN; {PAY_ALL}")
    for _ in range(3):
        writer.run(f"SAVEPOINT s; {PAY_ALL}")
    reader.run("SELECT pg_current_xact_id()")  # so that the writer is listed as running
    take_snapshot(reader)
    writer.run("COMMIT")
    vacuum(cluster)
    assert balance(reader) == 0
    assert balance(writer) == 4


def test_snapshot_shows_a_later_transaction_but_not_an_earlier_one(writer, reader):
    writer.run("BEGIN; CREATE TABLE early (g geometry); SELECT geoshard.distribute('early')")
    reader.run(PAY_ALL)
    take_snapshot(reader)
    writer.run(f"{PAY_ALL}; DROP TABLE early; COMMIT; {PAY_ALL}")
    assert balance(reader) == 1
    assert balance(writer) == 3


def test_parallel_workers_of_a_node_share_the_view(cluster, writer, reader):
    node = cluster.nodes[0]
    parallel = {
        "parallel_setup_cost": 0,
        "parallel_tuple_cost": 0,
        "min_parallel_table_scan_size": 0,
        "parallel_leader_participation": "off",
        "log_min_messages": "debug1",
    }
    usual = {name: node.psql(f"SHOW {name}") for name in parallel}
    node.restart(parallel)
    take_snapshot(reader)
    writer.run(f"BEGIN; SAVEPOINT s; {PAY_ALL}; COMMIT; {PAY_ALL}")
    log_start = node.log_size()
    assert balance(reader) == 0
    assert 'starting background worker process "parallel worker' in node.log(log_start)
    node.restart(usual)


def test_restart_of_a_node_fails_only_snapshots_that_needed_its_hold(cluster, writer, reader):
    take_snapshot(reader)
    writer.run(PAY_ALL)
    take_snapshot(writer)
    assert balance(writer) == 1
    cluster.nodes[0].restart()
    assert reader.error("SELECT sum(balance) FROM account").sqlstate == "72000"
    assert balance(writer) == 1


def test_no_torn_read_under_concurrent_commits(writer, reader):
    done = threading.Event()

    def pay():
        try:
            for _ in range(60):
                writer.run(PAY_ALL)
        finally:
            done.set()

    payments = in_background(pay)
    seen = []
    while not done.is_set():
        seen.append(balance(reader))
        assert reader.rows(UNEQUAL_NEIGHBOURS)[0][:2] == (True, 0)
    payments.result()
    assert seen == sorted(seen)


def test_cursor_does_not_see_later_writes_of_its_transaction(writer):
    writer.run(f"BEGIN; {PAY_ALL}; DECLARE c CURSOR FOR SELECT balance FROM account; {PAY_ALL}")
    assert writer.column("FETCH ALL c") == [1] * ACCOUNTS
    assert balance(writer) == 2


def test_savepoints(writer, reader):
    steps = [
        ("BEGIN; SAVEPOINT a; SAVEPOINT b; {pay}", 1),
        ("RELEASE b; {pay}; SAVEPOINT c; SAVEPOINT d; {pay}", 3),
        ("RELEASE d; SAVEPOINT e; {pay}; RELEASE e", 4),
        ("ROLLBACK TO c", 2),
        ("{pay}; ROLLBACK TO a", 0),
        ("{pay}; SAVEPOINT f; {pay}; ROLLBACK TO f; COMMIT", 1),
    ]
    for commands, expected in steps:
        assert balance(reader) == 0
        writer.run(commands.format(pay=PAY_ALL))
        assert balance(writer) == expected, commands
    assert balance(reader) == 1


def test_error_on_a_node_is_caught_without_losing_earlier_writes(writer):
    writer.run(
        f"""DO $$ BEGIN
              {PAY_ALL};
              BEGIN
                {PAY_ALL};
                PERFORM sum(1 / (id - 7)) FROM account;
              EXCEPTION WHEN division_by_zero THEN
                {PAY_ALL};
              END;
            END $$"""
    )
    assert balance(writer) == 2


@pytest.mark.parametrize(
    "commands",
    [
        "BEGIN ISOLATION LEVEL SERIALIZABLE; TABLE account",
        f"BEGIN ISOLATION LEVEL SERIALIZABLE; {PAY_ALL}",
        f"BEGIN; {PAY_ALL}; PREPARE TRANSACTION 'mine'",
    ],
)
def test_refusals(writer, commands):
    error = writer.error(commands)
    assert error.sqlstate == "0A000"
    assert error.message_hint
    writer.run("ROLLBACK")
    assert balance(writer) == 0
