"""Holds tables in one peer's memory, and answers each line of input, which is a statement.

It runs in the peers' environment: worker.py PEER TABLE.parquet ...
Statements and answers are JSON. The first answer says that the tables are loaded.
"""

import datetime
import decimal
import json
import os
import re
import sys
import time
from pathlib import Path
from typing import Any

import pyarrow
import pyarrow.parquet

_CORES = len(os.sched_getaffinity(0))
_XOR = re.compile(r"([\w.]+) # ([\w.]+)")


def _outputs(path: Path) -> str:
    """Geometry is parsed as it is loaded, not by each query."""
    return ", ".join(
        f"ST_GeomFromWKB({column.name}) AS {column.name}"
        if pyarrow.types.is_binary(column.type)
        else column.name
        for column in pyarrow.parquet.read_schema(path)
    )


class SedonaDB:
    def __init__(self) -> None:
        import sedona.db

        self.context = sedona.db.connect()
        self.run(f"SET datafusion.execution.target_partitions = {_CORES}")

    def load(self, path: Path) -> None:
        self.context.read_parquet(str(path)).to_view("source", overwrite=True)
        self.context.sql(f"SELECT {_outputs(path)} FROM source").to_memtable().to_view(path.stem)

    def run(self, sql: str) -> Any:
        return self.context.sql(_XOR.sub(r"(\1 ^ \2)", sql)).to_arrow_table()


class DuckDB:
    def __init__(self) -> None:
        import duckdb
        import duckdb_extension_spatial

        self.connection = duckdb.connect(
            config={"threads": _CORES, "autoinstall_known_extensions": False}
        )
        package = Path(duckdb_extension_spatial.__file__).parent
        self.connection.load_extension(str(next(package.rglob("*.duckdb_extension"))))
        self.run("SET enable_progress_bar = false")

    def load(self, path: Path) -> None:
        self.connection.read_parquet(str(path)).select(_outputs(path)).create(path.stem)

    def run(self, sql: str) -> Any:
        return self.connection.execute(_XOR.sub(r"xor(\1, \2)", sql)).to_arrow_table()


def _plain(value: object) -> object:
    """As bench.answers has PostGIS's."""
    if isinstance(value, pyarrow.MonthDayNano):
        return value.days * 86400 + value.nanoseconds / 1e9
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, decimal.Decimal):
        return int(value) if value == int(value) else float(value)
    return str(value) if isinstance(value, datetime.datetime) else value


def _answer(peer: SedonaDB | DuckDB, sql: str) -> dict[str, object]:
    start = time.perf_counter()
    try:
        table = peer.run(sql)
    except Exception as error:  # Each peer has its own kinds.
        return {"error": str(error)}
    seconds = time.perf_counter() - start
    rows = zip(*(map(_plain, column.to_pylist()) for column in table.columns), strict=True)
    return {"seconds": seconds, "rows": list(rows)}


def main(name: str, *tables: str) -> None:
    peer: SedonaDB | DuckDB = SedonaDB() if name == "SedonaDB" else DuckDB()
    for table in tables:
        peer.load(Path(table))
    print("{}", flush=True)
    for line in sys.stdin:
        print(json.dumps(_answer(peer, json.loads(line))), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
