"""The R-tree join: its heuristics beside the fragment join, and what `auto` chooses"""

from collections.abc import Sequence

from bench import answers, cpu, plans, report
from bench.suites import REFERENCE, Query
from bench.testbed import Testbed
from bench.timing import Connection, Row, connect, run_once
from tools.cluster import Cluster

_NODES = 4
_MOST_SPREAD = 0.1
_MOST_REGRET = 0.15
# Nearly all its work is in the few fragments of shores that lie under the storms.
_SKEWED = Query(
    "skewed",
    """SELECT count(*), sum(ST_NPoints(ST_Intersection(s.geom, t.geom)))
    FROM shores s JOIN storms t ON ST_Intersects(s.geom, t.geom)""",
    ["shores", "storms"],
)
# The fragments of both tables cover the same ground, and few of their large shapes meet.
_SPARSE = Query(
    "sparse",
    "SELECT count(*), sum(a.id # b.id) FROM ponds a JOIN woods b ON ST_Intersects(a.geom, b.geom)",
    ["ponds", "woods"],
)
_OWN_TABLES = """
CREATE TABLE IF NOT EXISTS storms AS
SELECT n AS id, ST_Buffer(ST_Point(20 + n % 6 * 0.4, 59.8 + n / 6 * 0.2, 4326), 0.3) AS geom
FROM generate_series(0, 23) n;
CREATE TEMP VIEW scattered AS
SELECT n AS id, ST_Buffer(ST_Point(hashint4(n) / 1e8, hashint4(-n) / 1e8), 0.005, 25) AS geom
FROM generate_series(1, 80000) n;
CREATE TABLE IF NOT EXISTS ponds AS SELECT * FROM scattered WHERE id % 2 = 0;
CREATE TABLE IF NOT EXISTS woods AS SELECT * FROM scattered WHERE id % 2 = 1;
ANALYZE storms, ponds, woods"""
_COMPARED = (REFERENCE.queries["crossings"], _SKEWED)


def run(testbed: Testbed) -> None:
    testbed.postgis.psql(f"{_OWN_TABLES}; CREATE INDEX ON woods USING gist (geom)")
    with Cluster.empty() as cluster:
        larger = testbed.resized(cluster, _NODES)
        with _with_trees(larger, _COMPARED) as proxy:
            for query in _COMPARED:
                _compare_heuristics(larger, proxy, query, testbed.expected(query))
    queries = [*testbed.chosen_queries, _SKEWED, _SPARSE]
    with _with_trees(testbed, queries) as proxy:
        _compare_strategies(testbed, proxy, queries)
        for table in _tables_of(queries):
            proxy.execute("SELECT geoshard.drop_rtree(%s)", [table])


def _tables_of(queries: Sequence[Query]) -> list[str]:
    return sorted({table for query in queries for table in query.tables})


def _with_trees(testbed: Testbed, queries: Sequence[Query]) -> Connection:
    tables = _tables_of(queries)
    testbed.proxy_with([]).psql(_OWN_TABLES)
    proxy = connect(testbed.proxy_with(tables))
    for table in tables:
        proxy.execute("SELECT geoshard.build_rtree(%s)", [table])
    return proxy


def _choose(proxy: Connection, strategy: str, heuristic: int | None = None) -> None:
    proxy.execute(f"SET geoshard.join_strategy = {strategy}")
    proxy.execute(
        f"SET geoshard.refine_heuristic = {'DEFAULT' if heuristic is None else heuristic}"
    )


def _checked_time(testbed: Testbed, proxy: Connection, query: Query, expected: list[Row]) -> float:
    timing = run_once(proxy, query.sql)
    if difference := answers.difference(timing.rows, expected, answers.OUR_TOLERANCE):
        testbed.fault(f"{query.name}: {difference}")
    return timing.seconds


def _explained(proxy: Connection, query: Query, analyze: bool) -> plans.Plan:
    steps = plans.steps(proxy, query.sql, f"ANALYZE {analyze}")
    return next(step for step in steps if "Join Strategy" in step)


def _spread(loads: list[float]) -> float:
    """A plan lists no idle node."""
    mean = sum(loads) / _NODES
    idle = [0.0] * (_NODES - len(loads))
    return max(abs(load - mean) for load in loads + idle) / mean if mean else 0


def _compare_heuristics(
    testbed: Testbed, proxy: Connection, query: Query, expected: list[Row]
) -> None:
    rows = []
    uneven = []
    for heuristic in (None, *range(7)):
        _choose(proxy, "fragments" if heuristic is None else "rtree", heuristic)
        runs = range(1 + testbed.options.runs)
        seconds = min(_checked_time(testbed, proxy, query, expected) for _ in runs)
        usages = [cpu.usage(testbed.cluster, proxy, query.sql) for _ in runs]
        modelled = min(usage.proxy + max(usage.nodes.values()) for usage in usages)
        join = _explained(proxy, query, analyze=True)
        nodes = join["Node Statistics"]
        spread = _spread([node.get("Refinement Load", 0) for node in nodes])
        if heuristic and spread > _MOST_SPREAD:
            uneven.append(heuristic)
        rows.append([
            "Fragments" if heuristic is None else f"R-tree, heuristic {heuristic}",
            "" if heuristic is None else f"{spread:.1%}",
            f"{_spread([node['CPU Time'] for node in nodes]):.0%}",
            f"{sum(node['Bytes Fetched'] for node in nodes) / 1e6:.1f} MB",
            f"{join.get('Bytes Shipped', 0) / 1e6:.1f} MB",
            report.duration(seconds),
            report.duration(modelled),
        ])  # fmt: skip
    header = ["Load spread", "CPU spread", "Rows moved", "Pairs moved", "Time", "Modelled"]
    report.table([f"{query.name}, {_NODES} nodes", *header], rows)
    missed = f" by {uneven}" if uneven else ""
    print(
        f"- Heuristics 1 to 6 within {_MOST_SPREAD:.0%} of the mean: {report.verdict(not uneven)}{missed}"
    )


def _compare_strategies(testbed: Testbed, proxy: Connection, queries: list[Query]) -> None:
    rows = []
    regrets = []
    for query in queries:
        expected = testbed.expected(query)
        best = dict.fromkeys(("fragments", "rtree", "auto"), float("inf"))
        # In turns, so that drift affects all alike. Short queries get more turns.
        turns = 0
        while turns <= testbed.options.runs or turns * sum(best.values()) < testbed.options.seconds:
            turns += 1
            for strategy, seconds in best.items():
                _choose(proxy, strategy)
                best[strategy] = min(seconds, _checked_time(testbed, proxy, query, expected))
        join = _explained(proxy, query, analyze=False)
        if testbed.options.explain:
            print(query.name, {key: value for key, value in join.items() if "Estimate" in key})
        regrets.append(best["auto"] / min(best["fragments"], best["rtree"]) - 1)
        times = map(report.duration, best.values())
        rows.append([query.name, *times, join["Join Strategy"], f"{regrets[-1]:+.0%}"])
    header = ["Fragments", "R-tree", "Auto", "Its choice", "Over the better"]
    report.table([f"{testbed.options.nodes} nodes", *header], rows)
    print(
        f"- Auto within {_MOST_REGRET:.0%} of the better: {report.verdict(max(regrets) <= _MOST_REGRET)}"
    )
