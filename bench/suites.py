"""The sets of queries, one file each in queries/, and the tables that they read."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from bench import spatialbench, synthetic, world
from tools.cluster import Settings

_PEER_HEADING = re.compile(r"^-- (SedonaDB|DuckDB)( cannot run it)?:(.*)\n", re.MULTILINE)
_HIDDEN_INDEX = re.compile(r"^-- PostGIS is fastest without the GiST index of: (\w+)", re.MULTILINE)
_DUCKDB_INDEXES = re.compile(r"^-- DuckDB is fastest with an R-tree index on: (.*)", re.MULTILINE)


@dataclass(frozen=True)
class Query:
    name: str
    sql: str
    # Those that it reads, each as often as it does.
    tables: list[str] = field(default_factory=list)
    # By peer: the ways of writing it, if `sql` is not the only one; or why there is none.
    ways: Mapping[str, list[str]] = field(default_factory=dict)
    obstacles: Mapping[str, str] = field(default_factory=dict)

    @property
    def index_to_hide(self) -> str | None:
        """The table whose GiST index misleads PostGIS's planner, if the file names one."""
        found = _HIDDEN_INDEX.search(self.sql)
        return found[1] if found else None


@dataclass(frozen=True)
class Suite:
    name: str
    # The column that each table is distributed by. A table with none is replicated.
    tables: Mapping[str, str | None]
    # A saved PostGIS data directory, of the whole or of a sample.
    data: Callable[[bool], Path]
    settings: Settings = field(default_factory=dict)

    @cached_property
    def queries(self) -> dict[str, Query]:
        paths = sorted((Path(__file__).parent / "queries" / self.name).glob("*.sql"))
        return {path.stem: self._parse(path.stem, path.read_text()) for path in paths}

    def _parse(self, name: str, text: str) -> Query:
        sql, *rest = _PEER_HEADING.split(text)
        ways: dict[str, list[str]] = {}
        obstacles = {}
        for start in range(0, len(rest), 4):
            peer, cannot, remark, body = rest[start : start + 4]
            if cannot:
                obstacles[peer] = remark.strip()
            else:
                ways.setdefault(peer, []).append(body)
        if indexed := _DUCKDB_INDEXES.search(sql):
            indexes = (
                f"CREATE INDEX {table}_rtree ON {table} USING rtree ({self.tables[table]});\n"
                for table in indexed[1].split(", ")
            )
            ways["DuckDB"] = ["".join(indexes) + sql]
        words = re.findall(r"\w+", re.sub("--.*", "", sql))
        return Query(name, sql, [word for word in words if word in self.tables], ways, obstacles)


REFERENCE = Suite(
    "reference",
    dict.fromkeys(world.TABLES, "geom"),
    lambda sample: world.data_directory(world.SAMPLE if sample else world.WORLD),
)
SPATIALBENCH = Suite(
    "spatialbench",
    spatialbench.TABLES,
    lambda sample: spatialbench.data_directory(0.02 if sample else 1),
    # Enough for PostGIS to hold all the tables and their indexes.
    {"shared_buffers": "3GB"},
)
SYNTHETIC = Suite(
    "synthetic",
    dict.fromkeys(synthetic.TABLES, "geom"),
    lambda sample: synthetic.data_directory(0.02 if sample else 1),
    {"shared_buffers": "2GB"},
)
