"""The CPU time that a statement takes on each server, to model its time on many cores."""

from dataclasses import dataclass
from pathlib import Path

from bench.timing import Connection, run_once
from tools.cluster import Cluster

_SESSIONS = "SELECT pid FROM pg_stat_activity WHERE application_name = 'geoshard'"


@dataclass
class Usage:
    """In seconds. A node's includes the sessions that serve its peers."""

    proxy: float
    nodes: dict[str, float]


def usage(cluster: Cluster, proxy: Connection, sql: str) -> Usage:
    """Run `sql`. It must have run before on this connection, so that its sessions exist."""
    nodes = {node.name: list(map(int, node.psql(_SESSIONS).split())) for node in cluster.nodes}
    processes = [proxy.info.backend_pid, *(pid for pids in nodes.values() for pid in pids)]
    before = {pid: _cpu_seconds(pid) for pid in processes}
    run_once(proxy, sql)
    # A session of the proxy's background workers may have ended meanwhile.
    used = {pid: max(0, _cpu_seconds(pid) - before[pid]) for pid in processes}
    return Usage(
        used[proxy.info.backend_pid],
        {name: sum(used[pid] for pid in pids) for name, pids in nodes.items()},
    )


def _cpu_seconds(pid: int) -> float:
    try:
        return int(Path(f"/proc/{pid}/schedstat").read_text().split()[0]) / 1e9
    except (FileNotFoundError, ProcessLookupError):
        return 0
