"""Runs each query of a suite on every engine in turn, and checks the answers against PostGIS's."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from statistics import geometric_mean

import psycopg

from bench import answers, baseline, plans, report, timing
from bench.peers import environment, session
from bench.suites import Query
from bench.testbed import Testbed
from bench.timing import CutOff, Runs, connect, warm_runs

ENGINES = ("PostGIS", "cluster", "operator", *session.PACKAGES)
# In seconds. A run that is cut off counts as having taken this long.
_LIMIT = 60


@dataclass
class Outcome:
    """Without seconds, the remark says why there are none."""

    seconds: float | None = None
    memory: int | None = None
    remark: str = ""
    is_cut_off: bool = False

    @classmethod
    def of(cls, runs: Runs, remark: str = "") -> "Outcome":
        return cls(runs.seconds, runs.peak.total, remark)

    def __str__(self) -> str:
        if self.seconds is None:
            return "none"
        return f"over {self.seconds:.0f} s" if self.is_cut_off else report.duration(self.seconds)


@dataclass
class Result:
    outcomes: dict[str, Outcome] = field(default_factory=dict)
    # Of the cluster.
    bytes_moved: int = 0
    floor: float = 0

    def speed_up(self, engine: str, over: str) -> float | None:
        ours, theirs = self.outcomes[engine].seconds, self.outcomes[over].seconds
        return theirs / ours if ours and theirs else None


class Contest:
    def __init__(self, testbed: Testbed, engines: Iterable[str] = ENGINES) -> None:
        self.testbed, self.runs = testbed, testbed.options.runs
        self.engines = [engine for engine in engines if engine in testbed.options.engines]
        self.results: dict[str, Result] = {}

    def run(self) -> None:
        queries = self.testbed.chosen_queries
        if "cluster" in self.engines:
            self.testbed.proxy_with(table for query in queries for table in query.tables)
        for query in queries:
            result = self.results[query.name] = Result()
            if "PostGIS" in self.engines:
                result.outcomes["PostGIS"] = self._on_postgis(query)
            for engine in self.engines:
                if engine in session.PACKAGES:
                    result.outcomes[engine] = self._on_peer(engine, query)
                elif engine != "PostGIS":
                    result.outcomes[engine] = self._on_geoshard(engine, query, result)
            times = (f"{engine} {outcome}" for engine, outcome in result.outcomes.items())
            print(f"  {query.name}: {', '.join(times)}", flush=True)
        self._report()

    def compares(self, engine: str, other: str) -> bool:
        return bool(self.results) and {engine, other} <= set(self.engines)

    def speed_ups(self, engine: str, over: str, names: Iterable[str] = ()) -> dict[str, float]:
        """For the queries that `over` can run. Where `engine` failed it is close to zero."""
        return {
            name: result.speed_up(engine, over) or 1e-9
            for name, result in self.results.items()
            if result.outcomes[over].seconds and (not names or name in names)
        }

    def verdict(self, met: bool) -> str:
        """A target is for the whole suite."""
        outcomes = (each for result in self.results.values() for each in result.outcomes.values())
        is_whole = len(self.results) == len(self.testbed.suite.queries) and not any(
            outcome.remark in ("failed", "wrong") for outcome in outcomes
        )
        return report.verdict(met) if is_whole else "not judged, since some times are missing"

    def title(self, engine: str) -> str:
        if package := session.PACKAGES.get(engine):
            return f"{engine} {environment.pinned(package)}"
        titles = {"cluster": f"{self.testbed.options.nodes} nodes", "operator": "Operator alone"}
        return titles.get(engine, engine)

    def _on_postgis(self, query: Query) -> Outcome:
        is_known = answers.recall(self.testbed.derived, query.sql) is not None
        try:
            limit = _LIMIT if is_known else 0
            runs, plan = baseline.best_plan(self.testbed.postgis, query, self.runs, limit)
        except CutOff as cut:
            return Outcome(cut.seconds, is_cut_off=True)
        answers.keep(self.testbed.derived, query.sql, runs.timings[0].rows)
        if runs.seconds > _LIMIT:
            return Outcome(_LIMIT, is_cut_off=True)
        return Outcome.of(runs, "" if plan == "its own" else plan)

    def _on_geoshard(self, engine: str, query: Query, result: Result) -> Outcome:
        testbed, expected = self.testbed, self.testbed.expected(query)
        is_cluster = engine == "cluster"
        servers = [testbed.proxy_with([]), *testbed.cluster.nodes] if is_cluster else []
        servers = servers or [testbed.standalone]
        try:
            with connect(servers[0]) as connection:
                if is_cluster:
                    runs = warm_runs(connection, query.sql, self.runs, _LIMIT, servers)
                else:
                    connection.execute(baseline.BOTH_CORES)
                    baseline.prewarm(connection, query)
                    runs = baseline.best_runs(connection, query, self.runs, _LIMIT, servers[0])
                if testbed.options.explain:
                    plans.show(connection, query.sql)
                if is_cluster:
                    result.bytes_moved = plans.bytes_moved(connection, query.sql)
                    scans = map(self._scan_of, query.tables)
                    result.floor = sum(warm_runs(connection, s, self.runs).seconds for s in scans)
        except (psycopg.Error, CutOff) as error:
            testbed.fault(f"{query.name}, {engine}: {error}")
            return Outcome(remark="failed")
        for each in runs.timings:
            if difference := answers.difference(each.rows, expected, answers.OUR_TOLERANCE):
                testbed.fault(f"{query.name}, {engine}: {difference}")
                return Outcome(remark="wrong")
        return Outcome.of(runs)

    def _scan_of(self, table: str) -> str:
        return f"SELECT count({self.testbed.suite.tables[table] or '*'}) FROM {table}"

    def _on_peer(self, peer: str, query: Query) -> Outcome:
        """The fastest of its ways. A different answer is remarked on, and still counts."""
        if obstacle := query.obstacles.get(peer):
            return Outcome(remark=f"cannot run it: {obstacle}")
        tables = {
            session.exported(self.testbed.postgis, t, self.testbed.derived) for t in query.tables
        }
        best = Outcome(_LIMIT, is_cut_off=True)
        for way in query.ways.get(peer, [query.sql]):
            *setup, sql = way.strip().removesuffix(";").split(";\n")
            limit = min(_LIMIT, 2 * (best.seconds or _LIMIT) + 1)
            try:
                with session.Session(peer, tables, setup) as process:
                    runs = timing.repeat(process.runner(sql, limit), self.runs, process.processes)
            except CutOff:
                continue
            except session.PeerError as error:
                self.testbed.fault(f"{query.name}, {peer}: {error}")
                return Outcome(remark="failed")
            if runs.seconds < (best.seconds or _LIMIT):
                rows, expected = runs.timings[0].rows, self.testbed.expected(query)
                difference = answers.difference(rows, expected, answers.PEERS_TOLERANCE)
                best = Outcome.of(runs, f"answers {difference}" if difference else "")
        return best

    def _report(self) -> None:
        titles = list(map(self.title, self.engines))
        has_cluster = "cluster" in self.engines
        times, sizes = [], []
        for name, result in self.results.items():
            outcomes = [result.outcomes[engine] for engine in self.engines]
            times.append([name, *map(str, outcomes), report.duration(result.floor)])
            memory = (report.size(outcome.memory) for outcome in outcomes)
            sizes.append([name, *memory, report.size(result.bytes_moved)])
        width = 1 + len(titles) + has_cluster
        report.table(["Time", *titles, "Floor"][:width], [row[:width] for row in times])
        report.table(["Peak memory", *titles, "Moved"][:width], [row[:width] for row in sizes])
        for name, result in self.results.items():
            for engine, outcome in result.outcomes.items():
                if outcome.remark:
                    print(f"- {name}, {engine}: {outcome.remark}")
        print()


def summary(speed_ups: dict[str, float]) -> tuple[float, str]:
    """The geometric mean, and the query with the least speed-up."""
    return geometric_mean(speed_ups.values()), min(speed_ups, key=speed_ups.__getitem__)
