"""A small database with one of everything that geoshard stores, for backups and upgrades."""

ODD_SCHEMA = '''"Odd; 'schema"'''
ODD_TABLE = f'''{ODD_SCHEMA}."a ""b""\n'); DROP TABLE roads; --\\"'''

CREATE = f"""
    CREATE TYPE surface AS ENUM ('paved', 'a,"b');
    CREATE TABLE towns (id int PRIMARY KEY);
    INSERT INTO towns VALUES (1);
    CREATE TABLE roads (
        id serial PRIMARY KEY, gone int, name text UNIQUE, kind surface CHECK (kind IS NOT NULL),
        town int DEFAULT 1 REFERENCES towns, geom geometry(LineString, 4326),
        length float8 GENERATED ALWAYS AS (ST_Length(geom)) STORED);
    ALTER TABLE roads DROP gone;
    CREATE INDEX ON roads USING gist (geom);
    CREATE STATISTICS road_kinds ON kind, town FROM roads;
    COMMENT ON TABLE roads IS 'Streets too';
    CREATE FUNCTION shout() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN NEW.name = upper(NEW.name); RETURN NEW; END';
    CREATE TRIGGER shout BEFORE INSERT ON roads FOR EACH ROW EXECUTE FUNCTION shout();
    ALTER TABLE roads ENABLE ROW LEVEL SECURITY;
    CREATE POLICY paved ON roads USING (kind = 'paved');
    GRANT SELECT (id, geom) ON roads TO PUBLIC;
    CREATE VIEW long_roads AS SELECT id FROM roads WHERE length > 3;
    INSERT INTO roads (name, kind, geom)
    SELECT E'road\\t\\\\' || i, (enum_range(NULL::surface))[1 + i % 2],
           ST_MakeLine(ST_Point(i % 20, i / 20, 4326), ST_Point(i % 20 + i % 5, i / 20 + 1, 4326))
    FROM generate_series(1, 300) i;

    CREATE TABLE parcels (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, geom geometry);
    INSERT INTO parcels (geom) SELECT ST_Expand(geom, 1) FROM roads WHERE id % 3 = 0 ORDER BY id;
    INSERT INTO parcels (geom) VALUES (NULL), ('SRID=4326;POINT EMPTY');
    CREATE TABLE buildings AS SELECT id, ST_Centroid(geom) AS geom, geom AS road FROM roads;
    ALTER TABLE buildings ADD UNIQUE (id) DEFERRABLE;
    CREATE TABLE bands AS SELECT id, ST_StartPoint(geom) AS geom FROM roads;
    CREATE FUNCTION hilbert(geometry) RETURNS bigint IMMUTABLE RETURN ST_Y($1)::bigint;
    CREATE TABLE planned (id int, geom geometry);
    CREATE TABLE zones AS SELECT id, geom FROM parcels WHERE id < 9;
    CREATE SCHEMA {ODD_SCHEMA};
    CREATE TABLE {ODD_TABLE} AS SELECT id, geom::geography AS "g'\\" FROM bands;

    CREATE FUNCTION near(shape geometry, reach float8) RETURNS SETOF roads LANGUAGE sql STABLE
        AS 'SELECT * FROM roads WHERE ST_DWithin(geom, shape, reach)';
    CREATE FUNCTION a_near_origin() RETURNS SETOF int
        BEGIN ATOMIC SELECT id FROM near(ST_Point(0, 0, 4326), 3); END;
    CREATE FUNCTION {ODD_SCHEMA}."kinds'"() RETURNS TABLE ("k,'" text) LANGUAGE plpgsql
        AS 'BEGIN RETURN QUERY SELECT DISTINCT kind::text FROM roads; END';
    CREATE FUNCTION a_count() RETURNS SETOF int LANGUAGE sql AS 'SELECT 1 FROM a_near_origin()';
"""

DISTRIBUTE = f"""
    SELECT geoshard.distribute('roads', fragments => 4, weight => 'vertices', fill_factor => 70);
    SELECT geoshard.distribute('parcels', fragments => 3, boundary => 'clone');
    SELECT geoshard.distribute('buildings', 'geom', colocate_with => 'parcels');
    SELECT geoshard.distribute('bands', fragments => 2, method => 'public.hilbert');
    SELECT geoshard.distribute('planned', extent => ST_MakeEnvelope(-1.5, 0, 10, 20));
    SELECT geoshard.distribute($${ODD_TABLE}$$, method => 'scanline', fragments => 2);
    SELECT geoshard.replicate('zones');
    SELECT geoshard.build_rtree('roads'), geoshard.build_rtree($${ODD_TABLE}$$, 'tgs');
    SELECT geoshard.distribute_function('near(geometry, float8)', 'roads', 'shape', 'reach');
    SELECT geoshard.distribute_function('a_near_origin()', 'roads');
    SELECT geoshard.distribute_function('a_count()');
    SELECT geoshard.distribute_function($${ODD_SCHEMA}."kinds'"()$$, distinct_on => ARRAY['k,''']);
"""

TABLES = ("roads", "parcels", "buildings", "bands", "planned", "zones", ODD_TABLE)
QUERIES = (
    *(f"TABLE {table}" for table in TABLES),
    "TABLE long_roads",
    "SELECT kind FROM roads WHERE name = E'ROAD\\t\\\\7'",
    "SELECT r.id, p.id FROM roads r JOIN parcels p ON ST_Crosses(r.geom, p.geom)",
    "SELECT b.id, p.id FROM buildings b JOIN parcels p ON ST_Within(b.geom, p.geom)",
    "SELECT * FROM near(ST_Point(9, 9, 4326), 2), zones",
    "SELECT a_near_origin(), 1 UNION ALL SELECT a_count(), 2",
    f"""SELECT * FROM {ODD_SCHEMA}."kinds'"()""",
)

CHANGE = """
    INSERT INTO roads (name, kind, geom) VALUES ('new', 'paved', 'SRID=4326;LINESTRING(0 0, 40 1)');
    INSERT INTO parcels (geom) VALUES (ST_MakeEnvelope(0, 0, 30, 30, 4326));
    UPDATE buildings SET geom = ST_Translate(geom, 9, 0) WHERE id % 7 = 0;
    DELETE FROM zones WHERE id = 1;
"""


def answers(database):
    return {query: sorted(database.column(f"SELECT q::text FROM ({query}) q")) for query in QUERIES}
