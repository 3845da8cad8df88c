"""The servers that the sections measure. Each starts when a section first asks for it."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from bench import answers, baseline
from bench.suites import REFERENCE, Query, Suite
from bench.timing import Row
from tools.cluster import Cluster, Server, Settings

# The same on every server, PostGIS included. No setting of geoshard is changed.
SETTINGS: Settings = {
    "shared_buffers": "1GB",
    "work_mem": "256MB",
    "jit": "off",
    # Keeps background work out of the timings.
    "autovacuum": "off",
    "checkpoint_timeout": "1d",
    "max_wal_size": "8GB",
}


@dataclass
class Options:
    queries: list[str]
    engines: list[str]
    runs: int
    seconds: int
    nodes: int
    sample: bool
    explain: bool


@dataclass
class Testbed:
    cluster: Cluster
    options: Options
    # Wrong answers and errors, which fail the run. A missed target does not.
    faults: list[str] = field(default_factory=list)
    suite: Suite = REFERENCE
    _distributed: set[str] = field(default_factory=set)

    @cached_property
    def postgis(self) -> Server:
        return self.cluster.start_postgis(self._settings, self.data)

    @cached_property
    def standalone(self) -> Server:
        return self.cluster.start_standalone(self._settings, self.data)

    def proxy_with(self, tables: Iterable[str]) -> Server:
        """The proxy, once `tables` are distributed."""
        proxy = self._proxy
        for table in sorted(set(tables) - self._distributed):
            start = time.perf_counter()
            if column := self.suite.tables.get(table, "geom"):
                distribute = "SELECT geoshard.distribute(:'table', :'column')"
                proxy.psql(distribute, table=table, column=column)
            else:
                proxy.psql("SELECT geoshard.replicate(:'table')", table=table)
            print(f"  distributed {table} in {time.perf_counter() - start:.1f} s", flush=True)
            self._distributed.add(table)
            # The baseline's tables are vacuumed too.
            for node in self.cluster.nodes:
                node.psql("VACUUM; CHECKPOINT")
        return proxy

    def resized(self, cluster: Cluster, nodes: int) -> "Testbed":
        """Another testbed, in an empty cluster, whose faults count as this one's."""
        return Testbed(cluster, replace(self.options, nodes=nodes), self.faults)

    def for_suite(self, cluster: Cluster, suite: Suite) -> "Testbed":
        """The same, with other tables."""
        return Testbed(cluster, self.options, self.faults, suite)

    @property
    def chosen_queries(self) -> list[Query]:
        return [query for name, query in self.suite.queries.items() if name in self.options.queries]

    def expected(self, query: Query) -> list[Row]:
        """PostGIS's answer."""
        rows = answers.recall(self.derived, query.sql)
        if rows is None:
            rows = baseline.answer(self.postgis, query)
            answers.keep(self.derived, query.sql, rows)
        return rows

    def fault(self, message: str) -> None:
        print(f"  FAULT: {message}", flush=True)
        self.faults.append(message)

    @cached_property
    def data(self) -> Path:
        return self.suite.data(self.options.sample)

    @property
    def derived(self) -> Path:
        """Where to keep what follows from the data."""
        return self.data.with_name(f"{self.data.name}-derived")

    @property
    def _settings(self) -> Settings:
        return {**SETTINGS, **self.suite.settings}

    @cached_property
    def _proxy(self) -> Server:
        proxy = self.cluster.start_proxy(self._settings, self.data)
        for _ in range(self.options.nodes):
            self.cluster.register(self.cluster.start_node(self._settings))
        return proxy
