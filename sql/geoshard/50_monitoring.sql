CREATE FUNCTION geoshard_internal.node_health() RETURNS TABLE (
    node_id integer, is_up boolean, problem text, version text, latency_ms float8,
    connections integer, max_connections integer
) LANGUAGE c ROWS 4 AS 'MODULE_PATHNAME', 'geoshard_node_health';

CREATE VIEW geoshard.node_health AS
SELECT n.name AS node, h.is_up, h.problem, h.version, h.latency_ms, held.fragments, held.bytes,
       h.connections, h.max_connections
FROM geoshard_internal.node_health() h
JOIN geoshard_internal.node n USING (node_id)
CROSS JOIN LATERAL (
    SELECT count(*)::integer AS fragments, coalesce(sum(s.bytes), 0)::bigint AS bytes
    FROM geoshard_internal.fragment f JOIN geoshard_internal.fragment_size s USING (table_id, fragment)
    WHERE f.node_id = n.node_id OR f.node_id IS NULL) held
ORDER BY n.node_id;
COMMENT ON VIEW geoshard.node_health IS 'Asks each node now whether it can serve';

CREATE FUNCTION geoshard_internal.node_statistics() RETURNS TABLE (
    node text, reset_at_us bigint, connections bigint, queries bigint, errors bigint,
    rows_to_node bigint, bytes_to_node bigint, rows_from_node bigint, bytes_from_node bigint,
    rows_from_peers bigint, bytes_from_peers bigint, join_tasks bigint, candidate_pairs bigint,
    matches bigint, elapsed_us bigint, cpu_us bigint
) LANGUAGE c ROWS 4 AS 'MODULE_PATHNAME', 'geoshard_node_statistics';

CREATE VIEW geoshard.node_statistics AS
SELECT node, connections, queries, errors, rows_to_node, bytes_to_node, rows_from_node,
       bytes_from_node, rows_from_peers, bytes_from_peers, join_tasks, candidate_pairs, matches,
       elapsed_us / 1e3::float8 AS elapsed_ms, cpu_us / 1e3::float8 AS cpu_ms,
       to_timestamp(reset_at_us / 1e6::float8) AS stats_reset
FROM geoshard_internal.node_statistics();
COMMENT ON VIEW geoshard.node_statistics IS 'What all sessions have asked of each node';

CREATE FUNCTION geoshard.reset_node_statistics() RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'geoshard_reset_node_statistics';
COMMENT ON FUNCTION geoshard.reset_node_statistics IS 'Sets the counters of node_statistics to zero';

REVOKE ALL ON FUNCTION geoshard_internal.node_health, geoshard_internal.node_statistics,
    geoshard.reset_node_statistics FROM PUBLIC;
GRANT EXECUTE ON FUNCTION geoshard_internal.node_health, geoshard_internal.node_statistics
    TO pg_monitor;
GRANT SELECT ON geoshard.node_health, geoshard.node_statistics TO pg_monitor;

