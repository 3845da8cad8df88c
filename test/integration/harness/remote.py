"""Reads the proxy's plans."""

import re

REMOTE = ("GeoshardScan", "GeoshardJoin")


def remote_nodes(plan):
    return [node for node in plan.walk() if node.get("Custom Plan Provider") in REMOTE]


def only_remote(plan):
    """The plan's one scan or join on the nodes."""
    found = remote_nodes(plan)
    assert len(found) == 1, f"expected one part on the nodes in {plan}"
    return found[0]


def forced(heuristic=6, **others):
    """The settings that demand the R-tree join."""
    return {"geoshard.join_strategy": "rtree", "geoshard.refine_heuristic": heuristic, **others}


def uses_rtree(plan):
    return any(node.get("Join Strategy") == "rtree" for node in remote_nodes(plan))


def log_plans(database, role):
    """For a client whose statements are not known beforehand. It counts from the next login."""
    database.run(f"""ALTER ROLE {role} SET session_preload_libraries = auto_explain;
                     ALTER ROLE {role} SET auto_explain.log_min_duration = 0""")


def fragments_read(log):
    """The numbers of fragments that scans have needed, by the plans in a log."""
    return set(map(int, re.findall(r"fragments=(\d+), skipped=", log)))


def steps(remote):
    return set(remote["On the Nodes"].split(", "))


def placements(remote):
    """By the name under which the query knows each input."""
    return {entry["Input"].split()[-1]: entry["Placement"] for entry in remote["Inputs"]}


def total(remote, counter):
    """Over the nodes, after EXPLAIN ANALYZE."""
    return sum(node[counter] for node in remote["Node Statistics"])
