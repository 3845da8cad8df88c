"""The geography kernel, through the join operator, where it is most likely to go wrong."""

import math
import random

import pytest

OPERATOR = "GeoshardSpatialJoin"
CENTRES = ((0, 0), (180, 0), (-180, 55), (40, 89.5), (-100, -89.9), (12, 47), (-70, -33))
# PostGIS's cached search and its plain one disagree now and then. The plain one is the oracle.
PLAIN = "_ST_DWithinUncached(a.geom::geography, b.geom::geography, {})"


def moved(place, degrees, bearing):
    longitude, latitude, angle = map(math.radians, (*place, degrees))
    up = math.sin(latitude) * math.cos(angle)
    up += math.cos(latitude) * math.sin(angle) * math.cos(bearing)
    east = math.atan2(
        math.sin(bearing) * math.sin(angle) * math.cos(latitude),
        math.cos(angle) - math.sin(latitude) * up,
    )
    return math.remainder(math.degrees(longitude + east), 360), math.degrees(math.asin(up))


def text(places):
    return "(" + ",".join(f"{x!r} {y!r}" for x, y in places) + ")"


def shapes(seed, count, degrees, kinds=("point", "line", "polygon", "holed", "multi")):
    """Shapes about `degrees` across, valid on the sphere."""
    rng = random.Random(seed)

    def near(place, reach):
        return moved(place, rng.uniform(0, reach), rng.uniform(0, math.tau))

    def ring(centre, radius):
        corners = rng.choice((7, 7, 14))
        bearings = [math.tau * (i + rng.random() / 2) / corners for i in range(corners)]
        places = [moved(centre, radius * rng.uniform(0.7, 1), bearing) for bearing in bearings]
        return text([*places, places[0]])

    def line(start):
        places = [start]
        for _ in range(rng.choice((1, 2, 14))):
            places.append(near(places[-1], degrees / 2))
        return text(places)

    makers = {
        "point": lambda at: f"POINT{text([at])}",
        "line": lambda at: f"LINESTRING{line(at)}",
        "polygon": lambda at: f"POLYGON({ring(at, degrees)})",
        "holed": lambda at: f"POLYGON({ring(at, degrees)},{ring(at, degrees / 3)})",
        "multi": lambda at: (
            f"MULTIPOLYGON(({ring(at, degrees / 3)}),({ring(moved(at, degrees, 1), degrees / 3)}))"
        ),
    }
    for number in range(count):
        yield (
            number,
            "SRID=4326;" + makers[rng.choice(kinds)](near(rng.choice(CENTRES), degrees * 2)),
        )


def load(pair, **tables):
    for name, (kind, rows) in tables.items():
        pair.run(f"CREATE TABLE {name} (id int, geom {kind})")
        pair.copy(name, rows)
        pair.run(f"ANALYZE {name}")


def check(pair, arguments):
    join = "SELECT a.id, b.id FROM a JOIN b ON "
    sql = join + f"ST_DWithin(a.geom::geography, b.geom::geography, {arguments})"
    assert pair.subject.plan(sql).find(OPERATOR)
    expected = pair.oracle.rows(join + PLAIN.format(arguments))
    assert expected
    assert sorted(pair.subject.rows(sql)) == sorted(expected)


@pytest.mark.parametrize(
    ("kind", "degrees"), [("geography", 0.0001), ("geometry", 1), ("geography", 20)]
)
def test_shapes_of_every_size(standalone_pair, kind, degrees):
    load(standalone_pair, a=(kind, shapes(1, 30, degrees)), b=(kind, shapes(2, 30, degrees)))
    for arguments in ("0, true", f"{degrees * 50000}, true", f"{degrees * 50000}, false"):
        check(standalone_pair, arguments)


@pytest.mark.parametrize("degrees", [0.001, 0.1, 15])
@pytest.mark.parametrize("spheroid", [True, False])
def test_distances_next_to_the_threshold(standalone_pair, degrees, spheroid):
    pair = standalone_pair
    load(
        pair,
        points=("geography", shapes(3, 30, degrees, ("point", "point", "line"))),
        b=("geography", shapes(4, 30, degrees, ("point", "line", "polygon"))),
    )
    # Each row of `a` gets a distance just over or under its distance to one row of `b`.
    pair.run(
        f"""CREATE TABLE a AS
            SELECT row_number() OVER (ORDER BY p.id, miss) AS id, p.geom, d + miss AS reach
            FROM points p,
            unnest('{{-5, -0.3, -0.02, -0.001, 0.001, 0.02, 0.3, 5}}'::float8[]) miss,
            LATERAL (SELECT min(_ST_DistanceUncached(p.geom, b.geom, 0, {spheroid})) AS d FROM b) n;
            ANALYZE a"""
    )
    check(pair, f"a.reach, {spheroid}")


def test_another_planet(standalone_pair):
    mars = "+proj=longlat +a=3396190 +b=3376200 +no_defs"
    wkt = (
        'GEOGCS["Mars",DATUM["Mars",SPHEROID["Mars",3396190,169.894447223612]],'
        'PRIMEM["Meridian",0],UNIT["degree",0.0174532925199433]]'
    )
    pair = standalone_pair
    pair.run("BEGIN")
    pair.run("INSERT INTO spatial_ref_sys VALUES (949900, NULL, NULL, %s, %s)", [wkt, mars])
    on_mars = {
        name: ("geography", [(n, g.replace("4326", "949900", 1)) for n, g in shapes(seed, 30, 1)])
        for seed, name in enumerate("ab")
    }
    load(pair, **on_mars)
    check(pair, "40000, true")
    pair.run("ROLLBACK")
