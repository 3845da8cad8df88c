"""The reference joins, against PostGIS's best plan"""

from collections import Counter
from dataclasses import dataclass
from statistics import geometric_mean

import psycopg

from bench import baseline, report
from bench.reference import QUERIES, Query
from bench.testbed import Testbed
from bench.timing import Timing, connect, warm_runs
from tools.cluster import Server


@dataclass(frozen=True)
class Target:
    engine: str
    title: str
    queries: frozenset[str]
    mean: float
    least: float = 0


_ALL = frozenset(QUERIES)
_NEAREST = frozenset({"nearest_river"})
_TARGETS = (
    Target("cluster", "all but nearest_river", _ALL - _NEAREST, mean=4, least=1.5),
    Target("cluster", "nearest_river", _NEAREST, mean=4),
    Target("cluster", "all queries", _ALL, mean=10, least=3),
    Target("operator", "all queries", _ALL, mean=8),
)

# A speed-up for each query. One that failed, was wrong or was cut off has None.
Ratios = dict[str, float | None]


def run(testbed: Testbed) -> None:
    queries = [QUERIES[name] for name in testbed.options.queries]
    servers: dict[str, Server] = {}
    if "cluster" in testbed.options.engines:
        servers["cluster"] = testbed.proxy_with(t for query in queries for t in query.tables)
    if "operator" in testbed.options.engines:
        servers["operator"] = testbed.standalone

    ratios: dict[str, Ratios] = {engine: {} for engine in servers}
    rows = []
    for query in queries:
        best, plan = baseline.best_plan(testbed.postgis, query, testbed.options.runs)
        row = [query.name, plan, report.duration(best.seconds)]
        for engine, server in servers.items():
            outcome = _measure(testbed, engine, server, query, best)
            ratio = None if isinstance(outcome, str) else best.seconds / outcome
            ratios[engine][query.name] = ratio
            row += [
                outcome if isinstance(outcome, str) else report.duration(outcome),
                _times(ratio),
            ]
        print(" ", "  ".join(row), flush=True)
        rows.append(row)

    header = ["Query", "PostGIS's plan", "PostGIS"]
    means = ["Geometric mean", "", ""]
    titles = {"cluster": f"{testbed.options.nodes} nodes", "operator": "Operator alone"}
    for engine in servers:
        header += [titles[engine], "Speed-up"]
        means += ["", _times(_mean(list(ratios[engine].values())))]
    report.table(header, [*rows, means])
    for target in _TARGETS:
        if target.queries <= ratios.get(target.engine, {}).keys():
            print(f"- {titles[target.engine]}, {_judge(target, ratios[target.engine])}")


def _measure(
    testbed: Testbed, engine: str, server: Server, query: Query, best: Timing
) -> float | str:
    """The fastest time, or a word on why there is none."""
    limit = max(30, 5 * best.seconds)
    try:
        with connect(server) as connection:
            if engine == "operator":
                connection.execute(baseline.BOTH_CORES)
            timings = warm_runs(connection, query.sql, testbed.options.runs, limit)
            if testbed.options.explain:
                explain = f"EXPLAIN (ANALYZE {bool(timings)}) {query.sql}"
                print("\n".join(line for (line,) in connection.execute(explain)))
    except psycopg.Error as error:
        testbed.fault(f"{query.name}, {engine}: {error}")
        return "ERROR"
    for timing in timings:
        if Counter(timing.rows) != Counter(best.rows):
            testbed.fault(f"{query.name}, {engine}: got {timing.rows}, expected {best.rows}")
            return "WRONG"
    return timings[0].seconds if timings else f"over {limit:.0f} s"


def _mean(ratios: list[float | None]) -> float | None:
    return None if None in ratios else geometric_mean(filter(None, ratios))


def _times(ratio: float | None) -> str:
    return "none" if ratio is None else f"{ratio:.2f}x"


def _judge(target: Target, ratios: Ratios) -> str:
    mean = _mean([ratios[name] for name in target.queries])
    met = report.verdict(mean is not None and mean >= target.mean)
    text = f"{target.title}: mean {_times(mean)}, target {target.mean:g}x {met}"
    if target.least:
        worst = min(sorted(target.queries), key=lambda name: ratios[name] or 0)
        met = report.verdict((ratios[worst] or 0) >= target.least)
        text += f"; least {_times(ratios[worst])} ({worst}), target {target.least:g}x {met}"
    return text
