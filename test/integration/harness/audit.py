"""Checks what the nodes store of a table against its directory and the global index."""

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
    table_id, directory = proxy.rows(
        "SELECT table_id, directory FROM geoshard_internal.distributed_table"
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
                expected = [row_id for home, row_id in homes if home == fragment]
                assert Counter(stored) == Counter(expected), f"fragment {fragment} on {name}"
                assert rows == len(stored), f"the size of fragment {fragment}"
