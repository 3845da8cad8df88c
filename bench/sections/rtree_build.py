"""R-trees over the rivers' segments: building on 1 and 4 nodes (modelled), and windows' accesses"""

import math
import random
import re
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from bench import cpu, report
from bench.testbed import SETTINGS, Testbed
from bench.timing import Connection, connect
from tools.cluster import Cluster

_METHODS = ("tgs", "str")
_NODES = 4
_PARTS = 16
_LEAST_RUNS = 5
_TARGET = 3.5
_SHARES = (0.01, 0.02, 0.03, 0.04, 0.05)
_WINDOWS = 200
_PACKED = re.compile(r'node "(.*)" packed its parts in (.*) ms')

_SEGMENTS = "CREATE TABLE segments AS SELECT (ST_DumpSegments(geom)).geom FROM rivers"
_EXTENT = """
SELECT ST_XMin(e), ST_YMin(e), ST_XMax(e), ST_YMax(e)
FROM (SELECT ST_Extent(geom) FROM segments) s(e)"""
_AREAS = "unnest(%s::text[]::geometry[]) area"
_SEARCH = f"SELECT accesses, rows FROM {_AREAS}, geoshard.rtree_accesses(%s, area)"
_SCAN = f"SELECT (SELECT count(*) FROM segments WHERE geom && area) FROM {_AREAS}"
_PREDICTED = "SELECT predicted_accesses FROM geoshard.rtree_statistics(%s, %s)"


@dataclass
class Build:
    """Seconds of CPU time. Nodes copy only after all have packed, so each phase has a slowest."""

    proxy: float
    packing: float
    rest: float
    total: float
    # The critical path of the best single run.
    one_run: float

    @property
    def path(self) -> float:
        return self.proxy + self.packing + self.rest


class Builder:
    """A session on the proxy that times builds."""

    def __init__(self, testbed: Testbed, proxy: Connection) -> None:
        self.cluster, self.runs, self.proxy = testbed.cluster, testbed.options.runs, proxy
        self.packed: dict[str, float] = {}
        proxy.add_notice_handler(lambda notice: self._hear(notice.message_primary or ""))
        # Enough for a tree of one part to be packed at once.
        proxy.execute("SET maintenance_work_mem = '512MB'; SET client_min_messages = debug1")

    def spread(self, table: str, parts: int) -> None:
        self.proxy.execute(f"CREATE TABLE {table} AS TABLE segments")
        distribute = "SELECT geoshard.distribute(%s, fragments => %s, method => 'scanline')"
        self.proxy.execute(distribute, [table, parts])

    def whole(self, table: str, method: str) -> Build:
        return self._fastest(table, method, f"SELECT geoshard.drop_rtree('{table}')")

    def one_part(self, table: str, method: str) -> Build:
        change = f"INSERT INTO {table} VALUES ('SRID=4326;LINESTRING(8 53, 8 53.01)')"
        return self._fastest(table, method, change)

    def _fastest(self, table: str, method: str, change: str) -> Build:
        build = f"SELECT geoshard.build_rtree('{table}', '{method}')"
        self.proxy.execute(build)
        builds = []
        for _ in range(max(self.runs, _LEAST_RUNS)):
            self.proxy.execute(change)
            for node in self.cluster.nodes:
                node.psql("VACUUM; CHECKPOINT")
            self.packed.clear()
            used = cpu.usage(self.cluster, self.proxy, build)
            rest = {name: total - self.packed.get(name, 0) for name, total in used.nodes.items()}
            builds.append((used, dict(self.packed), rest))
        usages, packings, rests = zip(*builds, strict=True)
        return Build(
            min(used.proxy for used in usages),
            _slowest_node(packings),
            _slowest_node(rests),
            min(used.proxy + sum(used.nodes.values()) for used in usages),
            min(used.proxy + max(a.values()) + max(b.values()) for used, a, b in builds),
        )

    def _hear(self, message: str) -> None:
        if found := _PACKED.match(message):
            self.packed[found[1]] = float(found[2]) / 1000


def _slowest_node(runs: Sequence[dict[str, float]]) -> float:
    """By each node's fastest run. The slowest of four in one run would measure the noise."""
    return max(min(each[name] for each in runs) for name in runs[0])


def run(testbed: Testbed) -> None:
    with Cluster.empty() as cluster:
        testbed = testbed.resized(cluster, 1)
        with connect(testbed.proxy_with([])) as proxy:
            print(f"  {proxy.execute(_SEGMENTS).rowcount:,} lines, in {_PARTS} parts", flush=True)
            builder = Builder(testbed, proxy)
            builder.spread("serial", 1)
            builder.spread("on_one_node", _PARTS)
            alone = {method: builder.whole("on_one_node", method) for method in _METHODS}
            proxy.execute("DROP TABLE on_one_node")

            for _ in range(_NODES - 1):
                cluster.register(cluster.start_node(SETTINGS))
            builder.spread("stitched", _PARTS)
            together = {method: builder.whole("stitched", method) for method in _METHODS}
            _report_speed_up(alone, together)
            _report_accesses(testbed, proxy)
            _report_rebuild(together, {m: builder.one_part("stitched", m) for m in _METHODS})


def _report_speed_up(alone: dict[str, Build], together: dict[str, Build]) -> None:
    rows = []
    for method in _METHODS:
        for nodes, build in ((1, alone[method]), (_NODES, together[method])):
            times = (build.proxy, build.packing, build.rest, build.path)
            base = alone[method]
            ratios = (
                base.packing / build.packing,
                base.path / build.path,
                base.one_run / build.one_run,
            )
            rows.append(
                [method, str(nodes), *map(report.duration, times), *(f"{r:.2f}x" for r in ratios)]
            )
    phases = ["Proxy", "Packing", "Copying and commit", "Critical path"]
    report.table(["Method", "Nodes", *phases, "Packing's speed-up", "Speed-up", "In one run"], rows)
    for method in _METHODS:
        verdict = report.verdict(alone[method].path / together[method].path >= _TARGET)
        print(f"- {method} on {_NODES} nodes, modelled: target {_TARGET}x {verdict}")


def _report_rebuild(whole: dict[str, Build], one_part: dict[str, Build]) -> None:
    rows = []
    for method in _METHODS:
        a, b = whole[method], one_part[method]
        rows.append([method, *map(report.duration, (a.path, b.path, a.total, b.total))])
    report.table(
        ["Method", "Path, all parts", "Path, one part", "CPU, all parts", "CPU, one part"], rows
    )


def _windows(proxy: Connection) -> dict[float, list[str]]:
    """For each share of the extent's area, windows of its shape, centred anywhere in it."""
    ((west, south, east, north),) = proxy.execute(_EXTENT).fetchall()
    chance = random.Random(1)

    def window(share: float) -> str:
        x, y = chance.uniform(west, east), chance.uniform(south, north)
        dx, dy = (side * math.sqrt(share) / 2 for side in (east - west, north - south))
        return f"LINESTRING({x - dx} {y - dy}, {x + dx} {y + dy})"

    return {share: [window(share) for _ in range(_WINDOWS)] for share in _SHARES}


def _report_accesses(testbed: Testbed, proxy: Connection) -> None:
    windows = _windows(proxy)
    cells = {share: [f"{share:.0%}"] for share in _SHARES}
    found: dict[float, list[int]] = {}
    trees = [(table, method) for method in _METHODS for table in ("serial", "stitched")]
    for table, method in trees:
        proxy.execute("SELECT geoshard.build_rtree(%s, %s)", [table, method])
        for share, areas in windows.items():
            searches = proxy.execute(_SEARCH, [areas, table]).fetchall()
            rows = [count for _, count in searches]
            if rows != found.setdefault(share, rows):
                testbed.fault(f"the {table} {method} tree finds other rows than the first")
            ((predicted,),) = proxy.execute(_PREDICTED, [table, share]).fetchall()
            cells[share].append(f"{fmean(count for count, _ in searches):,.0f} ({predicted:,.0f})")

    # A scan is slow, so PostGIS checks only the fullest window of each size.
    fullest = [max(zip(found[share], windows[share], strict=True)) for share in _SHARES]
    expected = proxy.execute(_SCAN, [[area for _, area in fullest]]).fetchall()
    if expected != [(count,) for count, _ in fullest]:
        testbed.fault("the trees find other rows than PostGIS")
    print(f"\nMean accesses of {_WINDOWS} windows, measured (and predicted):")
    report.table(["Window", *(f"{method}, {table}" for table, method in trees)], [*cells.values()])
