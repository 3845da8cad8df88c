"""The data outlives a failed distribute, restarts and a failover, and no dump lacks it."""

import subprocess

import pytest

from harness import Database, wait_until
from harness.audit import audit
from harness.bank import PAY_ALL, await_rest, await_true, balance, in_background
from harness.layout import await_tidy
from tools.cluster import system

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


def pg_dump(cluster, *options):
    command = [cluster.binaries / "pg_dump", *options, cluster.proxy.socket_conninfo()]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def test_a_dump_has_the_rows_or_fails(cluster, session, oracle_server):
    before = session.rows(DIGEST)
    session.run("CREATE TABLE r AS SELECT 7 AS n; CREATE TABLE local AS SELECT 8 AS n")
    with session.another() as other:
        # Neither waits for the other, and maintenance lists the second.
        session.run("BEGIN; SELECT geoshard.distribute('t')")
        other.run("SELECT geoshard.replicate('r')")
        session.run("COMMIT")
    listed = "SELECT %s::regclass = ANY (extconfig) FROM pg_extension WHERE extname = 'geoshard'"
    assert session.value(listed, ["t"])
    wait_until(lambda: session.value(listed, ["r"]), "maintenance")

    assert "COPY" not in pg_dump(cluster, "--schema-only").stdout
    assert pg_dump(cluster, "--table=r").stdout.count("COPY") == 1
    script = pg_dump(cluster, "--no-comments").stdout.splitlines(keepends=True)
    assert len([line for line in script if "geoshard" in line]) == 2  # the extension and its title
    oracle_server.psql("CREATE DATABASE restored")
    ordinary = "".join(line for line in script if "geoshard" not in line)
    command = [
        *oracle_server.psql_command(),
        "-d",
        oracle_server.socket_conninfo(dbname="restored"),
    ]
    system.run(command, input=ordinary)
    with Database(oracle_server, dbname="restored") as restored:
        assert restored.rows(DIGEST) == before
        assert restored.rows("SELECT * FROM r, local") == [(7, 8)]

    cluster.proxy.restart({"shared_preload_libraries": ""})
    try:
        for options in [], ["--table=t"], ["--table=r"], ["--schema=public"], ["--data-only"]:
            failed = pg_dump(cluster, *options)
            assert failed.returncode != 0
            assert "shared_preload_libraries" in failed.stderr
        assert pg_dump(cluster, "--table=local").returncode == 0
    finally:
        cluster.proxy.restart({"shared_preload_libraries": "geoshard"})


def test_update_node_to_a_promoted_streaming_replica(cluster, relay, session, tmp_path):
    """It ends n2, so it comes last."""
    primary = cluster.nodes[1]
    backup = [cluster.binaries / "pg_basebackup", "--checkpoint=fast", "--no-sync", "-R"]
    system.run([*backup, "-D", tmp_path / "data", "-d", primary.socket_conninfo()])
    replica = cluster.start_replica(primary, tmp_path / "data")

    before = balance(session)
    session.run(f"SELECT geoshard.distribute('t'); {PAY_ALL}")
    digest = session.rows(DIGEST)
    pairs = session.rows(NEIGHBOURS)[0][0]
    # The replica inherits a transaction that has committed everywhere else.
    await_rest(cluster)
    trap = relay.before("COMMIT PREPARED")
    payment = in_background(session.run, PAY_ALL)
    trap.wait()
    flushed = primary.psql("SELECT pg_current_wal_flush_lsn()")
    await_true(replica, f"SELECT pg_last_wal_replay_lsn() >= '{flushed}'")
    primary.kill()
    trap.cut()
    payment.result()

    update = "SELECT geoshard.update_node('n2', %s)"
    with session.another() as admin:
        assert "standby" in admin.error(update, [replica.conninfo()]).message_primary
        replica.psql("SELECT pg_promote()")
        admin.run(update, [replica.conninfo()])
    assert balance(session) == before + 2
    assert session.rows(DIGEST) == digest
    assert session.rows(NEIGHBOURS) == [(pairs, pairs * (before + 2))]
    session.run(f"{PAY_ALL}, geom = ST_Point(41 - ST_X(geom), ST_Y(geom))")
    assert session.rows(NEIGHBOURS) == [(pairs, pairs * (before + 3))]
    session.run("CALL geoshard.drain_node('n2')")
    assert balance(session) == before + 3
    audit(cluster, session, "account")
