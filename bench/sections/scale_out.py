"""Scale-out, modelled: the busiest node's CPU time plus the proxy's"""

from statistics import geometric_mean

from bench import answers, cpu, report
from bench.suites import REFERENCE
from bench.testbed import Testbed
from bench.timing import Row, connect, run_once
from tools.cluster import Cluster

_QUERIES = ("near_10km", "pings_in_zones", "zone_overlaps")
_NODE_COUNTS = (1, 2, 4, 8)
_TARGETS = {4: 3.5, 8: 6.5}


def run(testbed: Testbed) -> None:
    expected = {name: testbed.expected(REFERENCE.queries[name]) for name in _QUERIES}
    seconds: dict[int, dict[str, float]] = {}
    for count in _NODE_COUNTS:
        with Cluster.empty() as cluster:
            seconds[count] = _measure(testbed.resized(cluster, count), expected)

    rows = []
    means = {}
    for count, times in seconds.items():
        ratios = {name: seconds[1][name] / time for name, time in times.items()}
        means[count] = geometric_mean(ratios.values())
        cells = [f"{report.duration(times[name])}, {ratios[name]:.2f}x" for name in _QUERIES]
        rows.append([str(count), *cells, f"{means[count]:.2f}x"])
    report.table(["Nodes", *_QUERIES, "Geometric mean"], rows)
    for count, target in _TARGETS.items():
        print(
            f"- {count} nodes, modelled: target {target}x {report.verdict(means[count] >= target)}"
        )


def _measure(testbed: Testbed, expected: dict[str, list[Row]]) -> dict[str, float]:
    tables = (table for name in _QUERIES for table in REFERENCE.queries[name].tables)
    runs = range(testbed.options.runs)
    seconds = {}
    with connect(testbed.proxy_with(tables)) as proxy:
        # The model gives each node one core.
        proxy.execute("SET max_parallel_workers_per_gather = 0")
        for name in _QUERIES:
            if answers.difference(
                run_once(proxy, REFERENCE.queries[name].sql).rows, expected[name], 0
            ):
                testbed.fault(f"{name} is wrong on {testbed.options.nodes} nodes")
            uses = [cpu.usage(testbed.cluster, proxy, REFERENCE.queries[name].sql) for _ in runs]
            seconds[name] = min(used.proxy + max(used.nodes.values()) for used in uses)
    return seconds
