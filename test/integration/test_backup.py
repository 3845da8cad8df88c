"""pg_dump of the proxy holds everything, and restores with and without geoshard."""

import re
import subprocess
import threading
from collections import Counter

import pytest

from harness import Database, town, wait_until
from harness.bank import ACCOUNTS, in_background, open_accounts
from harness.dumps import dumped_lines, pg_dump, try_pg_dump
from tools.cluster import installation, system

# As in docs/operations.md.
OWN_ENTRIES = "EXTENSION (- )?(geoshard|plproxy) $"
SCRIPT = "SELECT geoshard.distribution_script()"
LAYOUT = (
    """SELECT table_name::text, kind, geom_column, method, weight, boundary, fragments, rows,
              min(table_name::text) OVER (PARTITION BY colocation), fill_factor,
              CASE WHEN has_extent THEN key_space END
       FROM geoshard.tables
       JOIN (SELECT shell AS table_name, fill_factor, has_extent, key_space
             FROM geoshard_internal.distributed_table) stored USING (table_name) ORDER BY 1""",
    """SELECT function_name::text, table_name::text, area_argument, distance_argument, distinct_on,
              definition FROM geoshard.functions ORDER BY 1""",
    """SELECT shell::text, r.method FROM geoshard_internal.rtree r
       JOIN geoshard_internal.distributed_table USING (table_id) ORDER BY 1""",
)


@pytest.fixture(scope="module")
def cluster(module_private_cluster):
    started = module_private_cluster(nodes=2)
    started.proxy.psql(town.CREATE + town.DISTRIBUTE)
    return started


@pytest.fixture(scope="module")
def bare(cluster):
    """A server without the files of geoshard and PL/Proxy, where the town was never distributed."""
    server = cluster.start_postgis()
    server.binaries = installation.mirror(cluster.directory / "bare", ("geoshard", "plproxy"))
    server.restart()
    assert not server.psql("SELECT name FROM pg_available_extensions WHERE name ~ 'geosh|plprox'")
    server.psql("CREATE DATABASE blank TEMPLATE postgres STRATEGY file_copy;" + town.CREATE)
    return server


@pytest.fixture
def target(bare):
    """The connection string of the database "restored" there, which has only PostGIS."""
    bare.psql("CREATE DATABASE restored TEMPLATE blank STRATEGY file_copy")
    yield bare.socket_conninfo(dbname="restored")
    bare.psql("DROP DATABASE restored")


def run_script(server, conninfo, script):
    system.run([*server.psql_command(), "-d", conninfo], input=script)


def assert_restored(bare):
    assert dumped_lines(bare, dbname="restored") == dumped_lines(bare)
    with Database(bare, dbname="restored") as restored, Database(bare) as original:
        assert town.answers(restored) == town.answers(original)


@pytest.mark.parametrize("options", [[], ["--inserts"], ["--schema-only"], ["--data-only"]])
def test_a_dump_is_that_of_one_server_and_four_lines(cluster, bare, options):
    ours, plain = (Counter(dumped_lines(server, *options)) for server in (cluster.proxy, bare))
    assert not plain - ours
    more = list((ours - plain).elements())
    assert len(more) == (0 if "--data-only" in options else 4)
    for line in more:
        assert re.match("(CREATE|COMMENT ON) EXTENSION (IF NOT EXISTS )?(geoshard|plproxy) ", line)


@pytest.mark.parametrize(
    "selection",
    ["--table=roads", "--table=zones", "--schema=public", "--exclude-table=parcels"],
)
def test_a_part_of_the_database(cluster, bare, selection):
    ours = [line for line in dumped_lines(cluster.proxy, selection) if "EXTENSION" not in line]
    assert ours == [line for line in dumped_lines(bare, selection) if "EXTENSION" not in line]


@pytest.mark.parametrize("options", [["-Fc"], ["-Fd", "--jobs=2"]], ids=["custom", "directory"])
def test_an_archive_restores_without_geoshard(cluster, bare, target, tmp_path, options):
    archive, entries = tmp_path / "dump", tmp_path / "entries"
    pg_dump(cluster.proxy, *options, f"--file={archive}")
    pg_restore = bare.binaries / "pg_restore"
    listing = system.run([pg_restore, "--list", archive])
    entries.write_text(system.run(["grep", "-Ev", OWN_ENTRIES], input=listing))
    system.run([pg_restore, "--exit-on-error", "-L", entries, "-d", target, *options[1:], archive])
    assert_restored(bare)


def test_a_script_restores_without_geoshard_but_for_four_errors(cluster, bare, target):
    psql = [bare.binaries / "psql", "-Xq", "-d", target]
    result = subprocess.run(
        psql, input=pg_dump(cluster.proxy), capture_output=True, encoding="utf-8", check=True
    )
    failed = re.findall(r'ERROR: +(?:extension "(\w+)")?', result.stderr)
    assert sorted(failed) == ["geoshard", "geoshard", "plproxy", "plproxy"]
    assert_restored(bare)


def test_a_script_of_postgis_alone_restores_without_an_error(cluster, bare, target):
    run_script(bare, target, pg_dump(cluster.proxy, "--extension=postgis"))
    assert_restored(bare)


def test_a_restored_cluster_is_distributed_as_before(
    cluster, session, bare, target, private_cluster
):
    script = cluster.proxy.psql(SCRIPT)
    assert cluster.proxy.password not in script
    new = private_cluster(nodes=2, register=False)
    new.proxy.psql("DROP EXTENSION geoshard, plproxy")
    new.proxy.psql(pg_dump(cluster.proxy))
    additions = re.findall(r"^-- (SELECT geoshard.add_node.*)'\);$", script, re.MULTILINE)
    for addition, old, node in zip(additions, cluster.nodes, new.nodes, strict=True):
        moved = addition.replace(f"port={old.port}", f"port={node.port}")
        new.proxy.psql(f"{moved} password={node.password}');")
    new.proxy.psql(f"SET search_path = '';\n{script}")

    run_script(bare, target, town.CREATE)
    with Database(new.proxy) as restored, Database(bare, dbname="restored") as original:
        for query in LAYOUT:
            assert restored.rows(query) == session.rows(query) != []
        assert town.answers(restored) == town.answers(original)
        for database in restored, original:
            database.run(town.CHANGE)
        assert town.answers(restored) == town.answers(original)

        # No name can end a comment.
        name = "n3\n'); DROP TABLE roads; --\r\\"
        restored.run("SELECT geoshard.add_node(%s, %s)", [name, new.start_node().conninfo()])
        third = restored.column(SCRIPT)[3]
        assert [line[:3] for line in third.splitlines()] == ["-- "] * 3


def test_the_largest_of_colocated_tables_gives_the_cuts(session):
    session.run("""
        CREATE TABLE few AS SELECT ST_Point(0, 0) AS geom;
        CREATE TABLE many AS SELECT ST_Point(i, i) AS geom FROM generate_series(1, 50) i;
        SELECT geoshard.distribute('few');
        SELECT geoshard.distribute('many', colocate_with => 'few')""")
    last = session.column(f"SELECT line FROM ({SCRIPT}) s (line) WHERE line ~ 'public.few'")[-1]
    session.run("DROP TABLE few, many")
    assert "colocate_with => 'public.many'" in last


def test_the_script_takes_the_right_to_read_everything(cluster, session):
    session.run("CREATE ROLE archivist LOGIN")
    with session.another(user="archivist") as archivist:
        assert archivist.error(SCRIPT).sqlstate == "42501"
        session.run("GRANT pg_read_all_data TO archivist; ALTER ROLE archivist BYPASSRLS")
        assert archivist.column(SCRIPT)[3:] == session.column(SCRIPT)[3:]
    assert dumped_lines(cluster.proxy, "--role=archivist") == dumped_lines(cluster.proxy)


def test_a_dump_keeps_its_snapshot_while_rows_change_and_move(cluster, session):
    open_accounts(session)
    before = dumped_lines(cluster.proxy, "--table=account")
    with session.another() as holder:
        holder.run("BEGIN ISOLATION LEVEL REPEATABLE READ")
        snapshot = f"--snapshot={holder.value('SELECT pg_export_snapshot()')}"
        session.run("UPDATE account SET balance = 5, geom = ST_Point(41 - ST_X(geom), 0)")
        session.run("CALL geoshard.split_fragment('account', 1)")
        session.run("CALL geoshard.move_fragment('account', 2, 'n1')")
        session.run("CALL geoshard.rebalance('account')")
        assert dumped_lines(cluster.proxy, "--table=account", snapshot) == before
    session.run("DROP TABLE account")


def test_the_total_holds_in_dumps_during_transfers_and_moves(cluster, session, tmp_path):
    open_accounts(session)
    session.run("CREATE TABLE till AS SELECT 0 AS id, 0 AS balance")
    session.run("CREATE TABLE vault AS TABLE till; SELECT geoshard.replicate('vault')")
    stop = threading.Event()

    def repeat(statement):
        with session.another() as database:
            turn = 0
            while not stop.is_set():
                turn += 1
                database.run(statement(turn))

    def transfer(turn):
        return f"""UPDATE account SET balance = balance + 1, geom = ST_Point({turn % 41}, 3)
                   WHERE id = {1 + turn % ACCOUNTS};
                   UPDATE account SET balance = balance + 1;
                   UPDATE vault SET balance = balance - {ACCOUNTS};
                   UPDATE till SET balance = balance - 1"""

    def move(turn):
        return f"CALL geoshard.move_fragment('account', {1 + turn % 5}, 'n{1 + turn % 2}')"

    workers = [in_background(repeat, statement) for statement in (transfer, move)]
    tills = set()
    try:
        while len(tills) < 4 and not any(worker.done() for worker in workers):
            directory = tmp_path / str(len(list(tmp_path.iterdir())))
            tables = ("--table=account", "--table=vault", "--table=till")
            pg_dump(cluster.proxy, "-Fd", "--jobs=3", "-Z0", *tables, f"--file={directory}")
            data = "".join(file.read_text() for file in directory.glob("[0-9]*.dat"))
            balances = [int(b) for b in re.findall(r"^\d+\t(-?\d+)", data, re.MULTILINE)]
            assert (len(balances), sum(balances)) == (ACCOUNTS + 2, 0)
            tills.add(min(balances))
    finally:
        stop.set()
    for worker in workers:
        worker.result()
    session.run("DROP TABLE account, vault, till")


def test_a_dump_fails_while_a_node_is_down(cluster, session, tmp_path):
    script = session.column(SCRIPT)
    cluster.nodes[1].stop()
    try:
        for options in [], ["--inserts"], ["-Fd", "--jobs=2", f"--file={tmp_path / 'dump'}"]:
            failed = try_pg_dump(cluster.proxy, *options)
            assert failed.returncode != 0
            assert 'node "n2"' in failed.stderr
            assert "dump complete" not in failed.stdout
        assert "CREATE TABLE public.roads" in pg_dump(cluster.proxy, "--schema-only")
        assert session.column(SCRIPT) == script
    finally:
        cluster.nodes[1].start()


def test_a_dump_fails_on_a_proxy_that_has_not_loaded_geoshard(cluster, session):
    session.run("CREATE TABLE t AS TABLE bands; CREATE TABLE r AS SELECT 7 AS n")
    with session.another() as other:
        # Neither waits for the other, and maintenance lists the second.
        session.run("BEGIN; SELECT geoshard.distribute('t')")
        other.run("SELECT geoshard.replicate('r')")
        session.run("COMMIT")
    listed = "SELECT %s::regclass = ANY (extconfig) FROM pg_extension WHERE extname = 'geoshard'"
    assert session.value(listed, ["t"])
    wait_until(lambda: session.value(listed, ["r"]), "maintenance")

    cluster.proxy.restart({"shared_preload_libraries": ""})
    try:
        for options in [], ["--table=t"], ["--table=r"], ["--schema=public"], ["--data-only"]:
            failed = try_pg_dump(cluster.proxy, *options)
            assert failed.returncode != 0
            assert "shared_preload_libraries" in failed.stderr
        pg_dump(cluster.proxy, "--table=towns")
        with Database(cluster.proxy) as database:
            assert "shared_preload_libraries" in database.error(SCRIPT).message_hint
    finally:
        cluster.proxy.restart({"shared_preload_libraries": "geoshard"})
        cluster.proxy.psql("DROP TABLE t, r")
