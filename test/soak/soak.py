"""Run writers and readers while servers crash and connections break, then check everything."""

import argparse
import contextlib
import os
import random
import re
import signal
import sys
from collections import Counter
from pathlib import Path

from workload import TABLES, WRITERS, Workload, check_invariants, create_tables

from harness import Database, Relay, wait_until
from harness.audit import audit
from harness.bank import await_rest, await_true
from harness.layout import await_tidy
from tools.cluster import Cluster

SETTINGS = {"deadlock_timeout": "50ms", "autovacuum_naptime": "5s", "statement_timeout": "60s"}
# Messages to a node, at which a fault may strike.
MOMENTS = ("BEGIN READ WRITE", "SAVEPOINT", "PREPARE TRANSACTION", "COMMIT PREPARED")
MOMENTS_OF_A_MOVE = ("load_query", "rows_only_in")
COMMITS_BETWEEN_FAULTS = 15
LEAK_ROUND = 300
ALLOWED_GROWTH_KB = 1024


def await_progress(workload):
    commits, reads = len(workload.acknowledged) + COMMITS_BETWEEN_FAULTS, workload.reads

    def has_progressed():
        workload.check()
        return len(workload.acknowledged) >= commits and workload.reads > reads

    wait_until(has_progressed, "the workload to go on")


def strike(cluster, relays, dice, moments):
    """Cause one fault, and return its name."""
    relay = dice.choice(relays)
    fault = dice.choice(["node crash", "node crash", "proxy crash", "cut"])
    trap = None
    if dice.random() < 0.6:
        trap = dice.choice([relay.before, relay.after])(dice.choice(moments))
        trap.wait()
    if fault == "cut":
        (trap or relay).cut()
        return fault
    victim = cluster.proxy if fault == "proxy crash" else relay.server
    victim.kill()
    if trap:
        trap.cut()
    victim.start()
    return fault


def usage(cluster):
    """The private memory in kB and the descriptors of each process of the servers."""
    found = {}
    for server in cluster.servers.values():
        for process in server.processes():
            with contextlib.suppress(OSError, IndexError):
                status = Path(f"/proc/{process.pid}/status").read_text()
                links = [os.readlink(link) for link in Path(f"/proc/{process.pid}/fd").iterdir()]
                # The server keeps a bounded number of its data files open.
                others = [link for link in links if not link.startswith(str(server.data))]
                found[server.name, process] = (
                    int(re.findall(r"RssAnon:\s*(\d+)", status)[0]),
                    len(others),
                )
    return found


def check_for_leaks(cluster, relays, workload, dice):
    """Crashes would hide a leak, so here one session lives through errors and cuts alone."""
    measured = []
    with Database(cluster.proxy) as session:
        for _ in range(3):
            for turn in range(LEAK_ROUND):
                if turn % 30 == 10:
                    dice.choice(relays[1:]).cut()
                step = workload.read if turn % 10 == 0 else workload.write
                workload.attempt(step, session, dice, WRITERS)
            measured.append(usage(cluster))
    _, before, after = measured
    for key in before.keys() & after.keys():
        (old_kb, old_descriptors), (kb, descriptors) = before[key], after[key]
        assert kb <= old_kb + ALLOWED_GROWTH_KB, f"{key} has grown from {old_kb} to {kb} kB"
        # A node's session connects to each peer when it first needs it.
        allowed = len(relays) - 1 if key[0] != "proxy" else 0
        assert descriptors <= old_descriptors + allowed, f"{key} has {descriptors} descriptors"
    return max(after[key][0] - before[key][0] for key in before.keys() & after.keys())


def check_at_rest(cluster, workload):
    await_true(cluster.proxy, "SELECT NOT EXISTS (TABLE geoshard_internal.cover_growth)")
    await_tidy(cluster)
    await_rest(cluster)
    with Database(cluster.proxy) as database:
        check_invariants(database)
        workload.check_outcomes(database)
        for table in TABLES:
            audit(cluster, database, table)
    for server in cluster.servers.values():
        assert not server.take_crashes(), f"{server.name} has crashed by itself"


def soak(cluster, relays, crashes, seed, movers):
    dice = random.Random(seed)
    with Database(cluster.proxy) as database:
        for relay in relays:
            database.run("SELECT geoshard.add_node(%s, %s)", [relay.server.name, relay.conninfo()])
        create_tables(database)

    faults = Counter()
    moments = MOMENTS + MOMENTS_OF_A_MOVE if movers else MOMENTS
    with Workload(cluster.proxy, seed, movers) as workload:
        while faults.total() - faults["cut"] < crashes:
            await_progress(workload)
            faults[strike(cluster, relays, dice, moments)] += 1
            if faults.total() % 10 == 0:
                print(f"{faults.total()} faults, {len(workload.acknowledged)} commits", flush=True)
        await_progress(workload)
    check_at_rest(cluster, workload)
    growth = check_for_leaks(cluster, relays, workload, dice)
    check_at_rest(cluster, workload)
    print(f"Faults: {dict(faults)}\nErrors that clients saw: {dict(workload.errors)}")
    print(f"{len(workload.acknowledged)} commits and {workload.reads} rounds of checks: all hold.")
    if movers:
        assert workload.moves, "no move has finished"
        print(f"{workload.moves} moves, splits and the like finished meanwhile.")
    print(f"No process grew by more than {growth} kB in {LEAK_ROUND} transactions.")


def main():
    parser = argparse.ArgumentParser(prog="make soak", description=__doc__)
    parser.add_argument("--crashes", type=int, default=200, help="of a node or of the proxy")
    parser.add_argument("--seed", type=int, default=1, help="chooses faults and transactions")
    parser.add_argument("--movers", type=int, default=0, help="sessions that move fragments")
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with Cluster.start(3, SETTINGS, register=False) as cluster, contextlib.ExitStack() as stack:
        relays = [stack.enter_context(Relay(node)) for node in cluster.nodes]
        try:
            soak(cluster, relays, arguments.crashes, arguments.seed, arguments.movers)
        except Exception:
            for server in cluster.servers.values():
                print(f"--- {server.name}\n{server.log()[-3000:]}", file=sys.stderr)
            raise


if __name__ == "__main__":
    main()
