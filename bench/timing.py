"""Times a query as its client sees it."""

import math
import time
from dataclasses import dataclass
from typing import Any

import psycopg

from tools.cluster import Server

Row = tuple[Any, ...]
Connection = psycopg.Connection[Row]


@dataclass
class Timing:
    seconds: float
    rows: list[Row]


def connect(server: Server) -> Connection:
    return psycopg.connect(server.conninfo(), autocommit=True, prepare_threshold=None)


def run_once(connection: Connection, sql: str) -> Timing:
    start = time.perf_counter()
    rows = connection.execute(sql).fetchall()
    return Timing(time.perf_counter() - start, rows)


def warm_runs(connection: Connection, sql: str, runs: int, limit: float = 0) -> list[Timing]:
    """Warm up, then time `runs` runs, fastest first. None are left if one takes over `limit` s."""
    connection.execute(f"SET statement_timeout = {math.ceil(limit * 1000)}")
    try:
        timings = [run_once(connection, sql) for _ in range(1 + runs)]
    except psycopg.errors.QueryCanceled:
        return []
    return sorted(timings[1:], key=lambda timing: timing.seconds)
