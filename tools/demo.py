"""Finds the cities within 10 km of a river, on a cluster and on plain PostGIS."""

import re
import signal
import sys
import textwrap

from bench import world
from tools.cluster import Cluster, ClusterError, Server, Settings, named

_NAME = "demo"
_TABLES = ("cities", "rivers")
_NODES = 2
_SETTINGS: Settings = {"shared_buffers": "256MB", "work_mem": "64MB", "jit": "off"}
# PostGIS gets as many processes as the cluster has nodes.
_PARALLEL: Settings = {
    "max_parallel_workers_per_gather": _NODES - 1,
    "parallel_setup_cost": 0,
    "parallel_tuple_cost": 0,
}

_QUERY = """\
SELECT c.id, c.name, c.country FROM cities c WHERE EXISTS (
  SELECT FROM rivers r WHERE ST_DWithin(c.geom::geography, r.geom::geography, 10000));"""


def say(text: str) -> None:
    print(text, flush=True)


def answer(server: Server) -> tuple[list[str], float]:
    """The sorted rows of the query, and the seconds that it takes once the caches are warm."""
    *rows, timing = server.psql(f"{_QUERY[:-1]} \\g /dev/null\n\\timing on\n{_QUERY}").split("\n")
    return sorted(rows), float(re.findall(r"[\d.]+", timing)[0]) / 1000


def demonstrate(cluster: Cluster, region: world.Region = world.WORLD) -> None:
    data = world.data_directory(_TABLES, region)
    say(f"Starting a proxy, {_NODES} nodes and a plain PostGIS server in {cluster.directory}")
    postgis = cluster.start_postgis({**_SETTINGS, **_PARALLEL}, data)
    proxy = cluster.start_proxy(_SETTINGS, data)
    for _ in range(_NODES):
        cluster.register(cluster.start_node(_SETTINGS))

    say("Cities are from GeoNames (CC BY 4.0), rivers from GSHHG by Wessel and Smith (LGPL).\n")
    for table in _TABLES:
        statement = f"SELECT geoshard.distribute('{table}');"
        count = int(proxy.psql(f"SELECT count(*) FROM {table}"))
        say(f"  {statement}  -- {count:,} rows")
        proxy.psql(statement)

    say(f"\nWhich cities lie within 10 km of a river?\n\n{textwrap.indent(_QUERY, '  ')}\n")
    rows, seconds = answer(proxy)
    say(f"  geoshard, {_NODES} nodes:     {len(rows):,} cities in {seconds:.2f} s")
    expected, plain_seconds = answer(postgis)
    say(f"  PostGIS, {_NODES} processes:  {len(expected):,} cities in {plain_seconds:.2f} s")
    if rows != expected:
        raise ClusterError("the answer differs from plain PostGIS's")
    say(f"\nThe answer equals plain PostGIS's, at {plain_seconds / seconds:.1f} times the speed.")


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if named.stop(_NAME):
        say("Stopped the previous demo.")
    cluster = Cluster.empty()
    try:
        named.remember(_NAME, cluster)
        demonstrate(cluster)
    except BaseException:
        cluster.destroy()
        raise
    say(f"\nThe servers are still running. To connect:\n{named.describe(cluster)}")
    say("To stop them and delete their data:\n  make demo-stop")


if __name__ == "__main__":
    try:
        main()
    except ClusterError as error:
        sys.exit(f"error: {error}")
