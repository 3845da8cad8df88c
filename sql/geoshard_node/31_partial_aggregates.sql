-- SQL cannot ask for an aggregate's state. So each built-in or PostGIS aggregate that can be split
-- and has a final function gets a twin, partial_<name>, that returns its state for the proxy to
-- combine. proxy/planner/aggregates.cpp relies on this rule.
DO $$
DECLARE
    original record;
BEGIN
    FOR original IN
        SELECT p.proname, p.pronargs, oidvectortypes(p.proargtypes) AS arguments, a.*
        FROM pg_aggregate a JOIN pg_proc p ON p.oid = a.aggfnoid
        WHERE a.aggkind = 'n' AND a.aggcombinefn <> 0 AND a.aggfinalfn <> 0
          AND (a.aggtranstype <> 'internal'::regtype OR a.aggserialfn <> 0)
          AND NOT EXISTS (SELECT FROM pg_type WHERE oid = ANY (p.proargtypes) AND typtype = 'p')
          AND (p.oid < 10000 OR EXISTS (
              SELECT FROM pg_depend d JOIN pg_extension e ON e.oid = d.refobjid
              WHERE d.classid = 'pg_proc'::regclass AND d.objid = p.oid AND d.deptype = 'e'
                AND e.extname = 'postgis'))
    LOOP
        EXECUTE format(
            'CREATE AGGREGATE geoshard_node.%I(%s) (sfunc = %s, stype = %s, sspace = %s, '
            'combinefunc = %s, parallel = safe%s%s)',
            'partial_' || original.proname, original.arguments, original.aggtransfn,
            original.aggtranstype::regtype, original.aggtransspace, original.aggcombinefn,
            ', initcond = ' || quote_literal(original.agginitval),
            CASE WHEN original.aggserialfn <> 0 THEN
                format(', finalfunc = %1$s, serialfunc = %1$s, deserialfunc = %2$s',
                       original.aggserialfn, original.aggdeserialfn)
            END);
    END LOOP;
END
$$;


CREATE FUNCTION geoshard_node.keep_first(anyelement, anyelement) RETURNS anyelement
    LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'geoshard_node_keep_first';

-- For a column that depends on the grouping keys: a fragment has no primary key to prove that.
CREATE AGGREGATE geoshard_node.any_value(anyelement) (
    sfunc = geoshard_node.keep_first, stype = anyelement,
    combinefunc = geoshard_node.keep_first, parallel = safe);
