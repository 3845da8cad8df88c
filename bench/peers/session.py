"""A process of one peer, with some of PostGIS's tables in its memory."""

import json
import select
import subprocess
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from bench.peers import environment
from bench.timing import CutOff, Timing
from tools.cluster import Server, system

PACKAGES = {"SedonaDB": "sedonadb", "DuckDB": "duckdb"}
_LONGEST_LOAD = 600

_COLUMNS = """
SELECT attname || ' ' || format_type(atttypid, CASE WHEN atttypid = 'numeric'::regtype THEN atttypmod END)
FROM pg_attribute WHERE attrelid = :'table'::regclass AND attnum > 0 ORDER BY attnum"""


class PeerError(Exception):
    pass


def exported(postgis: Server, table: str, directory: Path) -> Path:
    """The table as Parquet, written on first use."""
    target = directory / f"{table}.parquet"
    if not target.exists():
        columns = postgis.psql(_COLUMNS, table=table).splitlines()
        outputs = ", ".join(
            f"encode(ST_AsBinary({name}), 'hex')" if kind == "geometry" else name
            for name, _, kind in (column.partition(" ") for column in columns)
        )
        directory.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=directory) as scratch:
            text, staged = Path(scratch) / "rows.csv", Path(scratch) / target.name
            copy = f"COPY (SELECT {outputs} FROM {table}) TO STDOUT (FORMAT csv)"
            system.run([*postgis.psql_command(), "-c", copy, "-o", text])
            environment.convert(text, staged, *columns)
            staged.rename(target)
    return target


class Session:
    """Use it in a `with` block. After a CutOff it is of no more use."""

    def __init__(self, peer: str, tables: Iterable[Path], setup: Iterable[str]) -> None:
        self._setup = setup
        self._scratch = tempfile.TemporaryDirectory()
        self._process = subprocess.Popen(
            [environment.program("python"), environment.HERE / "worker.py", peer, *tables],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=self._scratch.name,
            text=True,
        )

    def __enter__(self) -> "Session":
        try:
            self._reply(_LONGEST_LOAD)
            for statement in self._setup:
                self.run(statement, _LONGEST_LOAD)
        except BaseException as error:
            self.__exit__()
            if isinstance(error, CutOff):
                raise PeerError(f"loading took {error}") from None
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.communicate()
        self._scratch.cleanup()

    def run(self, sql: str, limit: float) -> Timing:
        print(json.dumps(sql), file=self._process.stdin, flush=True)
        reply = self._reply(limit)
        return Timing(reply["seconds"], list(map(tuple, reply["rows"])))

    def runner(self, sql: str, limit: float) -> Callable[[], Timing]:
        return lambda: self.run(sql, limit)

    def processes(self) -> list[int]:
        return [self._process.pid]

    def _reply(self, limit: float) -> Any:
        assert self._process.stdout
        if not select.select([self._process.stdout], [], [], limit)[0]:
            raise CutOff(limit)
        reply = json.loads(self._process.stdout.readline() or '{"error": "the process ended"}')
        if "error" in reply:
            raise PeerError(reply["error"])
        return reply
