"""Apache SpatialBench at scale factor 1, with a stand-in for its zones"""

from bench import strategies
from bench.contest import Contest, Result, summary
from bench.peers.session import PACKAGES
from bench.suites import SPATIALBENCH
from bench.testbed import Testbed
from tools.cluster import Cluster

# Those that join by location.
_JOINS = ("q04", "q06", "q08", "q09", "q10", "q11", "q12")
# Those that have a choice of strategy.
_OF_TWO_TABLES = ("q06", "q08", "q09", "q10")


def run(testbed: Testbed) -> None:
    with Cluster.empty() as cluster:
        testbed = testbed.for_suite(cluster, SPATIALBENCH)
        contest = Contest(testbed, ["PostGIS", "cluster", *PACKAGES])
        contest.run()
        _report_targets(contest)
        pairs = [query for query in testbed.chosen_queries if query.name in _OF_TWO_TABLES]
        if pairs and "cluster" in contest.engines:
            strategies.compare(testbed, pairs)


def _report_targets(contest: Contest) -> None:
    for peer in PACKAGES:
        if contest.compares("cluster", peer) and (
            ratios := contest.speed_ups("cluster", peer, _JOINS)
        ):
            mean, _ = summary(ratios)
            print(
                f"- Mean of {len(ratios)} joins against {peer}: {mean:.2f}x, {contest.verdict(mean > 1)}"
            )
    if contest.compares("cluster", "PostGIS"):
        slower = [name for name, result in contest.results.items() if _is_too_slow(result)]
        verdict = " ".join([contest.verdict(not slower), *slower])
        print(f"- No query more than 20% or 5 ms slower than PostGIS: {verdict}")


def _is_too_slow(result: Result) -> bool:
    ours, theirs = (result.outcomes[engine].seconds for engine in ("cluster", "PostGIS"))
    return not ours or not theirs or ours > max(1.2 * theirs, theirs + 0.005)
