"""The reference joins, against PostGIS's best plan and the peers"""

from bench.contest import Contest, summary
from bench.peers.session import PACKAGES
from bench.testbed import Testbed

# The geometric mean and the least of an engine's speed-ups over another.
_TARGETS = {
    ("cluster", "PostGIS"): (10, 3),
    ("operator", "PostGIS"): (8, 1),
    **{("cluster", peer): (1, 1) for peer in PACKAGES},
}


def run(testbed: Testbed) -> None:
    contest = Contest(testbed)
    contest.run()
    for (engine, other), (wanted_mean, wanted_least) in _TARGETS.items():
        if contest.compares(engine, other) and (ratios := contest.speed_ups(engine, other)):
            mean, worst = summary(ratios)
            met = contest.verdict(mean >= wanted_mean and ratios[worst] >= wanted_least)
            print(
                f"- {contest.title(engine)} against {other}: mean {mean:.1f}x,"
                f" least {ratios[worst]:.2f}x ({worst});"
                f" targets {wanted_mean}x and {wanted_least}x {met}"
            )
