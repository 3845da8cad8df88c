CREATE FUNCTION geoshard_internal.join_tasks(
    r regclass, s regclass, distance float8,
    OUT r_fragment integer, OUT s_fragment integer, OUT node text,
    OUT x1 float8, OUT y1 float8, OUT x2 float8, OUT y2 float8, OUT srid integer
) RETURNS SETOF record
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'geoshard_join_tasks';
GRANT EXECUTE ON FUNCTION geoshard_internal.join_tasks TO PUBLIC;

CREATE FUNCTION geoshard.join_tasks(r regclass, s regclass, distance float8 DEFAULT 0)
RETURNS TABLE (r_fragment integer, s_fragment integer, node text, extent geometry) STABLE
BEGIN ATOMIC
    SELECT r_fragment, s_fragment, node, ST_MakeEnvelope(x1, y1, x2, y2, srid)
    FROM geoshard_internal.join_tasks(r, s, coalesce(distance, 0))
    ORDER BY 1, 2;
END;
COMMENT ON FUNCTION geoshard.join_tasks IS
    'The pairs of fragments that a spatial join of two tables must look at, and where';

-- Runs with the caller's rights, and is planned like the join that it spells out.
CREATE FUNCTION geoshard.spatial_join(
    r regclass, s regclass, predicate text DEFAULT NULL, distance float8 DEFAULT NULL
) RETURNS TABLE (r_key text, s_key text)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    known CONSTANT text[] := '{intersects, contains, within, covers, coveredby, touches, crosses,
                               overlaps, equals, dwithin, &&}';
    test text := coalesce(regexp_replace(lower(predicate), '^st_', ''),
                          CASE WHEN distance <> 0 THEN 'dwithin' ELSE 'intersects' END);
    postgis regnamespace := (SELECT extnamespace FROM pg_extension WHERE extname = 'postgis');
    side record;
    keys text[];
    shapes text[];
BEGIN
    IF test <> ALL (known) THEN
        RAISE invalid_parameter_value USING MESSAGE = format('unknown predicate "%s"', predicate),
            HINT = format('Use one of %s.', array_to_string(known, ', '));
    ELSIF test = 'dwithin' AND distance IS NULL OR test <> 'dwithin' AND distance <> 0 THEN
        RAISE invalid_parameter_value USING MESSAGE = 'the predicate and the distance do not fit',
            HINT = 'Give a distance with dwithin, and with no other predicate.';
    END IF;

    FOR side IN
        SELECT given.*, t.geom_column,
               (SELECT format(CASE count(*) WHEN 1 THEN '%s::text' ELSE 'ROW(%s)::text' END,
                              string_agg(format('%s.%I', alias, a.attname), ', ' ORDER BY k.place))
                FROM pg_constraint c, unnest(c.conkey) WITH ORDINALITY k(attnum, place)
                JOIN pg_attribute a USING (attnum)
                WHERE c.conrelid = tbl AND c.contype = 'p' AND a.attrelid = tbl
                HAVING count(*) > 0) AS key
        FROM (VALUES ('r', r), ('s', s)) given(alias, tbl)
        LEFT JOIN geoshard.tables t ON t.table_name = given.tbl
        ORDER BY alias
    LOOP
        IF side.geom_column IS NULL THEN
            RAISE object_not_in_prerequisite_state USING
                MESSAGE = format('table "%s" is not distributed or replicated with a geometry',
                                 side.tbl),
                HINT = 'Call geoshard.distribute, or write the join in SQL.';
        ELSIF side.key IS NULL THEN
            RAISE object_not_in_prerequisite_state USING
                MESSAGE = format('table "%s" has no primary key', side.tbl),
                HINT = 'Add one, or write the join in SQL.';
        END IF;
        keys := keys || side.key;
        shapes := shapes || format('%s.%I', side.alias, side.geom_column);
    END LOOP;

    RETURN QUERY EXECUTE format(
        'SELECT %s, %s FROM %s r JOIN %s s ON %s', keys[1], keys[2], r, s,
        CASE test WHEN '&&' THEN format('%s OPERATOR(%s.&&) %s', shapes[1], postgis, shapes[2])
        ELSE format('%s.st_%s(%s, %s%s)', postgis, test, shapes[1], shapes[2],
                    CASE test WHEN 'dwithin' THEN ', $1' END) END)
    USING distance;
END
$$;
COMMENT ON FUNCTION geoshard.spatial_join IS
    'The primary keys of the rows that a spatial join pairs';

