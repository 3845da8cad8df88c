"""Times a query as its client sees it."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import psycopg

from bench import memory
from tools.cluster import Server

Row = tuple[Any, ...]
Connection = psycopg.Connection[Row]

# A first run this long gains nothing from warming up, and is not repeated.
_LONG_RUN = 20


@dataclass
class Timing:
    seconds: float
    rows: list[Row]


@dataclass
class Runs:
    timings: list[Timing]
    # During the first.
    peak: memory.Watch

    @property
    def seconds(self) -> float:
        return min(timing.seconds for timing in self.timings[1:] or self.timings)


class CutOff(Exception):
    def __init__(self, seconds: float) -> None:
        super().__init__(f"over {seconds:.0f} s")
        self.seconds = seconds


def connect(server: Server) -> Connection:
    return psycopg.connect(server.conninfo(), autocommit=True, prepare_threshold=None)


def run_once(connection: Connection, sql: str) -> Timing:
    start = time.perf_counter()
    rows = connection.execute(sql).fetchall()
    return Timing(time.perf_counter() - start, rows)


def repeat(run: Callable[[], Timing], runs: int, processes: memory.Processes = list) -> Runs:
    """A warm-up, in which the memory of `processes` is watched, and then `runs` runs."""
    with memory.Watch(processes) as peak:
        timings = [run()]
    if timings[0].seconds < _LONG_RUN:
        timings += [run() for _ in range(runs)]
    return Runs(timings, peak)


def warm_runs(
    connection: Connection,
    sql: str,
    runs: int,
    limit: float = 0,
    servers: list[Server] | None = None,
) -> Runs:
    """Raises CutOff if a run takes over `limit` seconds."""
    connection.execute(f"SET statement_timeout = {math.ceil(limit * 1000)}")
    try:
        return repeat(lambda: run_once(connection, sql), runs, memory.processes_of(servers or []))
    except psycopg.errors.QueryCanceled:
        raise CutOff(limit) from None
