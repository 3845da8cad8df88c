"""Checks what the nodes store of a table against its directory and the global index."""

import json
from collections import Counter

from harness.database import Database

_FRAGMENTS = """
SELECT f.fragment, f.storage, n.name
FROM geoshard_internal.distributed_table t
JOIN geoshard_internal.fragment f USING (table_id)
JOIN geoshard_internal.node n ON n.node_id = f.node_id OR f.node_id IS NULL
WHERE t.shell = %s::regclass"""


def audit(cluster, proxy, table):
    """The server's own check finds nothing, and clones are right. Nothing may be writing."""
    assert proxy.rows("SELECT * FROM geoshard.check_table(%s)", [table]) == []
    boundary = "SELECT boundary FROM geoshard.tables WHERE table_name = %s::regclass"
    if proxy.value(boundary, [table]) == "clone":
        _audit_copies(cluster, proxy, table)


def _stored_rows(cluster, proxy, table):
    """Each row or copy as its fragment, its stored identity and its values."""
    found = []
    fragments = proxy.rows(_FRAGMENTS, [table])
    for name in {name for _, _, name in fragments}:
        query = " UNION ALL ".join(
            f"SELECT {fragment}, geoshard_row_id, (to_jsonb(t) - 'geoshard_row_id')::text"
            f" FROM geoshard_data.fragment_{storage} t"
            for fragment, storage, node in fragments
            if node == name
        )
        with Database(cluster.servers[name]) as node:
            found += node.rows(query)
    return found


def count_copies(cluster, proxy, table):
    return sum(row_id < 0 for _, row_id, _ in _stored_rows(cluster, proxy, table))


def _audit_copies(cluster, proxy, table):
    """Each copy equals its row, and they lie just where distributing anew would put them."""
    stored = _stored_rows(cluster, proxy, table)
    rows = {row_id: values for _, row_id, values in stored if row_id > 0}
    assert all(rows.get(abs(row_id)) == values for _, row_id, values in stored), "a stale copy"

    column, quoted = proxy.rows(
        "SELECT geom_column, quote_ident(geom_column) FROM geoshard.tables"
        " WHERE table_name = %s::regclass",
        [table],
    )[0]
    # Where a row without a geometry lies depends on its identity, which would be another.
    proxy.run(f"CREATE TABLE anew AS SELECT * FROM {table} WHERE {quoted} IS NOT NULL")
    proxy.run("SELECT geoshard.distribute('anew', %s, colocate_with => %s)", [column, table])
    expected = _stored_rows(cluster, proxy, "anew")
    proxy.run("DROP TABLE anew")
    located = [row for row in stored if row[1] < 0 or json.loads(row[2])[column] is not None]
    assert Counter(row[::2] for row in located) == Counter(row[::2] for row in expected)
