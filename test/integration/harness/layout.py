"""Where a table's fragments are, by the catalog and in fact."""

from harness.audit import audit
from harness.database import Database
from tools.cluster import wait_until


def placement(database, table):
    """The node of each fragment."""
    query = "SELECT fragment, node FROM geoshard.global_index WHERE table_name = %s::regclass"
    return dict(database.rows(query, [table]))


def stored_tables(node):
    query = "SELECT relname FROM pg_class WHERE relnamespace = 'geoshard_data'::regnamespace"
    with Database(node) as database:
        return set(database.column(f"{query} AND relkind = 'r'"))


def check_catalog(cluster, database, table):
    """The global index has each fragment's true size and holds its rows, on every node too."""
    audit(cluster, database, table)
    entries = database.rows(
        """SELECT g.node, f.storage, g.rows, g.extent, f.table_id FROM geoshard.global_index g
           JOIN geoshard_internal.distributed_table t ON t.shell = g.table_name
           JOIN geoshard_internal.fragment f USING (table_id, fragment)
           WHERE table_name = %s::regclass ORDER BY 2""",
        [table],
    )
    for node in cluster.nodes:
        with Database(node) as there:
            for storage, rows, extent in [e[1:4] for e in entries if e[0] == node.name]:
                assert there.rows(
                    f"""SELECT count(*), count(*) FILTER (WHERE NOT ST_IsEmpty(geom::geometry)
                          AND NOT coalesce(geom::geometry @ %s::geometry, false))
                        FROM geoshard_data.fragment_{storage} WHERE geoshard_row_id > 0""",
                    [extent],
                ) == [(rows, 0)]
            copy = "SELECT storage FROM geoshard_node.global_index WHERE table_id = %s ORDER BY 1"
            assert there.column(copy, [entries[0][4]]) == [e[1] for e in entries]


def await_tidy(cluster):
    """Wait until the nodes hold no table but those in the global index."""
    with Database(cluster.proxy) as database:
        for node in cluster.nodes:
            query = """SELECT 'fragment_' || storage FROM geoshard_internal.fragment
                       LEFT JOIN geoshard_internal.node USING (node_id)
                       WHERE name = %s OR node_id IS NULL"""
            wait_until(
                lambda n=node, q=query: stored_tables(n) == set(database.column(q, [n.name])),
                f"the removal of spare tables from {node.name}",
            )
        wait_until(lambda: not database.rows("TABLE geoshard_internal.spare_storage"), "no spares")
