-- A node's prepared transaction commits if and only if its row here does. The row goes once the
-- node is known to have finished.
CREATE TABLE geoshard_internal.commit_decision (
    gid text NOT NULL
);

CREATE FUNCTION geoshard_internal.in_doubt_transactions(
    OUT node text, OUT gid text, OUT transaction xid8, OUT prepared timestamptz, OUT outcome text)
    RETURNS SETOF record
    LANGUAGE c AS 'MODULE_PATHNAME', 'geoshard_in_doubt_transactions';
REVOKE ALL ON FUNCTION geoshard_internal.in_doubt_transactions FROM PUBLIC;
GRANT EXECUTE ON FUNCTION geoshard_internal.in_doubt_transactions TO pg_monitor;

CREATE VIEW geoshard.in_doubt_transactions AS
    SELECT node, gid, transaction, prepared, outcome FROM geoshard_internal.in_doubt_transactions();
COMMENT ON VIEW geoshard.in_doubt_transactions IS
    'Transactions that are prepared on a node, and whether each is to commit or to roll back';
GRANT SELECT ON geoshard.in_doubt_transactions TO pg_monitor;

