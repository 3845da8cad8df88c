"""geoshard start and stop."""

import os
import pwd
import shutil
import signal
import socket
import subprocess
from pathlib import Path

import psycopg
import pytest

from harness.command import Running, environment, geoshard, geoshard_json
from tools.cluster import system, wait_until

AWKWARD = 'it\'s a "$HOME" `dir` \\'


def processes_in(directory):
    """A server and its children work in their data directory."""
    found = []
    for link in Path("/proc").glob("[0-9]*/cwd"):
        try:
            if link.readlink().is_relative_to(directory):
                found.append(link.parent.name)
        except OSError:
            continue
    return found


def test_life_of_a_cluster(installed_command):
    root, options = installed_command
    home = root / AWKWARD
    home.mkdir()
    as_user = {"program": root / "geoshard", "env": {"HOME": str(home), "XDG_DATA_HOME": ""}}
    if os.geteuid() == 0:
        account = pwd.getpwnam("nobody")
        os.chown(home, account.pw_uid, account.pw_gid)
        as_user |= system.server_account()
    port = system.free_port()

    as_user["env"] |= {"PGOPTIONS": "-c no_such_setting=1", "PGSSLMODE": "require"}
    directions = geoshard("start", "-n", 1, "-p", port, *options, **as_user).stdout
    directory = home / ".local/share/geoshard"
    password = (directory / "password").read_text().strip()
    assert password not in directions
    assert directory.stat().st_mode & 0o777 == 0o700
    export = next(line for line in directions.splitlines() if "export" in line)
    script = f"""{export}
        psql -Xc "CREATE TABLE t AS SELECT ST_Point(n, n) AS geom FROM generate_series(1, 99) n"
        {root}/geoshard distribute t"""
    subprocess.run(["sh", "-ec", script], env=environment(), check=True)

    started = geoshard_json("start", **as_user)
    assert (started["directory"], started["port"]) == (str(directory), port)
    for each in (port, started["nodes"][0]["port"]):
        with pytest.raises(psycopg.OperationalError, match="password authentication failed"):
            psycopg.connect(started["conninfo"], port=each, password="guess")
    assert geoshard_json("stop", **as_user)["was_running"]
    assert not processes_in(directory)

    # A start that fails keeps the data. Under root, the rest is done on the owner's behalf.
    failure = geoshard("start", "-D", directory, "-c", "max_prepared_transactions=x", status=1)
    assert "max_prepared_transactions" in failure.stderr
    with socket.create_server(("127.0.0.1", started["nodes"][0]["port"])):
        again = geoshard_json("start", "-D", directory, "-n", 2, *options)
    assert again["port"] == port
    assert again["nodes"][0] != started["nodes"][0]
    with psycopg.connect(again["conninfo"]) as session:
        assert session.execute("SELECT count(*) FROM t").fetchone() == (99,)
    status = geoshard_json("status", "-d", again["conninfo"])
    assert [node["node"] for node in status["nodes"]] == ["n1", "n2"]
    assert "already has 2 nodes" in geoshard("start", "-D", directory, "-n", 1, status=1).stderr
    assert not any(password in log.read_text() for log in directory.glob("*.log"))

    (directory / "notes.txt").write_text("mine")
    first = int((directory / "n1/postmaster.pid").read_text().split()[0])
    os.kill(first, signal.SIGINT)
    wait_until(lambda: not processes_in(directory / "n1"), "n1 to stop")
    shutil.rmtree(directory / "n1")
    geoshard("stop", "--delete", **as_user)
    assert not processes_in(directory)
    assert [path.name for path in directory.iterdir()] == ["notes.txt"]
    assert "not empty" in geoshard("start", "-D", directory, status=1).stderr
    assert "no cluster" in geoshard("stop", "--delete", "-D", directory, status=1).stderr


def test_failed_start_leaves_nothing(installed_command):
    root, options = installed_command
    directory = root / "failed"
    failure = geoshard("start", "-D", directory, "--bindir", root / "nowhere", status=1)
    assert "nowhere/initdb: No such file" in failure.stderr
    assert not directory.exists()

    arguments = ("start", "-D", directory, "-p", system.free_port(), *options)
    with Running(*arguments, on_terminal=False) as command:
        command.await_text("n1")
        assert processes_in(directory / "proxy")
        assert "another command" in geoshard("stop", "-D", directory, status=1).stderr
        command.process.send_signal(signal.SIGINT)
        assert command.finish() == 130
    assert not processes_in(root)
    assert not directory.exists()


@pytest.mark.skipif(os.geteuid() != 0, reason="only root runs the servers under another account")
def test_directory_that_the_servers_cannot_reach(installed_command):
    closed = installed_command[0] / "closed"
    closed.mkdir(0o700)
    assert "cannot reach" in geoshard("start", "-D", closed / "cluster", status=1).stderr
    assert not list(closed.iterdir())
