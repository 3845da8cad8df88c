"""What EXPLAIN says of a query."""

from collections.abc import Iterator
from typing import Any

from bench.timing import Connection

Plan = dict[str, Any]


def steps(connection: Connection, sql: str, options: str = "ANALYZE") -> list[Plan]:
    """Every node of the plan, from the top down."""
    [(plans,)] = connection.execute(f"EXPLAIN (FORMAT JSON, {options}) {sql}").fetchall()
    return list(_walk(plans[0]["Plan"]))


def _walk(plan: Plan) -> Iterator[Plan]:
    yield plan
    for child in plan.get("Plans", []):
        yield from _walk(child)


def bytes_moved(connection: Connection, sql: str) -> int:
    """Between the nodes, and to and from the proxy."""
    total = 0
    for step in steps(connection, sql, "ANALYZE, TIMING off"):
        nodes = step.get("Node Statistics", [])
        total += step.get("Bytes Shipped", 0)
        total += sum(node["Bytes"] + node.get("Bytes Fetched", 0) for node in nodes)
    return total


def show(connection: Connection, sql: str) -> None:
    print("\n".join(line for (line,) in connection.execute(f"EXPLAIN ANALYZE {sql}")), flush=True)
