"""Finds the cities within 10 km of a river, on one server and on a cluster. `stop` ends it."""

import json
import re
import shlex
import shutil
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

from bench import world
from tools.cluster import CACHE, ClusterError, installation, system
from tools.cluster.cluster import default_build, default_command

# To a temporary directory with the command, a private PostgreSQL, and the cluster.
_LINK = CACHE / "demo"
_TABLES = ("cities", "rivers")
_NODES = 2
_SETTINGS = ("shared_buffers=256MB", "work_mem=64MB", "jit=off", "fsync=off")
# PostGIS gets none of our operators, and as many processes as the cluster has nodes.
_PLAIN_POSTGIS = f"""
SET geoshard.enable_spatial_join = off;
SET max_parallel_workers_per_gather = {_NODES - 1};
SET parallel_setup_cost = 0;
SET parallel_tuple_cost = 0;
"""

_QUERY = """\
SELECT c.id, c.name, c.country FROM cities c WHERE EXISTS (
  SELECT FROM rivers r WHERE ST_DWithin(c.geom::geography, r.geom::geography, 10000));"""


def say(text: str) -> None:
    print(text, flush=True)


def geoshard(*arguments: str | Path) -> str:
    """Run the command, with its progress and errors in view, and return what it prints."""
    command = [_LINK / "geoshard", *arguments]
    environment = system.clean_environment()
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, env=environment, check=False)
    if done.returncode != 0:
        raise ClusterError(f"geoshard {arguments[0]} failed")
    return done.stdout


def psql(conninfo: str, script: str) -> str:
    program = installation.pg_config("bindir") / "psql"
    return system.run([program, "-XAtq", "-v", "ON_ERROR_STOP=1", "-d", conninfo], input=script)


def answer(conninfo: str, settings: str = "") -> tuple[list[str], float]:
    """The sorted rows of the query, and the seconds that it takes once the caches are warm."""
    script = f"{settings}{_QUERY[:-1]} \\g /dev/null\n\\timing on\n{_QUERY}"
    *rows, timing = psql(conninfo, script).rstrip("\n").split("\n")
    return sorted(rows), float(re.findall(r"[\d.]+", timing)[0]) / 1000


def start() -> str:
    """Start a cluster from the build, and return the proxy's connection string."""
    directory = system.make_private_directory()
    directory.chmod(0o755)  # for the account that runs the servers; their data is private
    CACHE.mkdir(exist_ok=True)
    _LINK.symlink_to(directory)
    shutil.copy(default_command(), directory)
    options: list[str | Path] = [f"--set={setting}" for setting in _SETTINGS]
    if build := default_build():
        options += ["--bindir", installation.relocate(build, directory / "postgresql")]
    say(f"Starting a proxy and {_NODES} nodes in {directory}")
    started = geoshard("start", "--json", "-D", directory / "cluster", f"-n{_NODES}", *options)
    return str(json.loads(started)["conninfo"])


def stop() -> bool:
    """Stop the demo and delete its data, and say whether there was one."""
    # After a reboot the name may be free, or another user's.
    is_there = _LINK.exists() and _LINK.stat().st_uid == _LINK.lstat().st_uid
    if is_there:
        if (_LINK / "cluster" / "geoshard_cluster").exists():
            geoshard("stop", "--delete", "-D", _LINK / "cluster")
        shutil.rmtree(_LINK.readlink())
    _LINK.unlink(missing_ok=True)
    return is_there


def demonstrate(conninfo: str) -> None:
    say("Loading cities from GeoNames (CC BY 4.0) and rivers from GSHHG (Wessel and Smith, LGPL)")
    psql(conninfo, "\n".join(world.script(_TABLES)))

    say(f"\nWhich cities lie within 10 km of a river?\n\n{textwrap.indent(_QUERY, '  ')}\n")
    expected, plain_seconds = answer(conninfo, _PLAIN_POSTGIS)
    say(f"PostGIS, {_NODES} processes:  {len(expected):,} cities in {plain_seconds:.2f} s\n")
    for table in _TABLES:
        say(f"$ geoshard distribute {table}")
        say(geoshard("distribute", table, "-d", conninfo))
    rows, seconds = answer(conninfo)
    say(f"geoshard, {_NODES} nodes:     {len(rows):,} cities in {seconds:.2f} s")
    if rows != expected:
        raise ClusterError("the answer differs from plain PostGIS's")
    say(f"\nThe answer equals plain PostGIS's, at {plain_seconds / seconds:.1f} times the speed.")


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if stop():
        say("Stopped the demo, and deleted its data.")
    if sys.argv[1:] == ["stop"]:
        return
    try:
        conninfo = start()
        demonstrate(conninfo)
    except BaseException:
        stop()
        raise
    command, proxy = shlex.quote(str(default_command())), shlex.quote(conninfo)
    say(f"\nThe servers are still running. Try:\n  psql {proxy}\n  {command} status -d {proxy}")
    say("To stop them and delete their data:\n  make demo-stop")


if __name__ == "__main__":
    try:
        main()
    except ClusterError as error:
        sys.exit(f"error: {error}")
