-- The distributed transactions that some snapshot of their proxy may not show yet.
-- node_functions/transaction/commit_log.hpp describes the columns, and relies on their order.
CREATE TABLE geoshard_node.commit_log (
    origin              bigint NOT NULL,
    proxy_xid           bigint NOT NULL,
    node_xid            bigint NOT NULL,
    proxy_xmax_at_begin bigint NOT NULL,
    proxy_next_at_end   bigint NOT NULL,
    has_subtransactions boolean NOT NULL
);
CREATE INDEX commit_log_idx ON geoshard_node.commit_log (origin, proxy_xid);

CREATE FUNCTION geoshard_node.begin_write(gid text, view text) RETURNS void
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'geoshard_begin_write';
COMMENT ON FUNCTION geoshard_node.begin_write IS 'Precedes the writes of each command of the proxy';

CREATE FUNCTION geoshard_node.await_commits(view bytea) RETURNS void
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'geoshard_await_commits';
COMMENT ON FUNCTION geoshard_node.await_commits IS
    'Precedes a query that may name tables which a prepared transaction has created';

CREATE FUNCTION geoshard_node.log_commit(proxy_next_xid bigint) RETURNS void
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'geoshard_log_commit';
COMMENT ON FUNCTION geoshard_node.log_commit IS 'Precedes PREPARE TRANSACTION';

CREATE FUNCTION geoshard_node.trim_commit_log(origin bigint, proxy_horizon bigint) RETURNS boolean
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'geoshard_trim_commit_log';
COMMENT ON FUNCTION geoshard_node.trim_commit_log IS
    'Lets go of what every snapshot of the proxy shows, and tells whether anything remains';

CREATE FUNCTION geoshard_node.is_working(pid integer) RETURNS boolean
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'geoshard_is_working';
COMMENT ON FUNCTION geoshard_node.is_working IS
    'False if the backend is gone, is suspended, or waits for its client';

