"""Compares answers with PostGIS's, which are kept so that its slowest queries need finish only once."""

import datetime
import decimal
import hashlib
import json
import math
from collections.abc import Sequence
from pathlib import Path

from bench.timing import Row

# Sums of floating-point numbers depend on their order.
OUR_TOLERANCE = 1e-12
# The peers round averages of decimals and durations, and have arithmetic of their own.
PEERS_TOLERANCE = 1e-5


def plain(rows: Sequence[Row]) -> list[Row]:
    """In the types that JSON has."""
    return [tuple(map(_plain, row)) for row in rows]


def _plain(value: object) -> object:
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, decimal.Decimal):
        return int(value) if value == int(value) else float(value)
    return str(value) if isinstance(value, datetime.datetime) else value


def difference(rows: Sequence[Row], expected: Sequence[Row], tolerance: float) -> str | None:
    """Every query gives one row, or orders its rows."""

    def agree(a: object, b: object) -> bool:
        inexact = isinstance(a, float) or isinstance(b, float)
        if inexact and isinstance(a, int | float) and isinstance(b, int | float):
            return math.isclose(a, b, rel_tol=tolerance)
        return a == b

    if len(rows) != len(expected):
        return f"{len(rows)} rows, where PostGIS has {len(expected)}"
    for row, other in zip(plain(rows), plain(expected), strict=True):
        if len(row) != len(other) or not all(map(agree, row, other)):
            return f"{row}, where PostGIS has {other}"
    return None


def recall(directory: Path, sql: str) -> list[Row] | None:
    path = _path(directory, sql)
    return list(map(tuple, json.loads(path.read_text()))) if path.exists() else None


def keep(directory: Path, sql: str, rows: Sequence[Row]) -> None:
    directory.mkdir(exist_ok=True)
    _path(directory, sql).write_text(json.dumps(plain(rows)))


def _path(directory: Path, sql: str) -> Path:
    return directory / f"answer-{hashlib.sha256(sql.strip().encode()).hexdigest()[:12]}.json"
