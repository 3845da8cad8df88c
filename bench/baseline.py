"""PostGIS at its best, which is what every ratio is taken against."""

from psycopg import sql

from bench.reference import Query
from bench.timing import Connection, Row, Timing, connect, warm_runs
from tools.cluster import Server

# A leader and one worker use both cores, and the planner is told that this costs nothing.
BOTH_CORES = """
SET max_parallel_workers_per_gather = 1;
SET parallel_setup_cost = 0;
SET parallel_tuple_cost = 0;
SET min_parallel_table_scan_size = 0;
"""

_GIST_INDEXES = """
SELECT c.relname FROM pg_index i JOIN pg_class c ON c.oid = i.indexrelid
JOIN pg_am a ON a.oid = c.relam WHERE i.indrelid = %s::regclass AND a.amname = 'gist'
"""


def best_plan(server: Server, query: Query, runs: int) -> tuple[Timing, str]:
    """The fastest run under the plans that we know of, and a name for its plan."""
    with connect(server) as connection:
        connection.execute(BOTH_CORES)
        if not query.index_to_hide:
            return warm_runs(connection, query.sql, runs)[0], "its own"
        with connection.transaction(force_rollback=True):
            _drop_gist_indexes(connection, query.index_to_hide)
            helped = warm_runs(connection, query.sql, runs)[0]
        # The planner's own choice can take forty times as long, so it is cut off once it has lost.
        unaided = warm_runs(connection, query.sql, runs, limit=1.5 * helped.seconds)
    if unaided and unaided[0].seconds < helped.seconds:
        return unaided[0], "its own"
    return helped, f"no index on {query.index_to_hide}"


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
