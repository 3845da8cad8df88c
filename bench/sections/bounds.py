"""Ten times the rows; and inputs of fifty times work_mem, even and skewed"""

import math

from bench import answers, plans, report
from bench.suites import SYNTHETIC, Query
from bench.testbed import Testbed
from bench.timing import Runs, connect, warm_runs
from tools.cluster import Cluster

_AMPLE = "4GB"
_TIGHT_BYTES = 16 << 20
_MOST_MEMORY = 4 * _TIGHT_BYTES
_MOST_SLOWDOWN = 3
_LEAST_INPUTS = 50 * _TIGHT_BYTES

_PAIRS = "SELECT count(*), sum(a.id # b.id) FROM {a} a JOIN {b} b ON "
_COVERED = _PAIRS + "ST_Intersects(a.geom, b.geom)"
# The disc that covers everything has the id 0.
_SPILLING = {
    "Points in polygons": (_PAIRS + "ST_Contains(a.geom, b.geom) AND a.id > 0", "discs", "dots"),
    "Polygons with polygons": (_COVERED + " AND a.id > 0 AND b.id > a.id", "discs", "discs"),
    "Crowded points, one polygon over all": (_COVERED, "discs", "crowded_dots"),
    "Crowded polygons, one over all": (_COVERED, "crowded_discs", "dots"),
}
_GROWING = {
    "Points near points": (_PAIRS + "ST_DWithin(a.geom, b.geom, 0.2)", "dots", "dots"),
    **_SPILLING,
}


def run(testbed: Testbed) -> None:
    with Cluster.empty() as cluster:
        testbed = testbed.for_suite(cluster, SYNTHETIC)
        ample = {
            title: _measure(testbed, _query(title, *parts), _AMPLE)[0]
            for title, parts in _GROWING.items()
        }
        _report_growth(testbed, ample)
        _report_spilling(testbed, ample)


def _query(title: str, sql: str, a: str, b: str) -> Query:
    return Query(title, sql.format(a=a, b=b), [a, b])


def _measure(testbed: Testbed, query: Query, work_mem: str) -> tuple[Runs, int]:
    """The runs, and the bytes that one of them spills."""
    proxy, expected = testbed.proxy_with(query.tables), testbed.expected(query)
    with connect(proxy) as connection:
        connection.execute(f"SET work_mem = '{work_mem}'")
        # Starts the sessions on the nodes, which hold some megabytes that are no join's.
        tiny = " AND ".join(f"{alias}.geom && ST_MakeEnvelope(0, 0, 9, 9)" for alias in "ab")
        connection.execute(f"{query.sql} WHERE {tiny}")
        servers = [proxy, *testbed.cluster.nodes]
        runs = warm_runs(connection, query.sql, testbed.options.runs, servers=servers)
        steps = plans.steps(connection, query.sql, "ANALYZE, TIMING off")
    for timing in runs.timings:
        if difference := answers.difference(timing.rows, expected, 0):
            testbed.fault(f"{query.name}, with {work_mem}: {difference}")
    nodes = (node for step in steps for node in step.get("Node Statistics", []))
    return runs, sum(node.get("Bytes Spilled", 0) for node in nodes)


def _stored_bytes(testbed: Testbed, table: str) -> int:
    """In PostGIS, without indexes."""
    return int(testbed.postgis.psql("SELECT pg_table_size(:'table')", table=table))


def _input_and_output(testbed: Testbed, query: Query, runs: Runs) -> int:
    counts = (testbed.proxy_with([]).psql(f"SELECT count(*) FROM {t}") for t in query.tables)
    return sum(map(int, counts)) + int(runs.timings[0].rows[0][0])


def _report_growth(testbed: Testbed, ample: dict[str, Runs]) -> None:
    rows = []
    met = True
    for title, (sql, a, b) in _GROWING.items():
        small = _query(title, sql, f"few_{a}", f"few_{b}")
        both = [
            (small, _measure(testbed, small, _AMPLE)[0]),
            (_query(title, sql, a, b), ample[title]),
        ]
        seconds = [runs.seconds for _, runs in both]
        sizes = [_input_and_output(testbed, *each) for each in both]
        growth = seconds[1] / seconds[0]
        allowed = sizes[1] * math.log(sizes[1]) / (sizes[0] * math.log(sizes[0]))
        met &= growth <= allowed
        rows.append([title, *map(report.duration, seconds), f"{growth:.1f}x", f"{allowed:.1f}x"])
    report.table(["Join", "A tenth", "All rows", "Growth", "Of n log n"], rows)
    print(f"- No faster than n log n, n being input plus output: {report.verdict(met)}")


def _report_spilling(testbed: Testbed, ample: dict[str, Runs]) -> None:
    rows = []
    is_quick = is_small = True
    for title, parts in _SPILLING.items():
        query = _query(title, *parts)
        tight, spilled = _measure(testbed, query, f"{_TIGHT_BYTES >> 20}MB")
        inputs = sum(_stored_bytes(testbed, table) for table in query.tables)
        if inputs < _LEAST_INPUTS and not testbed.options.sample:
            testbed.fault(f"{title}: the inputs are too small")
        slowdown = tight.seconds / ample[title].seconds
        is_quick &= slowdown <= _MOST_SLOWDOWN
        is_small &= tight.peak.largest_process <= _MOST_MEMORY
        rows.append([
            title,
            f"{inputs / _TIGHT_BYTES:.0f}x",
            report.duration(ample[title].seconds),
            report.duration(tight.seconds),
            f"{slowdown:.2f}x",
            report.size(spilled),
            f"{tight.peak.largest_process / _TIGHT_BYTES:.1f}x",
        ])  # fmt: skip
    header = ["Inputs", "In memory", "With 16 MB", "Slowdown", "Spilled", "Largest backend"]
    report.table(["Join", *header], rows)
    print(f"- At most {_MOST_SLOWDOWN}x the time in memory: {report.verdict(is_quick)}")
    print(f"- No backend grows by over 4x work_mem: {report.verdict(is_small)}")
