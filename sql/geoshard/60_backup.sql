-- The diagonal of a key space's domain, as WKT.
CREATE FUNCTION geoshard_internal.key_space_extent(key_space bytea) RETURNS text
LANGUAGE c IMMUTABLE STRICT AS 'MODULE_PATHNAME', 'geoshard_key_space_extent';

-- These four make the script. They run as their caller, who must be able to read the catalog.

CREATE FUNCTION geoshard_internal.node_calls() RETURNS SETOF text STABLE
BEGIN ATOMIC
    SELECT regexp_replace(format('SELECT geoshard.add_node(%L, %L);', n.name, (
               SELECT string_agg(option_name || '=' ||
                                 CASE WHEN option_value ~ '^[-.,/:\w]+$' THEN option_value
                                      ELSE '''' || regexp_replace(option_value, '[''\\]', '\\\&', 'g')
                                           || '''' END, ' ')
               FROM pg_options_to_table(s.srvoptions || m.umoptions)
               WHERE option_name NOT LIKE '%password')), '^|[\r\n]', '\&-- ', 'g')
    FROM geoshard_internal.node n
    JOIN pg_foreign_server s ON s.srvname = 'geoshard node ' || n.name
    JOIN pg_user_mappings m ON m.srvid = s.oid AND m.umuser = 0
    ORDER BY n.node_id;
END;

-- The largest table of a colocated group leads, since the cuts come from its rows.
CREATE FUNCTION geoshard_internal.table_calls() RETURNS SETOF text STABLE
BEGIN ATOMIC
    SELECT CASE WHEN is_replicated THEN format('SELECT geoshard.replicate(%L);', shell)
           ELSE format('SELECT geoshard.distribute(%s);', concat_ws(', ',
               quote_literal(shell),
               'geom_column => ' || quote_literal(a.attname),
               CASE WHEN shell <> first_value(shell) OVER colocated
                    THEN format('colocate_with => %L', first_value(shell) OVER colocated)
                    ELSE concat_ws(', ',
                        'fragments => ' || least(f.fragments, 10000),
                        format('method => %L', CASE WHEN method <> 'function' THEN method ELSE
                               format('%s.%I', p.pronamespace::regnamespace, p.proname) END),
                        CASE WHEN has_extent THEN
                            format('extent => %L', geoshard_internal.key_space_extent(key_space))
                        END) END,
               format('weight => %L, boundary => %L', weight, boundary),
               'fill_factor => ' || fill_factor)) END
    FROM geoshard_internal.distributed_table t
    LEFT JOIN pg_attribute a ON (a.attrelid, a.attnum) = (shell, geom_attnum)
    LEFT JOIN pg_proc p ON p.oid = key_function
    CROSS JOIN LATERAL (SELECT count(*) AS fragments, sum(rows) AS rows
                        FROM geoshard_internal.fragment_size WHERE table_id = t.table_id) f
    WINDOW colocated AS (PARTITION BY colocation ORDER BY f.rows DESC, table_id)
    ORDER BY colocation, f.rows DESC, table_id;
END;

-- A BEGIN ATOMIC body is parsed even if bodies are not checked, so what it calls comes before it.
CREATE FUNCTION geoshard_internal.function_calls() RETURNS SETOF text STABLE
BEGIN ATOMIC
    WITH RECURSIVE caller (function, depth) AS (
        SELECT function::oid, 0 FROM geoshard_internal.distributed_function
        UNION
        SELECT d.objid, depth + 1 FROM caller JOIN pg_depend d ON d.refobjid = function
        WHERE d.classid = 'pg_proc'::regclass AND d.refclassid = d.classid
          AND depth < (SELECT count(*) FROM geoshard_internal.distributed_function)
    )
    SELECT format(E'SELECT set_config(''search_path'', %L, false);\n'
                  'SELECT geoshard.distribute_function(%s);', f.search_path, concat_ws(', ',
               quote_literal(f.function),
               'tbl => ' || quote_literal(t.shell),
               CASE WHEN t.shell IS NOT NULL THEN
                   'area => ' || quote_literal('$' || area_argument) ||
                   coalesce(', distance => ' || quote_literal('$' || distance_argument), '') END,
               'distinct_on => ' || quote_literal(distinct_on)))
    FROM geoshard_internal.distributed_function f
    LEFT JOIN geoshard_internal.distributed_table t USING (shell)
    ORDER BY (SELECT max(depth) FROM caller WHERE function = f.function), signature;
END;

CREATE FUNCTION geoshard.distribution_script() RETURNS SETOF text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM geoshard_internal.require_library();
    RETURN NEXT '-- First add the nodes. These were the addresses, without their passwords:';
    RETURN QUERY SELECT geoshard_internal.node_calls();
    RETURN QUERY SELECT geoshard_internal.table_calls();
    RETURN QUERY SELECT format('SELECT geoshard.build_rtree(%L, %L);', t.shell, r.method)
                 FROM geoshard_internal.rtree r
                 JOIN geoshard_internal.distributed_table t USING (table_id) ORDER BY table_id;
    IF EXISTS (TABLE geoshard_internal.distributed_function) THEN
        RETURN NEXT 'SET check_function_bodies = off;';
        RETURN QUERY SELECT geoshard_internal.function_calls();
        RETURN NEXT 'RESET check_function_bodies;';
        RETURN NEXT 'RESET search_path;';
    END IF;
END
$$;
COMMENT ON FUNCTION geoshard.distribution_script IS
    'The calls that distribute the tables and functions of a restored dump again';

