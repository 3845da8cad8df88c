"""The geoshard command against a running proxy."""

import re
import signal
from urllib.parse import quote

import pytest

from harness import Database, Relay
from harness.bank import in_background
from harness.command import Running, geoshard, geoshard_json, target
from harness.layout import placement
from tools.cluster import wait_until

HOSTILE = '"t\'); DROP TABLE t; --""\x1b[2J\n$1"'


def create(database, table="t", rows=600):
    database.run(f"CREATE TABLE {table} (id int PRIMARY KEY, geom geometry(Point, 4326))")
    database.run(
        f"INSERT INTO {table} SELECT n, ST_Point(n % 30, n / 30, 4326)"
        f" FROM generate_series(1, {rows}) n"
    )


def is_distributed(database, table="t"):
    query = "SELECT count(*) FROM geoshard.tables WHERE table_name = %s::regclass"
    return database.value(query, [table]) == 1


def create_lopsided(database):
    create(database)
    database.run("SELECT geoshard.distribute('t', fragments => 6, weight => 'bytes')")
    for fragment in [f for f, node in placement(database, "t").items() if node == "n3"]:
        database.run("CALL geoshard.move_fragment('t', %s, 'n1')", [fragment])


def test_help_names_every_subcommand_and_exit_status():
    text = geoshard("--help").stdout
    assert "5  check found damage" in text
    for name in ("start", "stop", "status", "distribute", "replicate", "rebalance", "check", "map"):
        assert f"\n  {name} " in text
        assert f"Usage: geoshard {name} " in geoshard(name, "-?").stdout
    assert re.fullmatch(r"geoshard \d+\.\d+\.\d+\n", geoshard("--version").stdout)
    assert "Usage" in geoshard(status=2).stderr


@pytest.mark.parametrize(
    "arguments",
    [
        "frobnicate",
        "distribute",
        "distribute t u",
        "distribute t --fragments many",
        "distribute t --extent 1,2,3",
        "rebalance t --measure size",
        "stop --delete -D ",
        "-p 1 stop -D /nonexistent",
        "status -d postgresql://me:secret@[",
    ],
)
def test_wrong_command_line(arguments):
    done = geoshard("--json", *arguments.split(" "), status=2)
    assert done.stderr.startswith("geoshard: ")
    assert '"error"' in done.stdout
    assert "secret" not in done.stdout + done.stderr


def test_ways_to_connect(cluster, tmp_path):
    server = cluster.proxy
    flags = ["-h", "127.0.0.1", "-p", server.port, "-U", "postgres", "-d", "postgres"]
    passfile, services = tmp_path / "pgpass", tmp_path / "services"
    passfile.touch(0o600)
    passfile.write_text(f"*:*:*:*:{server.password}\n")
    services.write_text("[gis]\n" + server.conninfo().replace(" ", "\n") + "\n")
    uri = f"postgresql://postgres:{quote(server.password)}@127.0.0.1:{server.port}/postgres"
    variables = {"PGHOST": "127.0.0.1", "PGPORT": str(server.port), "PGUSER": "postgres"}

    geoshard("status", *flags, env={"PGPASSWORD": server.password})
    geoshard(*flags, "status", "-w", env={"PGPASSFILE": str(passfile)})
    geoshard("status", env={**variables, "PGPASSWORD": server.password})
    geoshard("status", "-d", "service=gis", env={"PGSERVICEFILE": str(services)})
    geoshard("status", "-U", "overridden", "-d", uri)
    assert "Password:" in geoshard("status", *flags, input=f"{server.password}\n").stderr
    geoshard("status", *flags, "-W", input=f"{server.password}\n", env={"PGPASSWORD": "stale"})

    refused = geoshard("status", *flags, "-w", status=3).stderr
    assert "no password supplied" in refused
    assert "Password:" not in refused
    refused = geoshard("status", *flags, env={"PGPASSWORD": "not'it"}, status=3).stderr
    assert "password authentication failed" in refused
    assert "not'it" not in refused
    assert (
        "lacks the extension"
        in geoshard("status", "-d", cluster.nodes[0].conninfo(), status=3).stderr
    )


def test_distribute_passes_every_option(proxy):
    create(proxy)
    proxy.run('ALTER TABLE t ADD "Other geom" geometry')
    failure = geoshard_json("distribute", "t", *target(proxy), status=1)
    assert failure["sqlstate"] == "42702"
    assert "HINT" in failure["error"]

    options = "--geom-column geom --fragments 6 --weight bytes --method scanline --boundary clone"
    more = "--extent -10,-20.5,40,50 --fill-factor 70"
    result = geoshard_json("distribute", *f"{options} {more} t".split(), *target(proxy))
    assert result.pop("bytes") > 0
    assert result == {
        "table": "t",
        "kind": "distributed",
        "geom_column": "geom",
        "method": "scanline",
        "weight": "bytes",
        "boundary": "clone",
        "fragments": 6,
        "rows": 600,
        "nodes": 3,
    }
    catalog = (
        "SELECT fill_factor FROM geoshard_internal.distributed_table WHERE shell = 't'::regclass"
    )
    assert proxy.value(catalog) == 70

    create(proxy, "u")
    flat = geoshard("distribute", "u", "--extent", "0,1,5,1", *target(proxy), status=1)
    assert "extent must have a width and a height" in flat.stderr
    done = geoshard("distribute", "u", "--colocate-with", "t", *target(proxy))
    assert re.fullmatch(
        r"Table u is distributed: 600 rows .* 6 fragments on 3 nodes.\n", done.stdout
    )
    assert placement(proxy, "u") == placement(proxy, "t")


def test_names_stay_text(proxy):
    create(proxy)
    create(proxy, HOSTILE)
    commands = (["replicate", HOSTILE], ["rebalance", HOSTILE], ["check", HOSTILE], ["status"])
    shown = [geoshard(*command, *target(proxy)).stdout for command in commands]
    assert not any("\x1b" in text for text in shown)
    assert "\\x1b[2J\\x0a$1" in shown[-1]
    tables = {each["table"]: each for each in geoshard_json("status", *target(proxy))["tables"]}
    assert (tables[HOSTILE]["kind"], tables[HOSTILE]["rows"]) == ("replicated", 600)
    assert "\x1b" not in geoshard("replicate", HOSTILE, *target(proxy), status=1).stderr
    geoshard("distribute", "t; DROP TABLE t", *target(proxy), status=1)
    assert proxy.value("SELECT count(*) FROM t") == 600


@pytest.mark.parametrize("on_terminal", [True, False])
def test_distribute_shows_progress_and_can_be_interrupted(proxy, on_terminal):
    create(proxy)
    proxy.run("""
        CREATE FUNCTION gated(g geometry) RETURNS bigint IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
            IF ST_Y(g) = 11 THEN PERFORM pg_advisory_xact_lock(4711); END IF;
            RETURN ST_X(g);
        END $$""")
    proxy.run("SELECT pg_advisory_lock(4711)")
    arguments = ("distribute", "t", "--method", "gated", *target(proxy))
    progress = (
        "SELECT table_name::text, phase, rows_done, rows_total FROM geoshard.distribute_progress"
    )

    with Running(*arguments, on_terminal=on_terminal) as command:
        wait_until(lambda: proxy.rows(progress) == [("t", "scanning", 320, 600)])
        with proxy.settings({"role": "pg_signal_backend"}):
            assert not proxy.rows(progress)
        command.await_text(f"scanning  {'█' * 12}{'░' * 12} 53%" if on_terminal else "scanning ")
        command.process.send_signal(signal.SIGINT)
        assert command.finish() == 130
        assert (b"\r\x1b[K" in command.shown) == on_terminal
        assert on_terminal or re.search(rb"(?m)^scanning \d+%: \d+ of 600 rows$", command.shown)
    assert not is_distributed(proxy)
    assert not proxy.rows(progress)

    with Running(*arguments, on_terminal=on_terminal) as command:
        command.await_text("scanning")
        proxy.run("SELECT pg_advisory_unlock(4711)")
        assert command.finish() == 0
    assert is_distributed(proxy)


def test_rebalance(proxy):
    create_lopsided(proxy)
    before = placement(proxy, "t")
    plan = geoshard_json("rebalance", "t", "--dry-run", *target(proxy))
    assert plan["skew_before"] == pytest.approx(1, abs=0.05)
    assert [(move["source"], move["target"]) for move in plan["moves"]] == [("n1", "n3")] * 2
    assert "would make 2 moves" in geoshard("rebalance", "t", "-n", *target(proxy)).stdout
    assert placement(proxy, "t") == before
    assert (
        geoshard_json("rebalance", "t", "--threshold", 7, *target(proxy), status=1)["sqlstate"]
        == "22023"
    )

    # An open write keeps one of the moves from its end.
    with proxy.another() as writer:
        writer.run("BEGIN")
        writer.run("UPDATE t SET geom = geom")
        with Running("rebalance", "t", *target(proxy), on_terminal=True) as command:
            command.await_text("move 1 of 2, n1 to n3")
            command.process.send_signal(signal.SIGINT)
            assert command.finish() == 130
    assert placement(proxy, "t") == before

    result = geoshard_json("rebalance", "t", "--measure", "rows", *target(proxy))
    assert result["skew_after"] == proxy.value("SELECT geoshard.skew('t', 'rows')") < 0.05


def test_status_and_a_node_that_is_down(private_cluster):
    cluster = private_cluster()
    with Database(cluster.proxy) as proxy, Relay(cluster.nodes[1]) as relay:
        proxy.run("SELECT geoshard.update_node('n2', %s)", [relay.conninfo()])
        create(proxy)
        create(proxy, "u")
        proxy.run("SELECT geoshard.distribute('t', fragments => 4)")
        status = geoshard_json("status", *target(proxy))
        assert [(n["node"], n["is_up"], n["fragments"]) for n in status["nodes"]] == [
            ("n1", True, 2),
            ("n2", True, 2),
        ]
        (table,) = status["tables"]
        assert (table["table"], table["rows"]) == ("t", 600)
        assert table["bytes_skew"] == proxy.value("SELECT geoshard.skew('t')")
        assert geoshard_json("check", *target(proxy)) == {"tables_checked": 1, "problems": []}

        trap = relay.after("PREPARE TRANSACTION")
        write = in_background(proxy.run, "UPDATE t SET geom = geom")
        trap.wait()
        doubts = geoshard_json("status", *target(proxy))["in_doubt_transactions"]
        assert ("n2", "undecided") in [(each["node"], each["outcome"]) for each in doubts]
        assert re.search(
            r"(?m)^geoshard_\S+ +n2 .* undecided$", geoshard("status", *target(proxy)).stdout
        )
        trap.release()
        write.result()

        proxy.run("CREATE ROLE visitor LOGIN")
        assert "pg_monitor" in geoshard("status", *target(proxy, user="visitor"), status=1).stderr
        proxy.run("GRANT pg_monitor TO visitor")
        assert geoshard_json("status", *target(proxy, user="visitor"))["tables"][0]["rows"] is None

        cluster.nodes[1].stop()
        nodes = geoshard_json("status", *target(proxy), status=4)["nodes"]
        assert [(n["is_up"], bool(n["problem"])) for n in nodes] == [(True, False), (False, True)]
        assert re.search(r"(?m)^n2 .* no ", geoshard("status", *target(proxy), status=4).stdout)
        problems = geoshard_json("check", *target(proxy), status=4)["problems"]
        assert [(p["problem"], p["node"]) for p in problems] == [("node down", "n2")]
        assert '"n2"' in geoshard("distribute", "u", *target(proxy), status=4).stderr

        cluster.nodes[0].psql("DELETE FROM geoshard_node.global_index WHERE fragment = 1")
        text = geoshard("check", "t", *target(proxy), status=5).stdout
        assert re.search(r"(?m)^stale global index +n1 +t +1 ", text)
    cluster.proxy.stop()
    geoshard("status", *target(proxy), status=3)
