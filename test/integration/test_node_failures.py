"""Work stops when nobody wants it, and a node that fails is named."""

import os
import signal

import pytest

from harness import Database
from harness.bank import ACCOUNTS, PAY_ALL, await_true, balance, in_background
from harness.layout import stored_tables
from harness.remote import forced, only_remote, uses_rtree

pytestmark = [pytest.mark.relayed, pytest.mark.usefixtures("accounts")]

# Hours of work for each node, in functions that are shipped.
ENDLESS = """SELECT sum(length(md5(repeat('x', 20000000 + a.id + b.id + c.id))))
    FROM account a JOIN account b ON ST_DWithin(a.geom, b.geom, 99)
                   JOIN account c ON ST_DWithin(a.geom, c.geom, 99)"""
WIDE = "SELECT id, repeat(id::text, 400000) FROM account"
WORKING = """SELECT EXISTS (SELECT FROM pg_stat_activity
    WHERE state = 'active' AND query LIKE '%md5(%' AND pid <> pg_backend_pid())"""
TOTAL = "SELECT sum(balance) FROM account"


def await_work(cluster, expected):
    for node in cluster.nodes:
        await_true(node, f"SELECT ({WORKING}) = {expected}")


def cancel_endless(cluster, session, query=ENDLESS):
    result = in_background(session.run, query)
    await_work(cluster, True)
    # A client's request signals the backend and then its process group, so it can arrive twice.
    os.kill(session.connection.info.backend_pid, signal.SIGINT)
    error = result.exception()
    await_work(cluster, False)
    return error


def test_cancel(cluster, session):
    assert cancel_endless(cluster, session).sqlstate == "57014"
    balance(session)


def test_statement_timeout(cluster, session):
    with session.settings({"statement_timeout": "500ms"}):
        assert session.error(ENDLESS).sqlstate == "57014"
    await_work(cluster, False)
    balance(session)


def test_vanished_client(cluster, session):
    session.connection.pgconn.send_query(ENDLESS.encode())
    await_work(cluster, True)
    session.close()
    await_work(cluster, False)


@pytest.mark.parametrize("ending", ["cancel", "vanish"])
def test_a_peers_fetch_is_stopped(cluster, session, ending):
    join = "SELECT count(*) FROM account a JOIN account b ON ST_DWithin(a.geom, b.geom, 99)"
    waiting = "SELECT count(DISTINCT pid) = {} FROM pg_locks WHERE NOT granted"
    n2 = cluster.nodes[1]
    with Database(n2) as node:
        node.run(f"BEGIN; SET search_path = geoshard_data; LOCK {', '.join(stored_tables(n2))}")
        session.connection.pgconn.send_query(join.encode())
        await_true(n2, waiting.format(2))  # its own part, and the fetch of n1
        if ending == "cancel":
            session.connection.cancel()
        else:
            session.close()
        await_true(n2, waiting.format(0))


@pytest.mark.parametrize("payments", [0, 1])
def test_cancel_in_a_subtransaction(cluster, session, payments):
    before = balance(session)
    session.run(f"BEGIN; {PAY_ALL if payments else ''}; SAVEPOINT s")
    assert cancel_endless(cluster, session).sqlstate == "57014"
    session.run("ROLLBACK TO s")
    caught = f"DO $$ BEGIN PERFORM ({ENDLESS}); EXCEPTION WHEN query_canceled THEN NULL; END $$"
    assert cancel_endless(cluster, session, caught) is None
    session.run("COMMIT")
    assert balance(session) == before + payments


@pytest.mark.parametrize("payments", [0, 1])
def test_cursors(session, payments):
    before = balance(session)
    session.run(f"BEGIN; {PAY_ALL if payments else ''}")
    session.run(f"DECLARE closed CURSOR FOR {WIDE}; MOVE 1 closed; CLOSE closed")
    session.run(f"DECLARE early CURSOR FOR {WIDE}; MOVE 1 early; DECLARE late CURSOR FOR {WIDE}")
    session.run("SAVEPOINT s; MOVE 1 late")
    session.run(f"DECLARE own CURSOR FOR {WIDE}; MOVE 1 own")
    assert session.error("SELECT 1 / 0").sqlstate == "22012"
    session.run("ROLLBACK TO s")
    for cursor in "late", "early":
        assert session.run(f"MOVE ALL {cursor}").statusmessage == f"MOVE {ACCOUNTS - 1}"
    session.run("COMMIT")
    assert balance(session) == before + payments


def test_quiet_node_that_is_only_waiting_is_not_given_up(cluster, session):
    session.run("SET geoshard.node_timeout = '2s'")
    with Database(cluster.nodes[0]) as node:
        table = node.column(
            "SELECT oid::regclass::text FROM pg_class"
            " WHERE relnamespace = 'geoshard_data'::regnamespace AND relkind = 'r'"
        )[0]
        node.run(f"BEGIN; LOCK {table}")
        result = in_background(balance, session)
        await_true(
            cluster.nodes[0],
            "SELECT count(*) > 0 FROM pg_locks WHERE waitstart < now() - interval '2.5s'",
        )
    result.result()


@pytest.mark.parametrize("fault", ["killed", "suspended", "backend suspended", "swallowed"])
def test_failed_node_is_named_and_recovers(cluster, relay, session, fault):
    n2 = cluster.nodes[1]
    started = session.value("SELECT clock_timestamp()")
    before = balance(session)
    with Database(n2) as node:
        backends = node.column(
            "SELECT pid FROM pg_stat_activity"
            " WHERE application_name = 'geoshard' AND backend_start > %s",
            [started],
        )
    on_n1 = "SELECT count(*) FROM account WHERE geom && ST_Point(1, 1)"

    def suspend_backends():
        for process in n2.processes():
            if process.pid in backends:
                process.signal(signal.SIGSTOP)

    damage, repair = {
        "killed": (n2.kill, n2.start),
        "suspended": (n2.pause, n2.resume),
        "backend suspended": (suspend_backends, n2.resume),
        "swallowed": (relay.swallow, relay.cut),
    }[fault]
    damage()
    try:
        assert session.value(on_n1) == 1
        with session.settings({"geoshard.node_timeout": "1s", "statement_timeout": "20s"}):
            error = session.error(TOTAL)
    finally:
        repair()
    assert error.sqlstate.startswith("08")
    assert 'node "n2"' in error.message_primary
    assert balance(session) == before


def test_an_rtree_join_does_without_a_node_that_would_only_share_the_work(cluster, session):
    join = "SELECT count(*) FROM account a JOIN account b ON a.geom && b.geom"
    on_n1 = f"{join} WHERE a.geom && ST_Point(1, 1) AND b.geom && ST_Point(1, 1)"
    n2 = cluster.nodes[1]
    with session.settings(forced()):
        assert only_remote(session.plan(on_n1, analyze=True))["Nodes"] == ["n1", "n2"]
        n2.kill()
        try:
            assert session.value(on_n1) == 1
            assert "is down" in only_remote(session.plan(on_n1))["Not by R-Tree"]
            assert 'node "n2"' in session.error(join).message_primary
        finally:
            n2.start()
        assert uses_rtree(session.plan(on_n1))
        assert session.value(join) == ACCOUNTS
