"""Tables of invented shapes, in two sizes at the same density. See data/README.md."""

import math
from pathlib import Path

from bench import world
from tools.cluster import Server

_DOTS = 3_000_000
_DISCS = 1_200_000

# By table: its share of the full size, its kind of shape, and whether nine in ten lie at one place.
TABLES = {
    "few_dots": (0.1, "dot", False),
    "few_discs": (0.1, "disc", False),
    "dots": (1, "dot", False),
    "discs": (1, "disc", False),
    "crowded_dots": (1, "dot", True),
    "crowded_discs": (1, "disc", True),
    "few_crowded_dots": (0.1, "dot", True),
    "few_crowded_discs": (0.1, "disc", True),
}

_CREATE = """
CREATE TABLE :"table" (id int PRIMARY KEY, geom geometry);
INSERT INTO :"table"
SELECT n, CASE WHEN :'crowded' AND n % 10 > 0 THEN ST_Translate(shape, :side / 3, :side / 3)
          ELSE ST_Translate(shape, (hashint8extended(n, :seed) & 268435455) / 268435456.0::float8 * :side,
                                   (hashint8extended(-n, :seed) & 268435455) / 268435456.0::float8 * :side) END
FROM generate_series(1, :rows) n, (SELECT CASE :'kind' WHEN 'dot' THEN ST_Point(0, 0)
                                          ELSE ST_Buffer(ST_Point(0, 0), 0.4) END OFFSET 0) s(shape);
-- One polygon covers everything.
INSERT INTO :"table" SELECT 0, ST_Buffer(ST_Point(:side / 2, :side / 2), :side, 256) WHERE :'kind' = 'disc';
CREATE INDEX ON :"table" USING gist (geom);
VACUUM ANALYZE :"table";
"""


def data_directory(scale: float) -> Path:
    """A saved PostGIS data directory that holds the tables, made on first use."""
    recipe = (scale, Path(__file__).read_bytes())
    return world.saved("synthetic", recipe, lambda server: _load(server, scale))


def _load(server: Server, scale: float) -> None:
    for seed, (table, (share, kind, crowded)) in enumerate(TABLES.items()):
        values = {
            "rows": int((_DOTS if kind == "dot" else _DISCS) * share * scale),
            "side": math.sqrt(_DISCS * share * scale),
            "seed": seed,
            "crowded": crowded,
        }
        server.psql(_CREATE, table=table, kind=kind, **{k: str(v) for k, v in values.items()})
