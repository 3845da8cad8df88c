"""Times joins by fragments, by R-trees, and by whichever `auto` chooses."""

import contextlib
import math
from collections.abc import Iterator, Sequence

from bench import answers, plans, report
from bench.suites import Query
from bench.testbed import Testbed
from bench.timing import Connection, Row, connect, run_once

_MOST_REGRET = 0.15


@contextlib.contextmanager
def with_trees(testbed: Testbed, queries: Sequence[Query]) -> Iterator[Connection]:
    """A session on the proxy, during which the queries' tables have R-trees."""
    tables = sorted({table for query in queries for table in query.tables})
    with connect(testbed.proxy_with(tables)) as proxy:
        for table in tables:
            proxy.execute("SELECT geoshard.build_rtree(%s)", [table])
        yield proxy
        for table in tables:
            proxy.execute("SELECT geoshard.drop_rtree(%s)", [table])


def choose(proxy: Connection, strategy: str, heuristic: int | None = None) -> None:
    proxy.execute(f"SET geoshard.join_strategy = {strategy}")
    proxy.execute(
        f"SET geoshard.refine_heuristic = {'DEFAULT' if heuristic is None else heuristic}"
    )


def checked_time(testbed: Testbed, proxy: Connection, query: Query, expected: list[Row]) -> float:
    timing = run_once(proxy, query.sql)
    if difference := answers.difference(timing.rows, expected, answers.OUR_TOLERANCE):
        testbed.fault(f"{query.name}: {difference}")
    return timing.seconds


def explained(proxy: Connection, query: Query, analyze: bool) -> plans.Plan:
    steps = plans.steps(proxy, query.sql, f"ANALYZE {analyze}")
    return next(step for step in steps if "Join Strategy" in step)


def compare(testbed: Testbed, queries: Sequence[Query]) -> None:
    rows = []
    regrets = []
    with with_trees(testbed, queries) as proxy:
        for query in queries:
            best = _take_turns(testbed, proxy, query)
            choose(proxy, "auto")
            join = explained(proxy, query, analyze=False)
            if testbed.options.explain:
                print(query.name, {key: value for key, value in join.items() if "Estimate" in key})
            regrets.append(best["auto"] / min(best["fragments"], best["rtree"]) - 1)
            times = map(report.duration, best.values())
            rows.append([query.name, *times, join["Join Strategy"], f"{regrets[-1]:+.0%}"])
    header = ["Fragments", "R-tree", "Auto", "Its choice", "Over the better"]
    report.table([f"{testbed.options.nodes} nodes", *header], rows)
    met = report.verdict(max(regrets) <= _MOST_REGRET)
    print(f"- Auto within {_MOST_REGRET:.0%} of the better: {met}")


def _take_turns(testbed: Testbed, proxy: Connection, query: Query) -> dict[str, float]:
    """So that drift affects all alike. Short queries get more turns, and a slow loser only one."""
    expected = testbed.expected(query)
    best = dict.fromkeys(("fragments", "rtree", "auto"), math.inf)
    turns = 0
    while turns <= testbed.options.runs or turns * sum(best.values()) < testbed.options.seconds:
        for strategy, seconds in best.items():
            if turns == 0 or seconds < 2 * min(best.values()) + 3:
                choose(proxy, strategy)
                best[strategy] = min(seconds, checked_time(testbed, proxy, query, expected))
        turns += 1
    return best
