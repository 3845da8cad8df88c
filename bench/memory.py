"""The memory that a query takes: what its processes hold at the peak, beyond what they held before.

Shared buffers do not count, as a peer's loaded tables do not. Parallel workers' segments do.
"""

import os
import shutil
import threading
from collections.abc import Callable, Iterable
from pathlib import Path

from tools.cluster import Server

Processes = Callable[[], Iterable[int]]

_PAGE = os.sysconf("SC_PAGE_SIZE")
_SEGMENTS = "/dev/shm"


def processes_of(servers: Iterable[Server]) -> Processes:
    """A query may start some, so they are listed anew for each sample."""
    pids = [server.postmaster.pid for server in servers if server.postmaster]
    lists = [Path(f"/proc/{pid}/task/{pid}/children") for pid in pids]
    return lambda: [int(pid) for children in lists for pid in children.read_text().split()]


class Watch:
    """Samples for the length of a `with` block. Sizes are in bytes."""

    def __init__(self, processes: Processes) -> None:
        self.total = 0
        self.largest_process = 0
        self._processes = processes
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._sample)

    def __enter__(self) -> "Watch":
        self._before = self._private_bytes()
        self._segments_before = shutil.disk_usage(_SEGMENTS).used
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._thread.join()

    def _sample(self) -> None:
        pause = 0.002
        while not self._done.wait(pause):
            shared = max(0, shutil.disk_usage(_SEGMENTS).used - self._segments_before)
            grown = [size - self._before.get(pid, 0) for pid, size in self._private_bytes().items()]
            self.total = max(self.total, sum(grown) + shared)
            self.largest_process = max(self.largest_process, max(grown, default=0) + shared)
            # A long run may be the one that is timed, so it is disturbed less.
            pause = min(pause * 1.002, 0.1)

    def _private_bytes(self) -> dict[int, int]:
        sizes = {}
        for pid in self._processes():
            try:
                _, resident, shared, *_ = Path(f"/proc/{pid}/statm").read_text().split()
            except OSError:
                continue
            sizes[pid] = (int(resident) - int(shared)) * _PAGE
        return sizes
