"""The nearest-neighbour operator, against a PostGIS that sorts every row for every probe."""

import math
import random

import pytest

from harness import Geometries
from harness.geometry import CURVED, GEOGRAPHY, LINEAR

NEAREST = "GeoshardNearest"


def wander(rng, x, y, step, count):
    points = []
    for _ in range(count):
        points.append(f"{x!r} {y!r}")
        x += rng.uniform(-step, step)
        y = max(-90.0, min(90.0, y + rng.uniform(-step, step)))
    return ",".join(points)


def blob(rng, x, y, radius, count):
    corners = []
    for i in range(count):
        reach, angle = radius * rng.uniform(0.6, 1), 2 * math.pi * i / count
        corners.append(f"{x + reach * math.cos(angle)!r} {y + reach * math.sin(angle)!r}")
    return ",".join([*corners, corners[0]])


def landscape(seed, count, most_vertices):
    """Points, long lines and polygons with holes, in general position."""
    rng = random.Random(seed)
    for number in range(1, count + 1):
        x, y = rng.uniform(0, 24), rng.uniform(0, 24)
        vertices = rng.choice((4, 20, most_vertices))
        shape = rng.choice(
            (
                f"POINT({x!r} {y!r})",
                f"LINESTRING({wander(rng, x, y, 0.1, vertices)})",
                f"POLYGON(({blob(rng, x, y, 0.7, vertices)}))",
                f"POLYGON(({blob(rng, x, y, 1, vertices)}),({blob(rng, x, y, 0.4, 9)}))",
            )
        )
        yield number, f"SRID=4326;{shape}"


@pytest.fixture(scope="module")
def pair(module_standalone_pair):
    pair = module_standalone_pair
    planar = {"kinds": (*GEOGRAPHY, *CURVED), "dimensions": ("", "Z", "ZM"), "size": 3}
    globe = {"kinds": LINEAR, "globe": True, "size": 3, "off_grid": 1, "empties": 0}
    tables = {
        "shapes": ("geometry", Geometries(1, **planar).rows(150)),
        "probes": ("geometry", Geometries(2, **planar).rows(60)),
        "sites": ("geometry", Geometries(3, ("POINT",)).rows(300)),
        "places": ("geometry", Geometries(4, ("POINT",), off_grid=0.7).rows(150)),
        "land": ("geometry", landscape(5, 120, 700)),
        "parcels": ("geometry", landscape(6, 60, 30)),
        "globe": ("geography", Geometries(7, **globe).rows(70)),
        "ships": ("geography", Geometries(8, **globe).rows(30)),
    }
    for name, (kind, rows) in tables.items():
        pair.run(f"CREATE TABLE {name} (id int, geom {kind})")
        pair.copy(name, rows)
    pair.run("INSERT INTO globe VALUES (0, 'LINESTRING EMPTY')")
    pair.run("INSERT INTO ships VALUES (0, 'POINT EMPTY')")
    pair.run("ALTER TABLE places SET (parallel_workers = 2); ANALYZE " + ", ".join(tables))
    return pair


def check(pair, sql, **options):
    assert pair.subject.plan(sql).find(NEAREST), sql
    rows = pair.check(sql, **options)
    assert rows
    return rows


def lateral(outer, inner, distance="r.geom <-> c.geom", where="true", limit="LIMIT 3"):
    """Distances alone, which ties leave the same."""
    return f"""SELECT c.id, n.d FROM {outer} c, LATERAL (
        SELECT {distance} AS d FROM {inner} r WHERE {where} ORDER BY 1 {limit}) n"""


@pytest.mark.parametrize(
    ("outer", "inner"),
    [
        ("places", "sites"),
        ("places", "shapes"),
        ("probes", "sites"),
        ("probes", "shapes"),
        ("places", "land"),
        ("land", "places"),
        ("parcels", "land"),
    ],
)
def test_planar_distances_are_equal_to_the_last_bit(pair, outer, inner):
    check(pair, lateral(outer, inner, limit="LIMIT 8"))


@pytest.mark.parametrize(
    ("outer", "inner", "distance"),
    [
        ("ships", "globe", "r.geom <-> c.geom"),
        ("ships", "globe", "ST_Distance(c.geom, r.geom)::numeric(20, 5)::float8"),
        ("places", "sites", "r.geom::geography <-> c.geom::geography"),
        ("places", "sites", "ST_Distance(r.geom::geography, c.geom::geography)"),
        ("places", "sites", "ST_Distance(r.geom::geography, c.geom::geography, false)"),
        ("(TABLE places LIMIT 25)", "land", "r.geom::geography <-> c.geom::geography"),
        ("(TABLE land LIMIT 25)", "places", "c.geom::geography <-> r.geom::geography"),
        ("probes", "shapes", "ST_Distance(c.geom, r.geom)"),
        ("places", "parcels", "ST_Centroid(r.geom) <-> ST_Translate(c.geom, 1, 1)"),
    ],
)
def test_other_distances(pair, outer, inner, distance):
    order = distance.removesuffix("::numeric(20, 5)::float8")  # it varies with PostGIS's cache
    check(
        pair,
        f"""SELECT c.id, n.d FROM {outer} c, LATERAL (
            SELECT {distance} AS d FROM {inner} r ORDER BY {order} LIMIT 4) n""",
    )


@pytest.mark.parametrize(
    "where",
    [
        "r.id % 3 = 0",
        "r.id <> c.id AND r.id > 20",
        "r.id % 7 = c.id % 7",
        "c.id > 100",
        "r.geom IS NULL OR r.id = c.id",
        "r.id IN (SELECT id FROM probes) AND EXISTS (SELECT FROM probes WHERE id = r.id - c.id)",
        "r.geom <-> c.geom > 2",
        "r.geom <-> c.geom <= 1",
        "ST_Distance(c.geom, r.geom) < nullif(c.id % 3, 0)",
        "ST_DWithin(r.geom, c.geom, 1)",
        "ST_DWithin(c.geom::geography, r.geom::geography, 90000)",
        "r.geom && ST_Expand(c.geom, 1)",
        "random() < 2",
    ],
)
def test_filters(pair, where):
    check(pair, lateral("places", "sites", where=where))


@pytest.mark.parametrize(
    "tail",
    [
        ", r.id DESC LIMIT 5",
        ", r.id LIMIT 3 OFFSET 4",
        ", r.id LIMIT c.id % 4",
        "FETCH FIRST 2 ROWS WITH TIES",
        "LIMIT 1000",
    ],
)
def test_rows_are_the_same_where_ties_are_settled(pair, tail):
    check(
        pair,
        f"""SELECT c.id, n.* FROM (TABLE places LIMIT 60) c LEFT JOIN LATERAL (
            SELECT r.id, r.geom, r::text, r.ctid FROM sites r ORDER BY c.geom <-> r.geom {tail}
        ) n ON n.id % 2 = 0""",
    )


@pytest.mark.parametrize(
    "value",
    [
        "(SELECT r.id FROM sites r ORDER BY r.geom <-> c.geom, r.id LIMIT 1)",
        "ARRAY(SELECT r.geom <-> c.geom FROM shapes r ORDER BY 1 LIMIT 200)",
        "c.id IN (SELECT r.id FROM sites r ORDER BY r.geom <-> c.geom, r.id LIMIT 90)",
        "(SELECT max(d) FROM (SELECT r.geom <-> c.geom d FROM sites r ORDER BY 1 LIMIT 5) s)",
        "(SELECT (SELECT r.id + c.id) FROM sites r ORDER BY r.geom <-> c.geom, r.id LIMIT 1)",
    ],
)
def test_subqueries_in_expressions(pair, value):
    check(pair, f"SELECT c.id, {value} FROM places c")


@pytest.mark.parametrize(
    "inner",
    [
        "(TABLE sites UNION ALL TABLE shapes UNION ALL SELECT 1, g FROM ST_Point(1, 2, 4326) g)",
        "(sites JOIN (SELECT id FROM probes) p USING (id))",
        "(SELECT id % 9 AS id, ST_Collect(geom ORDER BY id) AS geom FROM parcels GROUP BY 1)",
        "inlined",
        "kept",
    ],
)
def test_any_uncorrelated_input(pair, inner):
    tables = "WITH inlined AS (TABLE shapes), kept AS MATERIALIZED (TABLE sites)"
    sql = f"{tables} {lateral('places', inner, where='r.id <> c.id')}"
    check(pair, sql)
    assert pair.subject.plan(sql, analyze=True).one(NEAREST)["Plans"][-1]["Actual Loops"] == 1


def test_an_input_that_changes_is_read_again(pair):
    check(
        pair,
        """WITH RECURSIVE walk(step, geom) AS (
             SELECT 0, geom FROM sites WHERE NOT ST_IsEmpty(geom)
             UNION ALL (
               WITH last AS (TABLE walk)
               SELECT n.step + 1, ST_Translate(c.geom, n.d, 0) FROM (TABLE places LIMIT 40) c,
               LATERAL (SELECT step, r.geom <-> c.geom AS d FROM last r ORDER BY 2 LIMIT 1) n
               WHERE n.step < 3))
           TABLE walk""",
    )


def test_an_input_without_an_index_is_read_once_whatever_the_estimates(pair):
    outer = "(SELECT * FROM places WHERE id + 0 = id)"
    assert pair.subject.plan(outer)["Plan Rows"] == 1
    check(pair, lateral(outer, "sites", where="r.id % 7 = c.id % 7"))


def test_an_empty_input(pair):
    check(
        pair,
        """SELECT c.id, n.id FROM places c LEFT JOIN LATERAL (
           SELECT id FROM sites r WHERE id % 500 = 499 ORDER BY r.geom <-> c.geom LIMIT 1
           ) n ON true""",
    )


@pytest.mark.parametrize(
    "sql",
    [
        lateral("places", "sites", limit="DESC LIMIT 1"),
        lateral("places", "sites", limit="NULLS FIRST LIMIT 1"),
        lateral("places", "(SELECT * FROM sites WHERE id > c.id OFFSET 1)"),
        lateral("places", "(SELECT * FROM sites WHERE random() < 2)"),
        lateral("places", "sites", limit="LIMIT 1 FOR SHARE"),
    ],
)
def test_other_queries_are_left_alone(pair, sql):
    assert not pair.subject.plan(sql).find(NEAREST)
    assert pair.check(sql)


def test_the_setting_turns_it_off(pair):
    with pair.subject.settings({"geoshard.enable_spatial_join": "off"}):
        assert not pair.subject.plan(lateral("places", "sites")).find(NEAREST)


def test_mixed_srids_fail_unless_filtered_out(pair):
    inner = "(TABLE sites UNION ALL SELECT -1, ST_Point(1e6, 1e6, 3857))"
    assert pair.subject.plan(lateral("places", inner)).find(NEAREST)
    pair.check_error(lateral("places", inner))
    check(pair, lateral("places", inner, where="ST_SRID(r.geom) = ST_SRID(c.geom)"))
    pair.check_error(lateral("places", "sites", where="ST_DWithin(r.geom, c.geom, -1)"))


def test_odd_coordinates(pair):
    odd = """(TABLE sites UNION ALL SELECT 0, ST_SetSRID(g::geometry, 4326) FROM unnest(ARRAY[
        'POINT(NaN 1)', 'POINT(1e300 1)', 'POINT(1e25 -1e25)', 'POINT(1e-200 0)',
        'LINESTRING(2 2,2 2)', 'GEOMETRYCOLLECTION(POINT EMPTY,POINT(3 3))']) g)"""
    check(pair, lateral(f"(SELECT * FROM {odd} o WHERE id < 9)", odd, limit="LIMIT 400"))


@pytest.mark.parametrize(
    ("inner", "distance"),
    [
        ("(TABLE land UNION ALL TABLE shapes)", "r.geom <-> c.geom"),
        ("land", "r.geom::geography <-> c.geom::geography"),
    ],
)
def test_an_input_beyond_work_mem_spills(pair, inner, distance):
    with pair.subject.settings({"work_mem": "64kB"}):
        check(pair, lateral("(TABLE places LIMIT 3)", inner, distance, limit="LIMIT 500"))
        sql = lateral("(TABLE places LIMIT 30)", inner, distance, where="r.id <> c.id")
        check(pair, sql)
        node = pair.subject.plan(sql, analyze=True).one(NEAREST)
    assert node["Pages Spilled"] > 10
    assert node["Pages Read"] < node["Pages Spilled"] * node["Actual Loops"] / 2


def test_few_probes_keep_the_gist_index(standalone_pair):
    pair = standalone_pair
    pair.run(
        """CREATE TABLE towns AS SELECT id, ST_Point(sin(id) * 99, cos(id * 1.7) * 80, 4326) AS geom
           FROM generate_series(1, 3000) id;
           ALTER TABLE towns ADD PRIMARY KEY (id);
           CREATE INDEX ON towns USING gist (geom);
           ANALYZE towns"""
    )
    nearest = "SELECT r.id FROM towns r WHERE r.id <> c.id ORDER BY r.geom <-> c.geom LIMIT 1"
    for sql in (
        f"SELECT c.id, n.id FROM towns c, LATERAL ({nearest}) n",
        f"SELECT c.id, ({nearest}) FROM towns c",
    ):
        check(pair, sql)
        assert not pair.subject.plan(f"{sql} WHERE c.id < 4").find(NEAREST)
        assert not pair.subject.plan(f"{sql} LIMIT 3").find(NEAREST)


def test_serves_local_tables_on_the_proxy(proxy_pair):
    proxy_pair.run("CREATE TABLE wells (id int, geom geometry)")
    proxy_pair.copy("wells", Geometries(9).rows(80))
    check(proxy_pair, lateral("wells", "wells", where="r.id <> c.id"))


def test_runs_in_parallel_workers(pair):
    costs = ("parallel_setup_cost", "parallel_tuple_cost", "min_parallel_table_scan_size")
    with pair.subject.settings({**dict.fromkeys(costs, 0), "parallel_leader_participation": "off"}):
        for distance in ("r.geom <-> c.geom", "r.geom::geography <-> c.geom::geography"):
            sql = lateral("places", "sites", distance, where="r.id <> c.id")
            assert pair.subject.plan(sql).one("Gather").find(NEAREST)
            check(pair, sql)


def test_updates_and_generic_plans(standalone_pair, pair):
    nearest = "SELECT r.id FROM sites r WHERE r.id > $1 ORDER BY r.geom <-> c.geom, r.id LIMIT 1"
    standalone_pair.run(
        f"""CREATE TABLE visits AS SELECT id, geom, 0 AS site FROM places;
            ANALYZE visits;
            SET plan_cache_mode = force_generic_plan;
            PREPARE assign(int) AS UPDATE visits c SET site = ({nearest}) RETURNING id, site"""
    )
    for least in (0, 250):
        check(standalone_pair, f"EXECUTE assign({least})")


def test_privileges_and_row_security_hold(standalone_pair, pair, schema, module_schema):
    both = standalone_pair
    both.run(
        f"""BEGIN;
            CREATE ROLE surveyor;
            GRANT USAGE ON SCHEMA {schema}, {module_schema} TO surveyor;
            CREATE TABLE guarded AS TABLE sites;
            ALTER TABLE guarded ENABLE ROW LEVEL SECURITY;
            CREATE POLICY even ON guarded USING (id % 2 = 0);
            GRANT SELECT ON guarded, places TO surveyor;
            SET LOCAL ROLE surveyor"""
    )
    check(both, lateral("places", "guarded"))
    assert both.check_error(lateral("places", "sites")) == "42501"
    both.run("ROLLBACK")


def test_a_long_search_can_be_cancelled(pair):
    many = "(SELECT i AS id, ST_Point(i % 99, i % 97, 4326) geom FROM generate_series(1, 30000) i)"
    sql = lateral(many, many, where="r.id + c.id < 0")
    assert pair.subject.plan(sql).find(NEAREST)
    with pair.subject.settings({"statement_timeout": "200ms", "work_mem": "256kB"}):
        assert pair.subject.error(sql).sqlstate == "57014"
    check(pair, lateral("places", "sites"))
