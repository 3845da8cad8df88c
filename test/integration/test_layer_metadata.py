"""What clients ask PostGIS and the catalog about a table, whose shell has no rows."""

from harness.layers import ROWS, only

EXTENT = "SELECT ST_EstimatedExtent('parcels', 'geom')"
SQUARE = "ST_Multi(ST_MakeEnvelope({0}, {0}, {0} + 1, {0} + 1, 4326))"


@only("odd", "geography")
def test_only_the_users_columns_are_listed(proxy_pair, layer):
    proxy_pair.run(layer.sql("ALTER TABLE {table} ADD UNIQUE ({column})"))
    listed = proxy_pair.check("""
        SELECT f_table_schema, f_table_name, f_geometry_column, srid FROM geometry_columns UNION ALL
        SELECT f_table_schema, f_table_name, f_geography_column, srid FROM geography_columns""")
    assert listed == [(layer.schema, layer.name, layer.column, 4326)]
    twin = layer.sql("INSERT INTO {table} ({column}) SELECT {column} FROM {table} WHERE {key} = 1")
    assert proxy_pair.check_error(twin) == "23505"


@only("odd", "geography", "replicated")
def test_estimated_extent_in_each_form(proxy_pair, layer):
    proxy_pair.run("""
        CREATE FUNCTION extent_of(tbl text, col text) RETURNS box2d LANGUAGE plpgsql
            AS 'BEGIN RETURN ST_EstimatedExtent(tbl, col); END'""")
    names = [layer.schema, layer.name, layer.column]
    ((first, *others),) = proxy_pair.check(
        """SELECT ST_EstimatedExtent(s, t, c), ST_EstimatedExtent(t, c), extent_of(t, c),
                  ST_EstimatedExtent(s, t, c, true), ST_EstimatedExtent(s, t, c, false)
           FROM unnest(ARRAY[%s], ARRAY[%s], ARRAY[%s]) names (s, t, c)""",
        names,
    )
    assert others == [first] * 4
    assert first == "BOX(0 0,29.5 19.5)" if layer.type == "geometry" else first
    for_each_row = layer.sql(
        "SELECT extent_of(%s, left(%s, 99 + {key})) FROM {table} WHERE {key} < 4"
    )
    assert proxy_pair.check(for_each_row, names[1:]) == [(first,)] * 3


@only("plain")
def test_estimated_extent_follows_writes(proxy_pair, layer):
    proxy_pair.run(f"BEGIN; INSERT INTO parcels (geom) VALUES ({SQUARE.format(-7.1)}), (NULL)")
    assert proxy_pair.check(EXTENT)[0][0].startswith("BOX(-7.1")
    # So many statements give the covers a margin, which must not show.
    proxy_pair.run(f"""DO $$ BEGIN FOR i IN 30..150 LOOP
                           INSERT INTO parcels (geom) VALUES ({SQUARE.format("i / 2.0")});
                       END LOOP; END $$; COMMIT""")
    assert proxy_pair.check(EXTENT)[0][0].endswith(",76 76)")
    proxy_pair.subject.run("CALL geoshard.split_fragment('parcels', 1)")
    proxy_pair.check(EXTENT)
    proxy_pair.run("TRUNCATE parcels; INSERT INTO parcels (geom) VALUES ('MULTIPOLYGON EMPTY')")
    assert proxy_pair.check(EXTENT) == [(None,)]


@only("plain")
def test_estimated_extent_of_another_column(proxy_pair, layer):
    extent = "SELECT ST_EstimatedExtent('parcels', 'it''s')"
    proxy_pair.run("""ALTER TABLE parcels ADD "it's" geometry;
                      UPDATE parcels SET "it's" = ST_Point(-gid, 1e6 + n)""")
    assert proxy_pair.check(extent) == [(None,)]
    assert proxy_pair.subject.notices[-1:] == proxy_pair.oracle.notices[-1:] != []
    proxy_pair.run("ANALYZE parcels")
    from_statistics = proxy_pair.check(extent)
    # The nodes cannot build this one.
    proxy_pair.run("""CREATE FUNCTION always(int) RETURNS boolean IMMUTABLE RETURN $1 > 0;
                      CREATE INDEX partial ON parcels USING gist ("it's") WHERE always(gid)""")
    assert proxy_pair.check(extent) == [("BOX(-600 1000001,-2 1000006)",)] != from_statistics
    proxy_pair.run("""DROP INDEX partial; CREATE INDEX ON parcels USING gist (geom, "it's")""")
    assert proxy_pair.check(extent) == [("BOX(-600 1000001,-2 1000006)",)]


@only("plain")
def test_estimated_extent_asks_what_postgis_asks(proxy_pair, layer):
    """That is nothing of the table, with or without row security."""
    proxy_pair.run(f"""ALTER TABLE parcels OWNER TO postgres, ENABLE ROW LEVEL SECURITY;
                       SET ROLE {layer.owner}""")
    assert proxy_pair.check_error("TABLE parcels") == "42501"
    assert proxy_pair.check(EXTENT) == [("BOX(0 0,29.5 19.5)",)]
    for arguments in ("'missing', 'geom'", "'parcels', 'missing'", "'missing', 'parcels', 'geom'"):
        proxy_pair.check_error(f"SELECT ST_EstimatedExtent({arguments})")
    assert proxy_pair.check("SELECT ST_EstimatedExtent('parcels', 'n')") == [(None,)]
    function = "FUNCTION ST_EstimatedExtent(text, text)"
    proxy_pair.run(
        f"RESET ROLE; BEGIN; REVOKE ALL ON {function} FROM PUBLIC; SET ROLE {layer.owner}"
    )
    assert proxy_pair.check_error(EXTENT) == "42501"
    proxy_pair.run("ROLLBACK")


@only("plain")
def test_the_row_estimate_survives_upkeep(proxy_pair, layer):
    for command in (
        "CREATE INDEX ON parcels (n)",
        "ALTER TABLE parcels ADD UNIQUE (name)",
        "ALTER TABLE parcels ALTER n TYPE bigint",
        "BEGIN; CREATE INDEX ON parcels (name); ROLLBACK",
        "VACUUM parcels",
        "VACUUM FULL parcels",
        "REINDEX TABLE parcels",
        f"REINDEX SCHEMA {layer.schema}",
        "CLUSTER parcels USING parcels_pkey",
        "ANALYZE parcels",
    ):
        proxy_pair.run(command)
        estimate = proxy_pair.check(
            "SELECT reltuples FROM pg_class WHERE oid = 'parcels'::regclass"
        )
        assert estimate == [(ROWS,)], command


@only("odd", "replicated")
def test_management_functions(proxy_pair, layer):
    names = {"s": layer.schema, "t": layer.name, "c": layer.column}
    proxy_pair.run(f"SET ROLE {layer.owner}")
    for call in (
        "AddGeometryColumn(%(s)s, %(t)s, 'typed', 3857, 'POINT', 2)",
        "AddGeometryColumn(%(s)s, %(t)s, 'checked', 4326, 'POINT', 2, false)",
        "UpdateGeometrySRID(%(s)s, %(t)s, %(c)s, 4258)",
        "Find_SRID(%(s)s, %(t)s, %(c)s)",
        "UpdateGeometrySRID(%(s)s, %(t)s, 'checked', 4258)",
        "DropGeometryColumn(%(s)s, %(t)s, 'typed')",
    ):
        proxy_pair.check(f"SELECT {call}", names)
    for column, use_typmod in (("bare", True), ("naked", False)):
        proxy_pair.run(
            layer.sql(f"""ALTER TABLE {{table}} ADD {column} geometry;
                          UPDATE {{table}} SET {column} = ST_Centroid({{column}})""")
        )
        proxy_pair.check(
            "SELECT Populate_Geometry_Columns(%s::regclass, %s)", [layer.table, use_typmod]
        )
    srids = proxy_pair.check("SELECT f_geometry_column, type, srid FROM geometry_columns")
    assert [srid for *_, srid in srids] == [4258] * 4
