"""The tables of Apache SpatialBench, and our stand-in for its zones. See data/README.md."""

import tempfile
from pathlib import Path

from bench import world
from bench.peers import environment
from tools.cluster import Server, system

TABLES = {"trip": "t_pickuploc", "building": "b_boundary", "zone": "z_boundary", "customer": None}

_GENERATED = {
    "trip": """t_tripkey bigint, t_custkey bigint, t_driverkey bigint, t_vehiclekey bigint,
        t_pickuptime timestamp, t_dropofftime timestamp, t_fare numeric(15, 5),
        t_tip numeric(15, 5), t_totalamount numeric(15, 5), t_distance numeric(15, 5),
        t_pickuploc geometry(Point), t_dropoffloc geometry(Point)""",
    "building": "b_buildingkey bigint, b_name text, b_boundary geometry",
    "customer": """c_custkey bigint, c_name text, c_address text, c_region text, c_nation text,
        c_phone text""",
}
_KEYS = {
    "trip": "t_tripkey",
    "building": "b_buildingkey",
    "customer": "c_custkey",
    "zone": "z_zonekey",
}

# As many of each kind as the real table has.
_COUNTIES = 38_679
_DISTRICTS = 117_416

_ZONES = """
CREATE TEMP TABLE sites AS
SELECT row_number() OVER (ORDER BY hashint4(id)) AS n, name, geom
FROM (SELECT DISTINCT ON (geom) id, name, ST_SetSRID(geom, 0) AS geom FROM cities ORDER BY geom, id) s;
DROP TABLE cities;
CREATE INDEX ON sites USING gist (geom);

CREATE TEMP TABLE outlines AS
SELECT n, name || ' County' AS name,
       ST_Segmentize(ST_Intersection(cell.geom, ST_Buffer(sites.geom, 1.5)), 0.01) AS geom
FROM ST_Dump((SELECT ST_VoronoiPolygons(ST_Collect(geom)) FROM sites WHERE n <= :counties)) cell
JOIN sites ON n <= :counties AND ST_Contains(cell.geom, sites.geom)
UNION ALL
SELECT n, name, ST_Buffer(geom, 0.004 + n % 9 * 0.002, 4 + n::int % 12)
FROM sites WHERE n - :counties BETWEEN 1 AND :districts;

-- Two shears in turn map the plane onto itself, so edges wave and still do not cross.
CREATE TABLE zone (z_zonekey bigint, z_name text, z_boundary geometry);
INSERT INTO zone
SELECT n, name, ST_MakeValid(ST_MakePolygon((
  SELECT ST_MakeLine(ST_Point(x, ST_Y(p.geom) + 0.004 * sin(110 * x)))
  FROM ST_DumpPoints(outlines.geom) p,
       LATERAL (SELECT ST_X(p.geom) + 0.004 * sin(130 * ST_Y(p.geom))) s(x))),
  'method=structure keepcollapsed=false')
FROM outlines ORDER BY n;

UPDATE zone SET z_name = 'Coconino County' WHERE z_zonekey = (
  SELECT z_zonekey FROM zone WHERE z_zonekey <= :counties
  ORDER BY z_boundary <-> ST_Point(-111.761, 34.8697) LIMIT 1);
"""


def data_directory(scale: float) -> Path:
    """A saved PostGIS data directory that holds the tables, made on first use."""
    recipe = (scale, Path(__file__).read_bytes(), environment.pinned("spatialbench-cli"))
    return world.saved("spatialbench", recipe, lambda server: _load(server, scale))


def _load(server: Server, scale: float) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        options = [f"--scale-factor={scale}", f"--tables={','.join(_GENERATED)}"]
        system.run([environment.program("spatialbench-cli"), *options], cwd=scratch)
        for table, columns in _GENERATED.items():
            text = Path(scratch) / f"{table}.csv"
            environment.convert(text.with_suffix(".parquet"), text)
            server.psql(f"CREATE TABLE {table} ({columns})")
            with text.open() as rows:
                copy = f"COPY {table} FROM STDIN (FORMAT csv)"
                system.run([*server.psql_command(), "-c", copy], stdin=rows)

    server.psql("\n".join(world.script(("cities",))))
    server.psql(
        _ZONES, counties=str(int(_COUNTIES * scale)), districts=str(int(_DISTRICTS * scale))
    )
    for table, column in TABLES.items():
        server.psql(f"ALTER TABLE {table} ADD PRIMARY KEY ({_KEYS[table]})")
        if column:
            server.psql(f"CREATE INDEX ON {table} USING gist ({column})")
        server.psql(f"VACUUM ANALYZE {table}")
