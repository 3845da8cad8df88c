CREATE FUNCTION geoshard.distribute(
    tbl           regclass,
    geom_column   name     DEFAULT NULL,
    fragments     integer  DEFAULT NULL,
    weight        text     DEFAULT NULL,
    method        text     DEFAULT NULL,
    boundary      text     DEFAULT NULL,
    colocate_with regclass DEFAULT NULL,
    extent        geometry DEFAULT NULL,
    fill_factor   integer  DEFAULT NULL
) RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'geoshard_distribute';
COMMENT ON FUNCTION geoshard.distribute IS 'Spreads the rows of a table over the nodes';

CREATE FUNCTION geoshard.replicate(tbl regclass) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'geoshard_replicate';
COMMENT ON FUNCTION geoshard.replicate IS 'Moves a table to the nodes, a full copy to each';

CREATE FUNCTION geoshard.undistribute(tbl regclass) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'geoshard_undistribute';
COMMENT ON FUNCTION geoshard.undistribute IS 'Brings the rows of a table back to the proxy';

CREATE FUNCTION geoshard.advise_fragments(
    tbl regclass, query_ms float8[], query_pages float8[], frequency float8[],
    startup_ms float8 DEFAULT 1,
    OUT parallelism integer, OUT fragments integer, OUT fragment_bytes float8
) LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'geoshard_advise_fragments';
COMMENT ON FUNCTION geoshard.advise_fragments IS
    'The best number of nodes and of fragments for a workload';

-- The guards of a shell.
CREATE FUNCTION geoshard_internal.refuse_write() RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'geoshard_refuse_write';

CREATE FUNCTION geoshard_internal.require_library() RETURNS boolean
LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'geoshard_require_library';

CREATE FUNCTION geoshard_internal.follow_truncate() RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'geoshard_follow_truncate';

CREATE FUNCTION geoshard_internal.follow_drops() RETURNS event_trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'geoshard_follow_drops';

CREATE EVENT TRIGGER geoshard_follow_drops ON sql_drop
EXECUTE FUNCTION geoshard_internal.follow_drops();
ALTER EVENT TRIGGER geoshard_follow_drops ENABLE ALWAYS;

CREATE FUNCTION geoshard_internal.cover_extent(
    covers bytea[], OUT x1 float8, OUT y1 float8, OUT x2 float8, OUT y2 float8, OUT srid integer
) LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'geoshard_cover_extent';

-- Whether the user could work out a table's extents and sizes by reading it.
CREATE FUNCTION geoshard_internal.may_summarize(shell regclass, geom_attnum smallint)
RETURNS boolean STABLE
RETURN (has_table_privilege(shell, 'SELECT') OR has_column_privilege(shell, geom_attnum, 'SELECT'))
       AND NOT row_security_active(shell);

GRANT EXECUTE ON FUNCTION geoshard_internal.require_library, geoshard_internal.cover_extent,
    geoshard_internal.may_summarize TO PUBLIC;

CREATE VIEW geoshard.tables WITH (security_barrier) AS
SELECT t.shell AS table_name,
       CASE WHEN t.is_replicated THEN 'replicated' ELSE 'distributed' END AS kind,
       a.attname AS geom_column,
       CASE WHEN NOT t.is_replicated THEN coalesce(t.key_function::regproc::text, t.method) END
           AS method,
       CASE WHEN NOT t.is_replicated THEN t.weight END AS weight,
       CASE WHEN NOT t.is_replicated THEN t.boundary END AS boundary,
       CASE WHEN NOT t.is_replicated THEN t.colocation END AS colocation,
       f.fragments,
       CASE WHEN geoshard_internal.may_summarize(t.shell, t.geom_attnum) THEN f.rows END AS rows,
       CASE WHEN geoshard_internal.may_summarize(t.shell, t.geom_attnum) THEN f.bytes END AS bytes
FROM geoshard_internal.distributed_table t
LEFT JOIN pg_attribute a ON a.attrelid = t.shell AND a.attnum = t.geom_attnum
CROSS JOIN LATERAL (
    SELECT count(*)::integer AS fragments, sum(rows)::bigint AS rows, sum(bytes)::bigint AS bytes
    FROM geoshard_internal.fragment_size WHERE table_id = t.table_id) f;
COMMENT ON VIEW geoshard.tables IS 'The distributed and replicated tables';

CREATE VIEW geoshard.global_index WITH (security_barrier) AS
SELECT t.shell AS table_name, f.fragment, n.name AS node,
       ST_MakeEnvelope(e.x1, e.y1, e.x2, e.y2, e.srid)::geoshard_internal.unlisted_geometry AS extent,
       s.rows, s.bytes, f.load
FROM geoshard_internal.distributed_table t
JOIN geoshard_internal.fragment f USING (table_id)
JOIN geoshard_internal.fragment_size s USING (table_id, fragment)
JOIN geoshard_internal.node n ON n.node_id = f.node_id OR f.node_id IS NULL
CROSS JOIN LATERAL geoshard_internal.cover_extent(f.cover || ARRAY(
    SELECT g.cover FROM geoshard_internal.cover_growth g
    WHERE g.table_id = f.table_id AND g.fragment = f.fragment)) e
WHERE geoshard_internal.may_summarize(t.shell, t.geom_attnum);
COMMENT ON VIEW geoshard.global_index IS 'Where each fragment is, and what it holds';

CREATE FUNCTION geoshard_internal.cover_boxes(cover bytea)
RETURNS TABLE (x1 float8, y1 float8, x2 float8, y2 float8, srid integer)
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE ROWS 64 AS 'MODULE_PATHNAME', 'geoshard_cover_boxes';

CREATE VIEW geoshard.fragment_boxes WITH (security_barrier) AS
SELECT t.shell AS table_name, c.fragment,
       ST_MakeEnvelope(b.x1, b.y1, b.x2, b.y2, b.srid)::geoshard_internal.unlisted_geometry AS box
FROM geoshard_internal.distributed_table t
JOIN (SELECT table_id, fragment, cover FROM geoshard_internal.fragment
      UNION ALL TABLE geoshard_internal.cover_growth) c USING (table_id)
CROSS JOIN LATERAL geoshard_internal.cover_boxes(c.cover) b
WHERE geoshard_internal.may_summarize(t.shell, t.geom_attnum);
COMMENT ON VIEW geoshard.fragment_boxes IS 'The boxes in which the rows of each fragment lie';

CREATE FUNCTION geoshard.fragment_of(tbl regclass, row_ctid tid) RETURNS integer
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'geoshard_fragment_of';
COMMENT ON FUNCTION geoshard.fragment_of IS 'The fragment that holds a row';

-- work is a ProgressSlot::Work.
CREATE FUNCTION geoshard_internal.progress(work integer)
RETURNS TABLE (pid integer, shell regclass, fields bigint[])
LANGUAGE c STRICT ROWS 1 AS 'MODULE_PATHNAME', 'geoshard_progress';

CREATE VIEW geoshard.distribute_progress WITH (security_barrier) AS
SELECT pid, shell AS table_name,
       ('{scanning, placing, sending, indexing}'::text[])[fields[1] + 1] AS phase,
       CASE WHEN fields[3] > 0 THEN fields[2] END AS rows_done, nullif(fields[3], 0) AS rows_total
FROM geoshard_internal.progress(work => 2)
WHERE geoshard_internal.may_summarize(shell, NULL) OR pg_has_role('pg_monitor', 'USAGE');
COMMENT ON VIEW geoshard.distribute_progress IS 'The tables that are on their way to the nodes';

GRANT EXECUTE ON FUNCTION geoshard_internal.cover_boxes, geoshard_internal.progress TO PUBLIC;
GRANT SELECT ON geoshard.tables, geoshard.global_index, geoshard.fragment_boxes,
    geoshard.distribute_progress TO PUBLIC;

