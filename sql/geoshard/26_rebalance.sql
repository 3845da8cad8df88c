-- Tables on the nodes that are not in the global index, and that maintenance is to drop.
CREATE TABLE geoshard_internal.spare_storage (
    storage    bigint PRIMARY KEY,
    table_id   integer NOT NULL,
    node_id    integer NOT NULL REFERENCES geoshard_internal.node ON DELETE CASCADE,
    -- Snapshots that do not show this transaction still read it. NULL: a move has reserved it.
    retired_by xid8
);

-- Neither maintenance nor the draining of another node gives these fragments.
CREATE TABLE geoshard_internal.drained_node (
    node_id integer PRIMARY KEY REFERENCES geoshard_internal.node ON DELETE CASCADE
);

CREATE FUNCTION geoshard.skew(tbl regclass, measure text DEFAULT 'bytes') RETURNS float8
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'geoshard_skew';
COMMENT ON FUNCTION geoshard.skew IS
    'How far the fullest or emptiest node is from the mean, as a share of the mean';

CREATE FUNCTION geoshard.rebalance_plan(
    tbl regclass, threshold float8 DEFAULT 0.05, measure text DEFAULT 'bytes'
) RETURNS TABLE (
    fragment integer, source text, target text, bytes bigint, split boolean, colocated_bytes bigint
) LANGUAGE c AS 'MODULE_PATHNAME', 'geoshard_rebalance_plan';
COMMENT ON FUNCTION geoshard.rebalance_plan IS 'The moves that rebalance would make';

CREATE PROCEDURE geoshard.rebalance(
    tbl regclass, threshold float8 DEFAULT 0.05, measure text DEFAULT 'bytes'
) LANGUAGE c AS 'MODULE_PATHNAME', 'geoshard_rebalance';
COMMENT ON PROCEDURE geoshard.rebalance IS
    'Moves and splits fragments until the skew is below the threshold';

CREATE PROCEDURE geoshard.move_fragment(tbl regclass, fragment integer, node text)
LANGUAGE c AS 'MODULE_PATHNAME', 'geoshard_move_fragment';
COMMENT ON PROCEDURE geoshard.move_fragment IS
    'Moves a fragment, and those colocated with it, to another node';

CREATE PROCEDURE geoshard.split_fragment(tbl regclass, fragment integer, pieces integer DEFAULT 2)
LANGUAGE c AS 'MODULE_PATHNAME', 'geoshard_split_fragment';
COMMENT ON PROCEDURE geoshard.split_fragment IS 'Cuts a fragment into pieces of equal load';

CREATE PROCEDURE geoshard.drain_node(name text)
LANGUAGE c AS 'MODULE_PATHNAME', 'geoshard_drain_node';
COMMENT ON PROCEDURE geoshard.drain_node IS 'Moves all fragments off a node';

CREATE PROCEDURE geoshard.tighten_extents(tbl regclass)
LANGUAGE c AS 'MODULE_PATHNAME', 'geoshard_tighten_extents';
COMMENT ON PROCEDURE geoshard.tighten_extents IS
    'Shrinks the extents in the global index to the rows that are left';

CREATE VIEW geoshard.rebalance_progress WITH (security_barrier) AS
SELECT p.pid, p.shell AS table_name, p.fields[2]::integer AS fragment, source.name AS source,
       target.name AS target,
       ('{waiting, cutting, copying, catching up, switching}'::text[])[p.fields[1] + 1] AS phase,
       p.fields[5] AS fragments_done, p.fields[6] AS fragments_total,
       p.fields[7] AS bytes_done, p.fields[8] AS bytes_total
FROM geoshard_internal.progress(work => 1) p
JOIN geoshard_internal.distributed_table t USING (shell)
LEFT JOIN geoshard_internal.node source ON source.node_id = p.fields[3]
LEFT JOIN geoshard_internal.node target ON target.node_id = p.fields[4]
WHERE geoshard_internal.may_summarize(t.shell, t.geom_attnum) OR pg_has_role('pg_monitor', 'USAGE');
COMMENT ON VIEW geoshard.rebalance_progress IS 'The moves and splits that are under way';
GRANT SELECT ON geoshard.rebalance_progress TO PUBLIC;
