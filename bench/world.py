"""The reference tables, as a psql script for plain PostGIS. data/README.md describes them.

To load them into a database of your own: python3 -m bench.world | psql DATABASE
"""

import gzip
import struct
import sys
import tempfile
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from tools.cluster import Cluster, Server, installation, system

_CITIES = Path(__file__).parent / "data" / "cities.csv.gz"
_LINE_LAYERS = {"rivers": "-Ia", "borders": "-Na", "shores": "-W"}
_WITH_GEOGRAPHY_INDEX = ("cities", "rivers")
_EWKB_SRID_FLAG = 0x20000000

_DERIVED = {
    "countries": """
CREATE TABLE countries (id int PRIMARY KEY, name text, geom geometry(Geometry, 4326));
INSERT INTO countries
SELECT id, name, ST_MakeValid(geom, 'method=structure keepcollapsed=false') FROM countries_raw;
DELETE FROM countries WHERE NOT ST_IsValid(geom);""",
    # The jitter is a hash of the row number, so every server builds the same rows.
    "pings": """
CREATE TABLE pings (id bigint PRIMARY KEY, speed real, geom geometry(Point, 4326));
INSERT INTO pings
SELECT n, abs(hashint8extended(n, 3) % 1300) / 10.0,
       ST_Point(greatest(-180, least(180, ST_X(geom) + hashint8extended(n, 1) % 250000 / 1e6)),
                ST_Y(geom) + hashint8extended(n, 2) % 250000 / 1e6, 4326)
FROM cities, generate_series(0, 29) k, LATERAL (SELECT id * 30::bigint + k) s(n);""",
    "zones": """
CREATE TABLE zones (id int PRIMARY KEY, geom geometry(Polygon, 4326));
INSERT INTO zones SELECT id, ST_Buffer(geom, 0.01 + id % 10 * 0.01) FROM cities;""",
}

# Each table comes after those that it is derived from.
TABLES = ("cities", *_LINE_LAYERS, "countries_raw", *_DERIVED)


@dataclass(frozen=True)
class Region:
    west: int
    east: int
    south: int
    north: int
    countries: str  # As gmt's option -E names them.


WORLD = Region(-180, 180, -90, 90, "=AF,=AS,=EU,=OC,=NA,=SA")
SAMPLE = Region(6, 11, 52, 56, "DE,DK,NL")


def _segments(*options: str) -> Iterator[tuple[str, "array[float]"]]:
    """Yield the header and the flat x/y coordinates of each segment that `gmt coast` dumps."""
    with tempfile.TemporaryDirectory() as scratch:
        dump = system.run(["gmt", "coast", *options, "-M"], cwd=scratch)
    for segment in dump.split(">")[1:]:
        header, _, body = segment.partition("\n")
        yield header.strip(), array("d", map(float, body.split()))


def _point_list(xy: "array[float]") -> bytes:
    return struct.pack("=I", len(xy) // 2) + xy.tobytes()


def _ewkb(geometry_type: int, body: bytes) -> str:
    byte_order = sys.byteorder == "little"
    return (struct.pack("=BII", byte_order, geometry_type | _EWKB_SRID_FLAG, 4326) + body).hex()


def _wrapped(xy: "array[float]") -> "array[float]":
    """Undo 360-degree jumps between vertices, then centre the segment in -180..180."""
    xs = xy[::2]
    if max(xs) - min(xs) > 180:
        for i in range(1, len(xs)):
            xs[i] -= 360 * round((xs[i] - xs[i - 1]) / 360)
    turns = round((min(xs) + max(xs)) / 720)
    xy[::2] = array("d", (x - 360 * turns for x in xs)) if turns else xs
    return xy


def _lines(table: str, region: Region) -> Iterator[str]:
    bounds = f"-R{region.west}/{region.east}/{region.south}/{region.north}"
    yield (
        f"CREATE TABLE {table} (id serial PRIMARY KEY, level int, geom geometry(LineString, 4326));"
    )
    yield f"COPY {table} (level, geom) FROM STDIN;"
    for header, xy in _segments(bounds, "-Df", _LINE_LAYERS[table]):
        if len(set(zip(xy[::2], xy[1::2], strict=True))) > 1:  # Zero-length lines are invalid.
            yield f"{header.split()[-1]}\t{_ewkb(2, _point_list(_wrapped(xy)))}"
    yield "\\."


def _countries(region: Region) -> Iterator[str]:
    yield (
        "CREATE TABLE countries_raw"
        " (id serial PRIMARY KEY, name text, geom geometry(Polygon, 4326));"
    )
    yield "COPY countries_raw (name, geom) FROM STDIN;"
    for header, xy in _segments(f"-E{region.countries}"):
        if header.startswith("-Ph") or len(xy) < 8:  # Holes are left out.
            continue
        xy = _wrapped(xy)
        if xy[:2] != xy[-2:]:
            xy.extend(xy[:2])
        ring = struct.pack("=I", 1) + _point_list(xy)
        yield f"{header.rpartition(' Segment')[0]}\t{_ewkb(3, ring)}"
    yield "\\."


def _cities(region: Region) -> Iterator[str]:
    yield "CREATE TEMP TABLE places (id serial, name text, country text, lon float8, lat float8);"
    yield "COPY places (name, country, lon, lat) FROM STDIN (FORMAT csv, HEADER);"
    yield gzip.decompress(_CITIES.read_bytes()).decode().replace("\r\n", "\n").rstrip("\n")
    yield "\\."
    yield f"""
CREATE TABLE cities (id int PRIMARY KEY, name text, country text, geom geometry(Point, 4326));
INSERT INTO cities SELECT id, name, country, ST_Point(lon, lat, 4326) FROM places
WHERE lon BETWEEN {region.west} AND {region.east}
  AND lat BETWEEN {region.south} AND {region.north};"""


def script(tables: tuple[str, ...] = TABLES, region: Region = WORLD) -> Iterator[str]:
    """The lines of a script that creates, fills and indexes `tables`."""
    yield "SET client_encoding = 'UTF8';"
    yield "SET client_min_messages = warning;"
    yield "CREATE EXTENSION IF NOT EXISTS postgis;"
    for table in tables:
        if table == "cities":
            yield from _cities(region)
        elif table == "countries_raw":
            yield from _countries(region)
        elif table in _LINE_LAYERS:
            yield from _lines(table, region)
        else:
            yield _DERIVED[table]
    for table in tables:
        yield f"CREATE INDEX ON {table} USING gist (geom);"
        if table in _WITH_GEOGRAPHY_INDEX:
            yield f"CREATE INDEX ON {table} USING gist ((geom::geography));"
        yield f"VACUUM ANALYZE {table};"


def saved(kind: str, recipe: object, load: Callable[[Server], object]) -> Path:
    """The data directory of a PostGIS server that `load` has filled, made on first use."""
    cached = installation.cache_path(kind, (recipe, _CITIES.read_bytes()))
    if not cached.exists():
        print(f"Preparing the tables (once; the result is kept in {cached})", flush=True)
        with Cluster.empty() as cluster:
            server = cluster.start_postgis(
                {
                    "maintenance_work_mem": "512MB",
                    "shared_buffers": "256MB",
                    "jit": "off",
                    # Keeps write-ahead log out of the saved directory.
                    "wal_level": "minimal",
                    "max_wal_senders": 0,
                    "wal_recycle": "off",
                }
            )
            load(server)
            server.stop()
            installation.save(server.data, cached)
    return cached


def data_directory(region: Region = WORLD) -> Path:
    recipe = (region, Path(__file__).read_bytes())
    return saved("world", recipe, lambda server: server.psql("\n".join(script(TABLES, region))))


if __name__ == "__main__":
    for line in script():
        sys.stdout.buffer.write(f"{line}\n".encode())
