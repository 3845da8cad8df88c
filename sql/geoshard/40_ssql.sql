-- SSQL; see proxy/ssql/README.md.

CREATE FUNCTION geoshard_internal.cluster_partitions() RETURNS SETOF text
LANGUAGE c AS 'MODULE_PATHNAME', 'geoshard_cluster_partitions';

-- PL/Proxy asks these three about any cluster that is not a foreign server, as the calling role.
DO $do$
BEGIN
    IF to_regprocedure('plproxy.get_cluster_version(text)') IS NOT NULL THEN
        RAISE WARNING 'this database already has its own PL/Proxy configuration functions'
            USING HINT = 'For the cluster "geoshard", have them return modular_mapping = 1 and '
                         'the rows of geoshard_internal.cluster_partitions().';
        RETURN;
    ELSIF to_regnamespace('plproxy') IS NULL THEN
        CREATE SCHEMA plproxy;
        GRANT USAGE ON SCHEMA plproxy TO PUBLIC;
    END IF;

    CREATE FUNCTION plproxy.get_cluster_version(cluster_name text) RETURNS integer
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'geoshard_cluster_version';

    CREATE FUNCTION plproxy.get_cluster_partitions(cluster_name text) RETURNS SETOF text
    LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'geoshard_cluster_partitions';

    CREATE FUNCTION plproxy.get_cluster_config(cluster_name text) RETURNS TABLE (key text, val text)
    LANGUAGE sql AS $$ VALUES ('modular_mapping', '1') $$;
END
$do$;

CREATE FUNCTION geoshard.nodes_for(tbl regclass, area geometry, distance float8 DEFAULT 0)
RETURNS SETOF integer LANGUAGE c ROWS 4 AS 'MODULE_PATHNAME', 'geoshard_nodes_for';
COMMENT ON FUNCTION geoshard.nodes_for(regclass, geometry, float8) IS
    'The PL/Proxy partitions that may hold rows within a distance of an area';

CREATE FUNCTION geoshard.nodes_for(tbl regclass, area geography, distance float8 DEFAULT 0)
RETURNS SETOF integer LANGUAGE c ROWS 4 AS 'MODULE_PATHNAME', 'geoshard_nodes_for';
COMMENT ON FUNCTION geoshard.nodes_for(regclass, geography, float8) IS
    'The PL/Proxy partitions that may hold rows within a distance, in metres, of an area';

-- Settles which of those a literal or a bare NULL means.
CREATE FUNCTION geoshard.nodes_for(tbl regclass, area text DEFAULT NULL, distance float8 DEFAULT 0)
RETURNS SETOF integer ROWS 4
BEGIN ATOMIC
    SELECT geoshard.nodes_for(tbl, area::geometry, distance);
END;

CREATE TABLE geoshard_internal.distributed_function (
    function          regprocedure PRIMARY KEY,
    name              text NOT NULL,  -- with its schema, and quoted
    -- What the nodes have.
    signature         text NOT NULL,
    definition        text NOT NULL,
    search_path       text NOT NULL,
    -- How it is called. Arguments are counted from one.
    shell             regclass,
    area_argument     integer,
    distance_argument integer,
    distinct_on       text[],
    node_query        text NOT NULL,
    -- The label that it gets back. While it is distributed, it is PARALLEL UNSAFE.
    parallel          text NOT NULL
);

CREATE FUNCTION geoshard.distribute_function(
    func        regprocedure,
    tbl         regclass DEFAULT NULL,
    area        text     DEFAULT NULL,
    distance    text     DEFAULT NULL,
    distinct_on text[]   DEFAULT NULL
) RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'geoshard_distribute_function';
COMMENT ON FUNCTION geoshard.distribute_function IS 'Makes a function run on the nodes';

CREATE FUNCTION geoshard.undistribute_function(func regprocedure) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'geoshard_undistribute_function';
COMMENT ON FUNCTION geoshard.undistribute_function IS 'Makes a function run on the proxy again';

CREATE FUNCTION geoshard_internal.run_on(
    partitions integer[], query text, arguments text[], readable_tables integer[], time_zone text
) RETURNS TABLE (key text, result text) LANGUAGE plproxy AS $$
    CLUSTER 'geoshard';
    RUN ON pg_catalog.unnest($1);
    SELECT key, result FROM geoshard_node.run_function($2, $3, $4, $5);
$$;
REVOKE ALL ON FUNCTION geoshard_internal.run_on, geoshard_internal.cluster_partitions FROM PUBLIC;

CREATE VIEW geoshard.functions AS
SELECT function AS function_name, shell AS table_name, area_argument, distance_argument,
       distinct_on, definition
FROM geoshard_internal.distributed_function;
COMMENT ON VIEW geoshard.functions IS 'The distributed functions';
GRANT SELECT ON geoshard.functions TO PUBLIC;

