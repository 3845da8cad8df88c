"""A commit is all or nothing, whatever fails at whichever step."""

import psycopg
import pytest

from harness import Database, Relay
from harness.bank import PAY_ALL, await_rest, await_true, balance, in_background
from tools.cluster import system, wait_until

pytestmark = [pytest.mark.relayed, pytest.mark.usefixtures("accounts")]

# The proxy's own commit lies between the second step and the third.
STEPS = [
    ("before", "PREPARE TRANSACTION"),
    ("after", "PREPARE TRANSACTION"),
    ("before", "COMMIT PREPARED"),
    ("after", "COMMIT PREPARED"),
]
NO_WORKER = (
    "SELECT NOT EXISTS (SELECT FROM pg_stat_activity"
    " WHERE backend_type LIKE 'geoshard%' AND datname IS NOT NULL)"
)


def pay(database):
    """The SQLSTATE, which is empty if the client was cut off, or None for success."""
    try:
        database.run(PAY_ALL)
    except psycopg.Error as error:
        return error.sqlstate or ""
    return None


def balance_at_rest(cluster):
    await_rest(cluster)
    with Database(cluster.proxy) as database:
        assert not database.rows("TABLE geoshard.in_doubt_transactions")
        return balance(database)


@pytest.mark.parametrize(("when", "message"), STEPS)
@pytest.mark.parametrize("fault", ["connection", "node", "proxy"])
def test_fault(cluster, relay, session, fault, when, message):
    before = balance(session)
    trap = getattr(relay, when)(message)
    payment = in_background(pay, session)
    trap.wait()
    if fault != "connection":
        server = cluster.proxy if fault == "proxy" else cluster.nodes[1]
        server.kill()
        server.start()
    trap.cut()

    is_decided = message == "COMMIT PREPARED"
    assert payment.result() == ("" if fault == "proxy" else None if is_decided else "08006")
    if is_decided and fault != "proxy":
        assert session.notices == ['node "n2" has not confirmed the commit']
    assert balance_at_rest(cluster) == before + is_decided


def test_reader_waits_for_a_commit_that_it_must_see(relay, session):
    before = balance(session)
    trap = relay.before("COMMIT PREPARED")
    payment = in_background(pay, session)
    trap.wait()
    with session.another() as reader:
        assert balance(reader) == before + 1
    trap.release()
    assert payment.result() is None


def test_writer_builds_on_a_commit_that_a_node_has_missed(cluster, relay, session):
    before = balance(session)
    trap = relay.before("COMMIT PREPARED")
    payment = in_background(pay, session)
    trap.wait()
    with session.another() as second:
        queued = in_background(pay, second)
        trap.cut()
        assert (payment.result(), queued.result()) == (None, None)
    assert balance_at_rest(cluster) == before + 2


def test_reader_does_not_wait_for_an_undecided_commit(relay, session):
    before = balance(session)
    trap = relay.after("PREPARE TRANSACTION")
    payment = in_background(pay, session)
    trap.wait()
    with session.another() as reader:
        assert balance(reader) == before
        query = "SELECT outcome FROM geoshard.in_doubt_transactions WHERE node = 'n2'"
        assert reader.column(query) == ["undecided"]
    trap.release()
    assert payment.result() is None
    assert balance(session) == before + 1


def test_prepare_that_arrives_after_the_rollback(cluster, relay, session):
    before = balance(session)
    trap = relay.before("PREPARE TRANSACTION")
    payment = in_background(pay, session)
    trap.wait()
    session.connection.cancel()
    assert payment.result() == "57014"
    trap.release()
    assert balance_at_rest(cluster) == before


def test_backend_that_lost_its_session_unawares_is_ended(cluster, relay, session):
    before = balance(session)
    session.run("BEGIN")
    session.run(PAY_ALL)
    relay.swallow()
    session.run("ROLLBACK")
    assert pay(session) is None
    assert balance_at_rest(cluster) == before + 1


def test_node_that_stays_down_is_told_when_it_returns(cluster, relay, session):
    before = balance(session)
    trap = relay.before("COMMIT PREPARED")
    payment = in_background(pay, session)
    trap.wait()
    cluster.nodes[1].kill()
    trap.cut()
    assert payment.result() is None
    cluster.proxy.restart()
    with Database(cluster.proxy) as database:
        query = "SELECT outcome, prepared FROM geoshard.in_doubt_transactions WHERE node = 'n2'"
        assert set(database.rows(query)) == {("commit", None)}
    # The resolver is busy with n2 for as long as that is down, and still gives way.
    cluster.proxy.psql(
        "\\set original :DBNAME\n\\connect template1\n"
        'CREATE DATABASE copy TEMPLATE :"original"; DROP DATABASE copy;'
    )
    cluster.nodes[1].start()
    assert balance_at_rest(cluster) == before + 1


@pytest.mark.parametrize("name", ["proxy", "n2"])
def test_promoted_standby_finishes_the_commit(cluster, relay, session, name):
    before = balance(session)
    server = cluster.servers[name]
    trap = relay.before("COMMIT PREPARED")
    payment = in_background(pay, session)
    trap.wait()
    server.kill()
    trap.cut()
    payment.result()
    (server.data / "standby.signal").touch()
    system.give_to_server(server.data)
    server.start()
    with Database(cluster.proxy) as database:
        database.run("SET geoshard.node_timeout = '2s'")
        assert database.error("TABLE account").sqlstate == ("55P03" if name == "proxy" else "55000")
    server.psql("SELECT pg_promote()")
    assert balance_at_rest(cluster) == before + 1


def test_namesake_from_before_a_crash_does_not_share_the_outcome(cluster, relay, session):
    trap = relay.after("PREPARE TRANSACTION")
    payment = in_background(pay, session)
    trap.wait()
    with Database(cluster.nodes[1]) as node:
        tag, origin, incarnation, xid, number = node.value(
            "SELECT gid FROM pg_prepared_xacts"
        ).split("_")
        namesake = f"{tag}_{origin}_{int(incarnation) ^ 1}_{xid}_{number}"
        stranger = f"{tag}_{int(origin) ^ 1}_{incarnation}_{xid}_{number}"
        for gid, table in (namesake, "namesake"), (stranger, "stranger"):
            node.run(f"BEGIN; CREATE TABLE {table} (); PREPARE TRANSACTION '{gid}'")
        trap.release()
        assert payment.result() is None
        wait_until(lambda: node.column("SELECT gid FROM pg_prepared_xacts") == [stranger])
        assert node.value("SELECT to_regclass('namesake')") is None
        node.run(f"ROLLBACK PREPARED '{stranger}'")


def test_connection_lost_in_a_savepoint_dooms_earlier_writes(cluster, relay, session):
    before = balance(session)
    session.run(f"BEGIN; {PAY_ALL}; SAVEPOINT s")
    relay.cut()
    assert pay(session) == "08006"
    session.run("ROLLBACK TO s")
    assert '"n2"' in session.error("COMMIT").message_primary
    assert balance_at_rest(cluster) == before


def test_connection_lost_in_a_savepoint_before_which_nothing_was_written(relay, session):
    before = balance(session)
    session.run(f"BEGIN; SAVEPOINT s; {PAY_ALL}")
    relay.cut()
    assert pay(session) == "08006"
    session.run(f"ROLLBACK TO s; {PAY_ALL}; COMMIT")
    assert balance(session) == before + 1


def test_idle_cluster_has_no_worker_in_a_database(cluster, session):
    assert pay(session) is None
    await_rest(cluster)
    await_true(cluster.proxy, NO_WORKER)


def test_adding_a_node_again_finishes_the_attempt_that_a_crash_left(private_cluster):
    cluster = private_cluster(nodes=1, register=False)
    add = "SELECT geoshard.add_node('n1', %s)"
    with Relay(cluster.nodes[0]) as relay, Database(cluster.proxy) as database:
        trap = relay.after("PREPARE TRANSACTION")
        attempt = in_background(database.run, add, [relay.conninfo()])
        trap.wait()
        cluster.proxy.kill()
        assert attempt.exception()
    cluster.proxy.start()
    assert cluster.nodes[0].psql("SELECT gid FROM pg_prepared_xacts")
    cluster.register(cluster.nodes[0])
    await_rest(cluster)
