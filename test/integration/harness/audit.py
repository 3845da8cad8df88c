"""Checks what the nodes store of a table against its directory and the global index."""

import json
from collections import Counter

from harness.database import Database

_FRAGMENTS = """
SELECT f.fragment, f.storage, n.name, s.rows
FROM geoshard_internal.distributed_table t
JOIN geoshard_internal.fragment f USING (table_id)
JOIN geoshard_internal.fragment_size s USING (table_id, fragment)
JOIN geoshard_internal.node n ON n.node_id = f.node_id OR f.node_id IS NULL
WHERE t.shell = %s::regclass"""
_HOMES = """
SELECT (SELECT fragment FROM geoshard_internal.fragment f
        WHERE f.table_id = {id} AND (start_key, start_row_id) <= (d.key, d.row_id)
        ORDER BY start_key DESC, start_row_id DESC LIMIT 1), row_id
FROM {directory} d"""


def audit(cluster, proxy, table):
    """Each row lies where the directory says, once, and is counted. Nothing may be writing."""
    table_id, directory, boundary = proxy.rows(
        "SELECT table_id, directory, boundary FROM geoshard_internal.distributed_table"
        " WHERE shell = %s::regclass",
        [table],
    )[0]
    homes = proxy.rows(_HOMES.format(id=table_id, directory=directory))
    fragments = proxy.rows(_FRAGMENTS, [table])
    for name in {name for _, _, name, _ in fragments}:
        with Database(cluster.servers[name]) as node:
            for fragment, storage, _, rows in (f for f in fragments if f[2] == name):
                stored = node.column(
                    f"SELECT geoshard_row_id FROM geoshard_data.fragment_{storage}"
                )
                if boundary == "clone":
                    stored = [row_id for row_id in stored if row_id > 0]
                expected = [row_id for home, row_id in homes if home == fragment]
                assert Counter(stored) == Counter(expected), f"fragment {fragment} on {name}"
                assert rows == len(stored), f"the size of fragment {fragment}"
    if boundary == "clone":
        _audit_copies(cluster, proxy, table)


def _stored_rows(cluster, proxy, table):
    """Each row or copy as its fragment, its stored identity and its values."""
    found = []
    fragments = proxy.rows(_FRAGMENTS, [table])
    for name in {name for _, _, name, _ in fragments}:
        query = " UNION ALL ".join(
            f"SELECT {fragment}, geoshard_row_id, (to_jsonb(t) - 'geoshard_row_id')::text"
            f" FROM geoshard_data.fragment_{storage} t"
            for fragment, storage, node, _ in fragments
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
