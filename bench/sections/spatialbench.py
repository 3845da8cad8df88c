"""Apache SpatialBench at scale factor 1, with a stand-in for its zones"""

from bench import report
from bench.contest import Contest, Result, summary
from bench.peers.session import PACKAGES
from bench.suites import SPATIALBENCH
from bench.testbed import Testbed
from tools.cluster import Cluster

# Those that join by location.
_JOINS = ("q04", "q06", "q08", "q09", "q10", "q11", "q12")


def run(testbed: Testbed) -> None:
    with Cluster.empty() as cluster:
        contest = Contest(
            testbed.for_suite(cluster, SPATIALBENCH), ["PostGIS", "cluster", *PACKAGES]
        )
        contest.run()
    for peer in PACKAGES:
        if contest.compares("cluster", peer) and (
            ratios := contest.speed_ups("cluster", peer, _JOINS)
        ):
            mean, _ = summary(ratios)
            print(
                f"- Mean of {len(ratios)} joins against {peer}: {mean:.2f}x, {report.verdict(mean > 1)}"
            )
    if contest.compares("cluster", "PostGIS"):
        slower = [name for name, result in contest.results.items() if _is_too_slow(result)]
        verdict = " ".join([report.verdict(not slower), *slower])
        print(f"- No query more than 20% or 5 ms slower than PostGIS: {verdict}")


def _is_too_slow(result: Result) -> bool:
    ours, theirs = (result.outcomes[engine].seconds for engine in ("cluster", "PostGIS"))
    return not ours or not theirs or ours > max(1.2 * theirs, theirs + 0.005)
