"""Clusters that outlive the command that started them, found again by a name."""

import re
import shlex
from pathlib import Path

from tools.cluster.cluster import Cluster
from tools.cluster.system import CACHE, ClusterError


def _link(name: str) -> Path:
    if not re.fullmatch(r"[\w-]+", name):
        raise ClusterError(f"a cluster's name consists of letters, digits, - and _, not {name!r}")
    return CACHE / f"cluster-{name}"


def remember(name: str, cluster: Cluster) -> None:
    CACHE.mkdir(exist_ok=True)
    _link(name).symlink_to(cluster.directory)


def find(name: str) -> Cluster | None:
    link = _link(name)
    return Cluster(link.readlink()) if (link / "cluster.json").exists() else None


def stop(name: str) -> bool:
    """Destroy the cluster, and say whether there was one."""
    cluster = find(name)
    if cluster:
        cluster.destroy()
    _link(name).unlink(missing_ok=True)
    return cluster is not None


def describe(cluster: Cluster) -> str:
    """A line for each server, with the command that connects to it."""
    width = max(map(len, cluster.servers), default=0)
    return "\n".join(
        f"  {name:{width}}  "
        + (f"psql {shlex.quote(server.conninfo())}" if server.is_running() else "(stopped)")
        for name, server in cluster.servers.items()
    )
