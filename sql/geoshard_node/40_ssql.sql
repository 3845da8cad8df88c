-- This node's side of SSQL; see proxy/ssql/README.md.

-- Distributed functions run as this role. Like any role, it outlives the extension.
DO $$
BEGIN
    IF to_regrole('geoshard_caller') IS NULL THEN
        CREATE ROLE geoshard_caller;
    END IF;
END
$$;

-- Each table has a view, under the table's own name, of the rows that this node holds.
CREATE TABLE geoshard_node.table_view (
    table_id    integer PRIMARY KEY,
    schema_name text NOT NULL,
    view_name   text NOT NULL,
    query       text NOT NULL
);

CREATE TABLE geoshard_node.distributed_function (
    signature   text PRIMARY KEY,
    definition  text NOT NULL,
    search_path text NOT NULL
);

CREATE FUNCTION geoshard_node.has_schema(name text) RETURNS boolean STABLE
RETURN EXISTS (SELECT FROM pg_namespace
               WHERE nspname = name AND has_schema_privilege(oid, 'USAGE')
                 AND has_schema_privilege(oid, 'CREATE')
                 AND has_schema_privilege('geoshard_caller', oid, 'USAGE'));

CREATE FUNCTION geoshard_node.claim_schema(name text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF name ~ '^(pg_.*|information_schema|geoshard_node|geoshard_data)$' THEN
        RAISE feature_not_supported USING
            MESSAGE = format('schema "%s" is reserved on the nodes', name),
            HINT = 'Move the table or function to another schema.';
    ELSIF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = name) THEN
        EXECUTE format('CREATE SCHEMA %I AUTHORIZATION SESSION_USER', name);
        EXECUTE format('COMMENT ON SCHEMA %I IS %L', name, 'Created by geoshard');
    END IF;
    IF NOT geoshard_node.has_schema(name) OR
       NOT has_schema_privilege(session_user, name, 'CREATE') THEN
        EXECUTE format('GRANT USAGE ON SCHEMA %I TO SESSION_USER, geoshard_caller', name);
        EXECUTE format('GRANT CREATE ON SCHEMA %I TO SESSION_USER', name);
    END IF;
END
$$;

-- Drops a schema if claim_schema created it and it is empty.
CREATE FUNCTION geoshard_node.release_schema(name text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF obj_description(to_regnamespace(quote_ident(name)), 'pg_namespace') = 'Created by geoshard'
    THEN
        EXECUTE format('DROP SCHEMA %I', name);
    END IF;
EXCEPTION WHEN dependent_objects_still_exist THEN
    NULL;
END
$$;

-- Unlike to_regprocedure, this tolerates a missing argument type.
CREATE FUNCTION geoshard_node.find_function(signature text) RETURNS regprocedure
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN to_regprocedure(signature);
EXCEPTION WHEN undefined_object OR invalid_schema_name THEN
    RETURN NULL;
END
$$;

CREATE FUNCTION geoshard_node.create_function(f geoshard_node.distributed_function) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    adjustment text := format('ALTER FUNCTION %s SECURITY INVOKER SET search_path FROM CURRENT',
                              f.signature);
    permission text := format('GRANT EXECUTE ON FUNCTION %s TO geoshard_caller', f.signature);
BEGIN
    PERFORM set_config('search_path', f.search_path, true);
    EXECUTE f.definition;
    EXECUTE adjustment;
    EXECUTE permission;
    SET LOCAL search_path = pg_catalog, pg_temp;
END
$$;

-- Creates the functions that are missing, as far as what they need is there.
CREATE FUNCTION geoshard_node.restore_functions() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET check_function_bodies = off AS $$
DECLARE
    f geoshard_node.distributed_function;
    progressed boolean := true;
BEGIN
    WHILE progressed LOOP
        progressed := false;
        FOR f IN SELECT * FROM geoshard_node.distributed_function
                 WHERE geoshard_node.find_function(signature) IS NULL LOOP
            BEGIN
                PERFORM geoshard_node.create_function(f);
                progressed := true;
            EXCEPTION WHEN syntax_error_or_access_rule_violation OR invalid_schema_name THEN
                NULL;
            END;
        END LOOP;
    END LOOP;
END
$$;

CREATE FUNCTION geoshard_node.drop_function(dropped text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    DELETE FROM geoshard_node.distributed_function WHERE signature = dropped;
    IF geoshard_node.find_function(dropped) IS NOT NULL THEN
        EXECUTE format('DROP FUNCTION %s CASCADE', dropped);
    END IF;
END
$$;

CREATE FUNCTION geoshard_node.view_of(tbl integer) RETURNS regclass STABLE
RETURN (SELECT to_regclass(format('%I.%I', schema_name, view_name))
        FROM geoshard_node.table_view WHERE table_id = tbl);

-- Distributed functions that depend on the view go quietly, since refresh_view brings them back.
CREATE FUNCTION geoshard_node.drop_view(tbl integer) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    dropped regclass := geoshard_node.view_of(tbl);
    dependents text;
BEGIN
    DELETE FROM geoshard_node.table_view WHERE table_id = tbl;
    SELECT string_agg(DISTINCT f.signature, ', ') INTO dependents
    FROM pg_type t
    JOIN pg_depend d ON d.refobjid IN (t.typrelid, t.oid, t.typarray)
    JOIN geoshard_node.distributed_function f ON geoshard_node.find_function(f.signature) = d.objid
    WHERE t.typrelid = dropped AND d.classid = 'pg_proc'::regclass;
    IF dependents IS NOT NULL THEN
        EXECUTE format('DROP FUNCTION %s CASCADE', dependents);
    END IF;
    IF dropped IS NOT NULL THEN
        EXECUTE format('DROP VIEW %s CASCADE', dropped);
    END IF;
END
$$;

-- Makes a table's view show the fragments that this node's copy of the global index gives it.
-- `columns` is a select list, and `nulls` one of NULLs with the same names and types.
-- `condition`, unless it is NULL, picks the rows.
CREATE FUNCTION geoshard_node.refresh_view(
    tbl integer, new_schema text, new_name text, columns text, nulls text, condition text
) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    target text := format('%I.%I', new_schema, new_name);
    existing regclass := geoshard_node.view_of(tbl);
    known geoshard_node.table_view;
    new_query text;
    grantee text;
BEGIN
    -- The empty branch keeps the view from being updatable, and makes it go with the extension.
    -- The parentheses keep the parser's recursion shallow.
    SELECT concat(format('SELECT %s FROM geoshard_node.member WHERE false', nulls),
                  string_agg(format(' UNION ALL (%s)', branches), '' ORDER BY hundred))
    INTO new_query
    FROM (SELECT fragment / 100 AS hundred,
                 string_agg(format('SELECT %s FROM geoshard_data.fragment_%s%s',
                                   columns, storage, ' WHERE ' || condition),
                            ' UNION ALL ' ORDER BY fragment) AS branches
          FROM geoshard_node.global_index
          WHERE table_id = tbl AND (node_id IS NULL OR
                                    node_id = (SELECT node_id FROM geoshard_node.member WHERE is_self))
          GROUP BY 1) groups;

    SELECT * INTO known FROM geoshard_node.table_view WHERE table_id = tbl;
    IF to_regclass(target) IS NOT NULL AND to_regclass(target) IS DISTINCT FROM existing THEN
        RAISE duplicate_table USING
            MESSAGE = format('relation %s already exists on a node', target),
            HINT = 'On a node, that name is to mean its part of the table. Rename or drop the '
                   'relation there.';
    ELSIF existing = to_regclass(target) AND known.query = new_query THEN
        RETURN;
    END IF;

    IF existing IS NOT NULL AND known.schema_name <> new_schema THEN
        EXECUTE format('ALTER VIEW %s SET SCHEMA %I', existing, new_schema);
    END IF;
    IF existing IS NOT NULL AND known.view_name <> new_name THEN
        EXECUTE format('ALTER VIEW %s RENAME TO %I', existing, new_name);
    END IF;
    EXECUTE format('CREATE OR REPLACE VIEW %s AS %s', target, new_query);
    -- Default privileges must not open it to the node's own users.
    FOR grantee IN SELECT DISTINCT coalesce(nullif(a.grantee, 0)::regrole::text, 'PUBLIC')
                   FROM pg_class c, aclexplode(c.relacl) a
                   WHERE c.oid = target::regclass AND a.grantee <> c.relowner AND existing IS NULL
    LOOP
        EXECUTE format('REVOKE ALL ON %s FROM %s', target, grantee);
    END LOOP;
    EXECUTE format('GRANT SELECT ON %s TO geoshard_caller', target);

    DELETE FROM geoshard_node.table_view WHERE table_id = tbl;
    INSERT INTO geoshard_node.table_view VALUES (tbl, new_schema, new_name, new_query);
    PERFORM geoshard_node.restore_functions();
END
$$;

-- Runs a query of two text columns as geoshard_caller, who may not read the `hidden` views.
CREATE FUNCTION geoshard_node.run_confined(query text, arguments text[], hidden text)
RETURNS TABLE (key text, result text)
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'geoshard_run_confined';

-- What PL/Proxy calls for a distributed function.
CREATE FUNCTION geoshard_node.run_function(
    query text, arguments text[], readable_tables integer[], time_zone text
) RETURNS TABLE (key text, result text) STRICT
BEGIN ATOMIC
    SELECT set_config('TimeZone', time_zone, true);
    SELECT * FROM geoshard_node.run_confined(query, arguments, (
        SELECT concat(string_agg(geoshard_node.view_of(table_id)::oid::text, ' '))
        FROM geoshard_node.table_view WHERE table_id <> ALL (readable_tables)));
END;

