"""PostGIS at its best, which is what every ratio is taken against."""

import contextlib

from psycopg import sql

from bench.suites import Query
from bench.timing import Connection, CutOff, Row, Runs, connect, warm_runs
from tools.cluster import Server

# A leader and one worker use both cores, and the planner is told that this costs nothing.
BOTH_CORES = """
SET max_parallel_workers_per_gather = 1;
SET parallel_setup_cost = 0;
SET parallel_tuple_cost = 0;
SET min_parallel_table_scan_size = 0;
"""

# In seconds.
_WORKER_PAYS = 1

_GIST_INDEXES = """
SELECT c.relname FROM pg_index i JOIN pg_class c ON c.oid = i.indexrelid
JOIN pg_am a ON a.oid = c.relam WHERE i.indrelid = %s::regclass AND a.amname = 'gist'
"""

_PREWARM = """
WITH heaps AS (SELECT unnest(ARRAY[oid, reltoastrelid]) AS oid FROM pg_class WHERE relname = ANY (%s))
SELECT pg_prewarm(oid) FROM (
  TABLE heaps UNION SELECT indexrelid FROM pg_index WHERE indrelid IN (TABLE heaps)) s
WHERE oid <> 0"""


def prewarm(connection: Connection, query: Query) -> None:
    """A scan does not bring a large table into shared buffers."""
    connection.execute("CREATE EXTENSION IF NOT EXISTS pg_prewarm")
    connection.execute(_PREWARM, [query.tables])


def best_plan(server: Server, query: Query, runs: int, limit: float) -> tuple[Runs, str]:
    """The runs under the fastest plan that we know of, and a name for that plan."""
    with connect(server) as connection:
        connection.execute(BOTH_CORES)
        prewarm(connection, query)
        if not query.index_to_hide:
            return best_runs(connection, query, runs, limit, server), "its own"
        with connection.transaction(force_rollback=True):
            _drop_gist_indexes(connection, query.index_to_hide)
            helped = best_runs(connection, query, runs, limit, server)
        # The planner's own choice can take forty times as long, so it is cut off once it has lost.
        with contextlib.suppress(CutOff):
            unaided = best_runs(connection, query, runs, 1.2 * helped.seconds + 0.1, server)
            if unaided.seconds < helped.seconds:
                return unaided, "its own"
    return helped, f"no index on {query.index_to_hide}"


def best_runs(
    connection: Connection, query: Query, runs: int, limit: float, server: Server
) -> Runs:
    """With a parallel worker or, if starting one takes longer than it saves, without."""
    parallel = warm_runs(connection, query.sql, runs, limit, [server])
    if parallel.seconds > _WORKER_PAYS:
        return parallel
    with contextlib.suppress(CutOff), connection.transaction(force_rollback=True):
        connection.execute("SET LOCAL max_parallel_workers_per_gather = 0")
        serial = warm_runs(connection, query.sql, runs, 3 * _WORKER_PAYS, [server])
        return min(parallel, serial, key=lambda each: each.seconds)
    return parallel


def answer(server: Server, query: Query) -> list[Row]:
    """PostGIS's rows, from one run of the plan that is likely to be the fastest."""
    with connect(server) as connection, connection.transaction(force_rollback=True):
        connection.execute(BOTH_CORES)
        if query.index_to_hide:
            _drop_gist_indexes(connection, query.index_to_hide)
        return connection.execute(query.sql).fetchall()


def _drop_gist_indexes(connection: Connection, table: str) -> None:
    for (index,) in connection.execute(_GIST_INDEXES, [table]).fetchall():
        connection.execute(sql.SQL("DROP INDEX {}").format(sql.Identifier(index)))
