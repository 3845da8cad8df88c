"""The operator against the index plan, at the fewest outer rows for which the planner takes it"""

import bisect
import itertools

from bench import answers, baseline, plans, report
from bench.suites import Query
from bench.testbed import Testbed
from bench.timing import Connection, CutOff, connect, warm_runs

# By title: the table whose first rows make `few`, the indexed table, and the condition.
_JOINS = {
    "Points near points": ("cities", "pings", "ST_DWithin(f.geom, t.geom, 0.02)"),
    "Polygons over points": ("zones", "pings", "ST_Contains(f.geom, t.geom)"),
    "Points in polygons": ("cities", "zones", "ST_Intersects(f.geom, t.geom)"),
    "Points near lines": ("cities", "shores", "ST_DWithin(f.geom, t.geom, 0.1)"),
    "Boxes of points and lines": ("cities", "shores", "f.geom && t.geom"),
    "Lines across lines": ("rivers", "borders", "ST_Intersects(f.geom, t.geom)"),
    "Lines in large polygons": ("rivers", "countries", "ST_Intersects(f.geom, t.geom)"),
    "Points near lines, on the globe": (
        "cities",
        "rivers",
        "ST_DWithin(f.geom::geography, t.geom::geography, 10000)",
    ),
}
_SIZES = sorted({round(1.25**power) for power in range(55)})


def run(testbed: Testbed) -> None:
    rows = []
    met = True
    with connect(testbed.standalone) as connection:
        for workers, (title, (source, indexed, on)) in itertools.product((0, 1), _JOINS.items()):
            connection.execute(f"SET max_parallel_workers_per_gather = {workers}")
            sql = f"SELECT count(*), sum(f.id # t.id) FROM few f JOIN {indexed} t ON {on}"
            query = Query(title, sql, [indexed])
            with connection.transaction(force_rollback=True):
                size = _fill_to_threshold(connection, query, source)
                if size is None:
                    rows.append([title, str(workers), "never", "", "", ""])
                    continue
                ours, by_index = _time_both(testbed, connection, query)
            met &= ours <= by_index
            times = map(report.duration, (by_index, ours))
            rows.append([title, str(workers), f"{size:,}", *times, f"{by_index / ours:.2f}x"])
    report.table(["Join", "Workers", "Outer rows", "Index plan", "Operator", "Speed-up"], rows)
    print(f"- The index plan is not faster there: {report.verdict(met)}")


def _fill_to_threshold(connection: Connection, query: Query, source: str) -> int | None:
    """Leaves in `few` the fewest rows that get the operator, and returns how many."""

    def takes_operator(size: int) -> bool:
        # Rows of neighbouring ids lie near each other, which helps the index.
        connection.execute(
            "DROP TABLE IF EXISTS few;"
            f"CREATE TABLE few AS SELECT id, geom FROM {source} ORDER BY id LIMIT {size};"
            "ANALYZE few"
        )
        steps = plans.steps(connection, query.sql, "COSTS off")
        return any(step.get("Custom Plan Provider") == "GeoshardSpatialJoin" for step in steps)

    position = bisect.bisect_left(_SIZES, True, key=takes_operator)
    return _SIZES[position] if position < len(_SIZES) and takes_operator(_SIZES[position]) else None


def _time_both(testbed: Testbed, connection: Connection, query: Query) -> tuple[float, float]:
    """The index plan is cut off once it has lost by far."""
    baseline.prewarm(connection, query)
    by_operator = warm_runs(connection, query.sql, testbed.options.runs)
    connection.execute("SET LOCAL geoshard.enable_spatial_join = off")
    try:
        by_index = warm_runs(
            connection, query.sql, testbed.options.runs, 5 * by_operator.seconds + 1
        )
    except CutOff as cut:
        return by_operator.seconds, cut.seconds
    if difference := answers.difference(by_operator.timings[0].rows, by_index.timings[0].rows, 0):
        testbed.fault(f"{query.name}: {difference}")
    return by_operator.seconds, by_index.seconds
