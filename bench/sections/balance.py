"""Balance of shores: as distributed, and after a fifth node is added"""

import random
import statistics
import time
from collections import Counter
from typing import Any

from bench import report
from bench.testbed import SETTINGS, Testbed
from bench.timing import Connection, connect, run_once
from tools.cluster import Cluster

_MOST_SKEW = 0.001
_PAPERS_SKEW = {3: "0.026%", 5: "0.013%"}
_MOST_MOVED = 0.21
_THRESHOLD = 0.02
_WINDOW_SIDES = (0.05, 0.2, 0.4)  # As shares of the extent's.
_WINDOWS = 30

_VOLUMES = """
SELECT node, sum(bytes)::bigint FROM geoshard.global_index WHERE table_name = %s::regclass
GROUP BY node"""


def run(testbed: Testbed) -> None:
    with Cluster.empty() as cluster:
        with connect(cluster.start_proxy(SETTINGS, testbed.data)) as proxy:
            skews = []
            for nodes in (3, 4, 5):
                while len(cluster.nodes) < nodes:
                    cluster.register(cluster.start_node(SETTINGS))
                for table in ("before", "proximity", "blind") if nodes == 4 else (f"on{nodes}",):
                    skew = _distribute_copy(proxy, table)
                paper = _PAPERS_SKEW.get(nodes, "")
                skews.append([str(nodes), f"{skew:.5%}", paper, report.verdict(skew <= _MOST_SKEW)])
            report.table(["Nodes", "Byte skew", "Paper", "At most 0.1%"], skews)
            _add_fifth_node(proxy)
            _compare_windows(testbed, proxy)
        for server in cluster.servers.values():
            for crash in server.take_crashes():
                testbed.fault(f"{server.name}: {crash}")


def _value(proxy: Connection, sql: str) -> Any:
    return proxy.execute(sql).fetchall()[0][0]


def _volumes(proxy: Connection, table: str) -> Counter[str]:
    return Counter({row[0]: row[1] for row in proxy.execute(_VOLUMES, [table])})


def _distribute_copy(proxy: Connection, table: str) -> float:
    proxy.execute(f"CREATE TABLE {table} AS TABLE shores")
    proxy.execute(f"CREATE INDEX ON {table} USING gist (geom)")
    proxy.execute(f"SELECT geoshard.distribute('{table}', weight => 'bytes')")
    return float(_value(proxy, f"SELECT geoshard.skew('{table}')"))


def _add_fifth_node(proxy: Connection) -> None:
    """Rebalance one copy. In another, each node gives as many fragments: the first that it has."""
    plan = f"geoshard.rebalance_plan('proximity', {_THRESHOLD})"
    counts = f"SELECT source, target, count(*) FROM {plan} WHERE NOT split GROUP BY 1, 2"
    for source, target, count in proxy.execute(counts).fetchall():
        first = """SELECT fragment FROM geoshard.global_index
                   WHERE table_name = 'blind'::regclass AND node = %s ORDER BY 1 LIMIT %s"""
        for (fragment,) in proxy.execute(first, [source, count]).fetchall():
            proxy.execute("CALL geoshard.move_fragment('blind', %s, %s)", [fragment, target])
    proxy.execute(f"CALL geoshard.rebalance('blind', {_THRESHOLD})")

    before = _volumes(proxy, "proximity")
    start = time.perf_counter()
    proxy.execute(f"CALL geoshard.rebalance('proximity', {_THRESHOLD})")
    seconds = time.perf_counter() - start
    after = _volumes(proxy, "proximity")
    moved = (after - before).total() / before.total()
    skew = _value(proxy, "SELECT geoshard.skew('proximity')")
    row = ["4 to 5", f"{skew:.2%}", report.duration(seconds), f"{moved:.1%}"]
    report.table(
        ["Nodes", "Skew after", "Time", "Bytes moved", "At most 21%"],
        [[*row, report.verdict(moved <= _MOST_MOVED)]],
    )


def _compare_windows(testbed: Testbed, proxy: Connection) -> None:
    print("Windows around random rows. With a core for each node, the busiest would set the time.")
    chance = random.Random(1)
    width, height = proxy.execute(
        "SELECT ST_XMax(e) - ST_XMin(e), ST_YMax(e) - ST_YMin(e)"
        " FROM (SELECT ST_Extent(geom) e FROM shores) extent"
    ).fetchall()[0]
    starts = "SELECT ST_XMin(geom), ST_YMin(geom) FROM shores ORDER BY id"
    centres = chance.sample(proxy.execute(starts).fetchall(), _WINDOWS)
    labels = {"before": "before", "proximity": "least proximity", "blind": "ignoring proximity"}
    rows = []
    for side in _WINDOW_SIDES:
        windows = [
            f"geom && ST_Expand(ST_Point({x}, {y}, 4326), {side * width / 2}, {side * height / 2})"
            for x, y in centres
        ]
        query = "SELECT count(*), sum(ST_NPoints(geom)) FROM {} WHERE {}"
        expected = [run_once(proxy, query.format("shores", window)).rows for window in windows]
        for table, label in labels.items():
            queries = [query.format(table, window) for window in windows]
            if [run_once(proxy, sql).rows for sql in queries] != expected:
                testbed.fault(f"a window's answer differs {label}")
            seconds = statistics.mean(run_once(proxy, sql).seconds for sql in queries)
            loads = [_bytes_by_node(proxy, table, window) for window in windows]
            nodes = statistics.mean(sum(size > 0 for size in load) for load in loads)
            busiest = statistics.mean(max(load) / sum(load) for load in loads)
            rows.append(
                [f"{side:.0%}, {label}", report.duration(seconds), f"{nodes:.2f}", f"{busiest:.1%}"]
            )
    report.table(["Side, layout", "Time", "Nodes with rows", "Busiest node's share"], rows)


def _bytes_by_node(proxy: Connection, table: str, window: str) -> list[int]:
    explain = f"EXPLAIN (ANALYZE, VERBOSE, FORMAT JSON) SELECT geom FROM {table} WHERE {window}"
    return [
        node["Bytes"] if node["Rows"] else 0
        for node in _value(proxy, explain)[0]["Plan"]["Node Statistics"]
    ]
