"""The R-tree join: its heuristics beside the fragment join, and what `auto` chooses"""

import zlib

from bench import cpu, report, strategies
from bench.suites import REFERENCE, Query
from bench.testbed import Testbed
from bench.timing import Connection, Row
from tools.cluster import Cluster

_NODES = 4
_MOST_SPREAD = 0.1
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
# A kept answer is found by its query's text.
_VERSION = f"/* tables {zlib.crc32(_OWN_TABLES.encode())} */ "
# Nearly all its work is in the few fragments of shores that lie under the storms.
_SKEWED = Query(
    "skewed",
    _VERSION
    + """SELECT count(*), sum(ST_NPoints(ST_Intersection(s.geom, t.geom)))
    FROM shores s JOIN storms t ON ST_Intersects(s.geom, t.geom)""",
    ["shores", "storms"],
)
# The fragments of both tables cover the same ground, and few of their large shapes meet.
_SPARSE = Query(
    "sparse",
    _VERSION
    + "SELECT count(*), sum(a.id # b.id) FROM ponds a JOIN woods b ON ST_Intersects(a.geom, b.geom)",
    ["ponds", "woods"],
)
_COMPARED = (REFERENCE.queries["crossings"], _SKEWED)


def run(testbed: Testbed) -> None:
    testbed.postgis.psql(f"{_OWN_TABLES}; CREATE INDEX ON woods USING gist (geom)")
    with Cluster.empty() as cluster:
        larger = testbed.resized(cluster, _NODES)
        larger.proxy_with([]).psql(_OWN_TABLES)
        with strategies.with_trees(larger, _COMPARED) as proxy:
            for query in _COMPARED:
                _compare_heuristics(larger, proxy, query, testbed.expected(query))
    testbed.proxy_with([]).psql(_OWN_TABLES)
    strategies.compare(testbed, [*testbed.chosen_queries, _SKEWED, _SPARSE])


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
        strategies.choose(proxy, "fragments" if heuristic is None else "rtree", heuristic)
        runs = range(1 + testbed.options.runs)
        seconds = min(strategies.checked_time(testbed, proxy, query, expected) for _ in runs)
        usages = [cpu.usage(testbed.cluster, proxy, query.sql) for _ in runs]
        modelled = min(usage.proxy + max(usage.nodes.values()) for usage in usages)
        join = strategies.explained(proxy, query, analyze=True)
        if heuristic is not None and join["Join Strategy"] != "rtree":
            testbed.fault(f"{query.name} did not use the R-trees: {join.get('Not by R-Tree')}")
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
