"""Measure geoshard against PostGIS and the peers on the same two cores, and check its answers."""

import argparse
import os
import re
import signal
import sys
from pathlib import Path

import psycopg

from bench.contest import ENGINES
from bench.sections import SECTIONS
from bench.suites import REFERENCE, SPATIALBENCH
from bench.testbed import Options, Testbed
from tools.cluster import Cluster, ClusterError, named

_CORES = 2
_CLUSTER_NAME = "bench"


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python3 -m bench", description=__doc__)
    for name, choices in (
        ("sections", list(SECTIONS)),
        ("queries", [*REFERENCE.queries, *SPATIALBENCH.queries]),
        ("engines", list(ENGINES)),
    ):
        summary = f"some of {', '.join(choices)} (default: all)"
        parser.add_argument(
            f"--{name}", nargs="+", choices=choices, default=choices, metavar="NAME", help=summary
        )
    parser.add_argument("--runs", type=positive, default=3, help="timed runs after the warm-up")
    parser.add_argument("--seconds", type=positive, default=5, help="length of a pgbench run")
    parser.add_argument("--nodes", type=positive, default=2, help="number of nodes")
    parser.add_argument("--sample", action="store_true", help="use a small region of the data")
    parser.add_argument("--explain", action="store_true", help="print our plans for the joins")
    parser.add_argument("--keep", action="store_true", help="leave the servers running")
    return parser.parse_args()


def describe_machine() -> str:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    return f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else os.uname().machine}"


def main() -> int:
    arguments = vars(parse_arguments())
    sections, keep = arguments.pop("sections"), arguments.pop("keep")
    options = Options(**arguments)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Servers and clients inherit this.
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:_CORES])
    print(f"{describe_machine()}; load {os.getloadavg()[0]:.1f}; fastest of {options.runs} runs")
    if options.sample:
        print("This is the sample: its figures say nothing about the targets.")

    named.stop(_CLUSTER_NAME)
    testbed = Testbed(Cluster.empty(), options)
    named.remember(_CLUSTER_NAME, testbed.cluster)
    try:
        for name in sections:
            print(f"\n## {SECTIONS[name].__doc__}\n", flush=True)
            try:
                SECTIONS[name].run(testbed)
            except (ClusterError, psycopg.Error) as error:
                testbed.fault(f"{name}: {error}")
        for server in testbed.cluster.servers.values():
            for crash in server.take_crashes():
                testbed.fault(f"{server.name}: {crash}")
    finally:
        if keep:
            print(f"\n{named.describe(testbed.cluster)}")
            print(f"To stop: {sys.executable} -m tools.cluster stop --name {_CLUSTER_NAME}")
        else:
            named.stop(_CLUSTER_NAME)
    print(f"\nFaults: {len(testbed.faults)}" if testbed.faults else "\nNo wrong answer, no error.")
    return 1 if testbed.faults else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except ClusterError as error:
        sys.exit(f"error: {error}")
