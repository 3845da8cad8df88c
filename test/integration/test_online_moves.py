"""A fragment moves while it is read, written and altered, and while servers fail."""

import random
import threading

import psycopg
import pytest

from harness import Database, wait_until
from harness.bank import await_rest, in_background
from harness.layout import await_tidy, check_catalog, placement, stored_tables

pytestmark = pytest.mark.relayed

ROWS = 300
TOTALS = "SELECT count(*), count(DISTINCT id), sum(amount) FROM t"
MOVE = "CALL geoshard.move_fragment('t', 1, 'n2')"
# Fragment 1 is the western half, on n1.
WEST = 1


@pytest.fixture
def session(session):
    session.run(f"""
        DROP TABLE IF EXISTS t, u;
        CREATE TABLE t (id int PRIMARY KEY, amount int, geom geometry);
        INSERT INTO t SELECT i, 0, ST_Point(i, i % 7) FROM generate_series(1, {ROWS}) i;
        SELECT geoshard.distribute('t', fragments => 2, method => 'scanline')""")
    return session


@pytest.fixture
def mover(session):
    with session.another() as database:
        yield database


def await_phase(database, phase):
    query = "SELECT phase FROM geoshard.rebalance_progress"
    wait_until(lambda: database.column(query) == [phase], f"the phase {phase}")


def attempt(database, sql):
    try:
        database.run(sql)
    except psycopg.Error:
        return False
    return True


def test_writes_during_the_copy_are_caught_up(cluster, relay, session, mover):
    trap = relay.after("finish_load")
    move = in_background(mover.run, MOVE)
    trap.wait()
    assert session.rows(
        """SELECT table_name::text, fragment, source, target, phase, fragments_total,
                  bytes_total > 0 FROM geoshard.rebalance_progress"""
    ) == [("t", 1, "n1", "n2", "copying", 1, True)]
    session.run("""
        UPDATE t SET amount = 5 WHERE id <= 10;
        DELETE FROM t WHERE id IN (10, 11);
        UPDATE t SET geom = ST_Point(299, 0) WHERE id = 12;
        INSERT INTO t SELECT -i, 1, ST_Point(-i, 50) FROM generate_series(1, 1000) i""")
    expected = session.rows("SELECT * FROM t ORDER BY id")
    trap.release()
    move.result()
    assert placement(session, "t")[1] == "n2"
    assert session.rows("SELECT * FROM t ORDER BY id") == expected
    assert session.value("SELECT id FROM t WHERE geom && ST_Point(-700, 50)") == -700
    assert not session.rows("TABLE geoshard.rebalance_progress")
    check_catalog(cluster, session, "t")


def test_older_snapshots_keep_the_old_copy(cluster, session, mover):
    old_tables = stored_tables(cluster.nodes[0])
    session.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT")
    mover.run(MOVE)
    mover.run("UPDATE t SET amount = 1")
    wait_until(lambda: not mover.rows("TABLE geoshard_internal.size_change"), "maintenance")
    mover.run("CALL geoshard.split_fragment('t', 1)")
    assert stored_tables(cluster.nodes[0]) == old_tables
    assert session.rows(TOTALS) == [(ROWS, ROWS, 0)]
    assert session.value("SELECT count(*) FROM t a JOIN t b ON a.geom && b.geom") == ROWS
    session.run("COMMIT")
    assert session.rows(TOTALS) == [(ROWS, ROWS, ROWS)]
    await_tidy(cluster)


def test_truncate_by_a_snapshot_that_is_older_than_the_layout(session, mover):
    refill = "TRUNCATE t; INSERT INTO t VALUES (1, 1, ST_Point(1, 1)); SELECT count(*) FROM t"
    session.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT")
    mover.run(MOVE)
    assert session.error("TRUNCATE t; TABLE t").sqlstate == "40001"
    session.run(f"ROLLBACK; BEGIN ISOLATION LEVEL REPEATABLE READ; LOCK t; {refill}; COMMIT")
    assert session.rows(TOTALS) == [(1, 1, 1)]


@pytest.mark.parametrize(
    "command",
    [
        "ALTER TABLE t ADD UNIQUE (id, amount)",
        "ALTER TABLE t ALTER amount TYPE bigint",
        "TRUNCATE t",
    ],
)
def test_writers_that_waited_for_a_command_go_on(cluster, session, mover, command):
    session.run(f"BEGIN; {command}")
    with session.another() as inserter:
        writes = [
            in_background(mover.copy, "t", [(-1, 1, "POINT(1 50)")]),
            in_background(inserter.run, "INSERT INTO t VALUES (-2, 1, ST_Point(299, 50))"),
        ]
        waiting = "SELECT count(*) FROM pg_locks WHERE relation = 't'::regclass AND NOT granted"
        wait_until(lambda: session.value(waiting) >= len(writes), "the writers to queue")
        session.run("COMMIT")
        for write in writes:
            write.result()
    assert (
        session.value("SELECT sum(amount) FROM t WHERE ST_DWithin(geom, 'POINT(0 50)', 300)") == 2
    )
    check_catalog(cluster, session, "t")


def test_a_reader_may_come_before_the_node_has_committed(cluster, relay, session, mover):
    trap = relay.after("finish_load")
    move = in_background(mover.run, MOVE)
    trap.wait()
    commit = relay.before("COMMIT PREPARED")
    trap.release()
    commit.wait()
    assert placement(session, "t")[1] == "n2"
    assert session.rows(TOTALS) == [(ROWS, ROWS, 0)]
    commit.release()
    move.result()


@pytest.mark.parametrize("isolation", ["READ COMMITTED", "REPEATABLE READ"])
@pytest.mark.parametrize("command", [MOVE, "CALL geoshard.split_fragment('t', 2, 3)"])
def test_writers_wait_for_the_switch(cluster, relay, session, mover, command, isolation):
    writes = [
        "UPDATE t SET amount = 1, geom = ST_Point(301 - id, 50) WHERE id % 3 = 0",
        "DELETE FROM t WHERE id % 3 = 1",
        """INSERT INTO t SELECT i, 2, ST_Point(i, -50) FROM generate_series(2, 330, 3) i
           ON CONFLICT (id) DO UPDATE SET amount = t.amount + 5""",
    ]
    trap = relay.after("finish_load")
    move = in_background(mover.run, command)
    trap.wait()
    switch = relay.before("PREPARE TRANSACTION")
    trap.release()
    switch.wait()

    def write(sql):
        with session.another() as writer:
            writer.run(f"BEGIN ISOLATION LEVEL {isolation}; {sql}; COMMIT")

    writers = [in_background(write, sql) for sql in writes]
    queued = "SELECT count(*) FROM pg_locks WHERE locktype = 'object' AND NOT granted"
    wait_until(lambda: session.value(queued) == len(writes), "the writers to queue")
    switch.release()
    for each in move, *writers:
        each.result()
    assert session.rows(TOTALS) == [(210, 210, 100 + 500 + 20)]
    for y, rows in (50, 100), (-50, 10):
        window = f"ST_MakeEnvelope(0, {y}, 400, {y})"
        assert session.value(f"SELECT count(*) FROM t WHERE geom && {window}") == rows
    check_catalog(cluster, session, "t")


def test_an_open_writer_holds_up_the_mover_alone(session, mover):
    session.run(f"BEGIN; UPDATE t SET amount = 1 WHERE id = {WEST}")
    with mover.settings({"lock_timeout": "200ms"}):
        assert mover.error(MOVE).sqlstate == "55P03"
    move = in_background(mover.run, MOVE)
    with session.another() as other:
        await_phase(other, "switching")
        other.run(f"UPDATE t SET amount = 2 WHERE id = {WEST + 1}")
        assert not move.done()
    # This waits for the mover, which must give way.
    session.run("LOCK TABLE t")
    session.run("COMMIT")
    move.result()
    assert placement(session, "t")[1] == "n2"
    assert session.rows(TOTALS) == [(ROWS, ROWS, 3)]


@pytest.mark.parametrize("command", ["TRUNCATE t", "DROP TABLE t", MOVE])
def test_a_command_waits_for_the_move(cluster, relay, session, mover, command):
    trap = relay.after("finish_load")
    move = in_background(mover.run, MOVE)
    trap.wait()
    with session.another() as other:
        result = in_background(other.run, command)
        waits = """SELECT FROM pg_locks WHERE NOT granted
                   UNION ALL SELECT FROM geoshard.rebalance_progress WHERE phase = 'waiting'"""
        wait_until(lambda: session.rows(waits), "the command to wait")
        trap.release()
        move.result()
        result.result()
    if "DROP" not in command:
        assert session.value("SELECT count(*) FROM t") == (ROWS if command == MOVE else 0)
    await_tidy(cluster)


def test_a_lock_on_a_node_holds_up_the_mover_alone(cluster, session, mover):
    with Database(cluster.nodes[0]) as node:
        node.run("BEGIN; SELECT FROM t")
        move = in_background(mover.run, MOVE)
        waits = "SELECT FROM pg_locks WHERE NOT granted"
        wait_until(lambda: node.rows(waits), "the switch")
        session.run(f"UPDATE t SET amount = 1 WHERE id = {WEST}")
        assert not move.done()
    move.result()
    assert session.rows(TOTALS) == [(ROWS, ROWS, 1)]
    assert cluster.nodes[1].psql("SELECT count(*) FROM t") == str(ROWS)
    check_catalog(cluster, session, "t")


def test_replaced_tables_follow_ddl(cluster, session, mover):
    session.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT")
    mover.run(MOVE)
    mover.run("ALTER TABLE t DROP amount, ADD amount int DEFAULT 2; CREATE INDEX ON t (amount)")
    session.run("SAVEPOINT unlocked")
    assert session.rows(TOTALS) == [(ROWS, ROWS, 2 * ROWS)]
    session.run("ROLLBACK TO unlocked")
    mover.run("CALL geoshard.split_fragment('t', 1)")
    assert mover.rows(TOTALS) == [(ROWS, ROWS, 2 * ROWS)]
    check_catalog(cluster, mover, "t")
    mover.run("TRUNCATE t")
    assert session.value("SELECT count(*) FROM t") == 0
    session.run("COMMIT")
    await_tidy(cluster)


def test_maintenance_gives_way_to_a_waiting_command(cluster, relay, session):
    trap = relay.before("load_query")
    session.run("ALTER SYSTEM SET geoshard.max_fragment_size = '8kB'")
    try:
        session.run("SELECT pg_reload_conf()")
        session.run("INSERT INTO t SELECT -i, 0, ST_Point(1, 1) FROM generate_series(1, 600) i")
        trap.wait()
        with session.settings({"lock_timeout": "4s"}):
            session.run("BEGIN; LOCK TABLE t; COMMIT")
        trap.cut()
        largest = "SELECT max(bytes) FROM geoshard.global_index"
        wait_until(lambda: session.value(largest) <= 8192, "the split to be tried again")
    finally:
        session.run("ALTER SYSTEM RESET geoshard.max_fragment_size")
        session.run("SELECT pg_reload_conf()")
    assert session.rows(TOTALS) == [(ROWS + 600, ROWS + 600, 0)]
    check_catalog(cluster, session, "t")


def test_tightening_keeps_a_row_that_is_written_meanwhile(session, mover):
    session.run("DELETE FROM t WHERE id < 100")
    session.run("BEGIN; INSERT INTO t VALUES (5, 0, ST_Point(5, 5))")
    tightening = in_background(mover.run, "CALL geoshard.tighten_extents('t')")
    with session.another() as other:
        holds = "SELECT FROM pg_locks WHERE relation = 't'::regclass AND mode ~ 'ShareUpdate'"
        wait_until(lambda: other.rows(holds), "the scan")
    session.run("COMMIT")
    tightening.result()
    assert session.value("SELECT id FROM t WHERE geom && ST_Point(5, 5)") == 5
    assert session.value("SELECT min(ST_XMin(extent)) FROM geoshard.global_index") == 5


STEPS = [
    ("after", "PREPARE TRANSACTION", False),
    ("before", "load_query", False),
    ("before", "write_rows", False),
    ("after", "PREPARE TRANSACTION", True),
    ("before", "COMMIT PREPARED", True),
]


@pytest.mark.parametrize("fault", ["cancel", "source", "target", "proxy"])
def test_a_failure_at_any_step_loses_nothing(cluster, relay, session, fault):
    session.close()
    for number, (when, message, is_switching) in enumerate(STEPS):
        with Database(cluster.proxy) as mover, Database(cluster.proxy) as other:
            assert placement(other, "t")[1] == "n1"
            is_late = is_switching or message == "write_rows"
            copied = relay.after("finish_load") if is_late else None
            trap = None if is_late else getattr(relay, when)(message)
            move = in_background(attempt, mover, MOVE)
            if copied:
                copied.wait()
            if number > 0:
                if trap:
                    trap.wait()
                other.run(f"UPDATE t SET amount = amount + 1 WHERE id = {WEST}")
            if copied:
                trap = getattr(relay, when)(message)
                copied.release()
            trap.wait()
            if fault == "cancel":
                mover.connection.cancel()
            else:
                server = cluster.servers[{"source": "n1", "target": "n2"}.get(fault, fault)]
                server.kill()
                server.start()
            trap.cut()
            move.result()
        await_rest(cluster)
        with Database(cluster.proxy) as database:
            assert database.rows(TOTALS) == [(ROWS, ROWS, number)]
            assert placement(database, "t")[1] == ("n2" if message == "COMMIT PREPARED" else "n1")
            check_catalog(cluster, database, "t")
    await_tidy(cluster)


def test_readers_and_writers_during_many_moves(cluster, session, mover):
    session.run("CREATE TABLE u (id int PRIMARY KEY, geom geometry)")
    session.run("INSERT INTO u SELECT id, geom FROM t")
    session.run("SELECT geoshard.distribute('u', colocate_with => 't')")
    stop = threading.Event()

    def write(seed):
        chance = random.Random(seed)
        with session.another() as database:
            commits = 0
            while not stop.is_set():
                a, b = sorted(chance.sample(range(1, ROWS + 1), 2))
                place = f"ST_Point({chance.uniform(-50, 350)}, {chance.uniform(-50, 50)})"
                database.run(f"""
                    UPDATE t SET amount = amount + 2, geom = {place} WHERE id = {a};
                    UPDATE t SET amount = amount - 2 WHERE id = {b};
                    DELETE FROM u WHERE id = {a};
                    INSERT INTO u VALUES ({a}, {place})""")
                commits += 1
            return commits

    def read():
        with session.another() as database:
            reads = 0
            while not stop.is_set():
                assert database.rows(TOTALS) == [(ROWS, ROWS, 0)]
                pairs = "SELECT count(*) FROM t JOIN u ON ST_DWithin(t.geom, u.geom, 0)"
                assert database.value(pairs) == ROWS
                reads += 1
            return reads

    def move(database, seed):
        chance = random.Random(seed)
        for _ in range(3):
            fragment = chance.choice(list(placement(database, "t")))
            node = chance.choice(["n1", "n2"])
            database.run("CALL geoshard.move_fragment('t', %s, %s)", [fragment, node])
            database.run("CALL geoshard.tighten_extents('u')")
            database.run("CALL geoshard.rebalance('t', 0.1)")

    workers = [in_background(write, 1), in_background(write, 2), in_background(read)]
    try:
        session.run("CALL geoshard.split_fragment('t', 1, 3)")
        second = in_background(move, mover, 1)
        move(session, 2)
        second.result()
    finally:
        stop.set()
    assert all(worker.result() > 0 for worker in workers)
    assert session.rows(TOTALS) == [(ROWS, ROWS, 0)]
    for table in "tu":
        check_catalog(cluster, session, table)
    await_tidy(cluster)
