"""The planner takes the join operator where it is the faster plan, and only there."""

import pytest

from harness import Database

OPERATOR = "GeoshardSpatialJoin"
JOIN = "SELECT p.id, z.id FROM points p JOIN zones z ON ST_Contains(z.geom, p.geom)"


@pytest.fixture(scope="module")
def database(module_standalone):
    module_standalone.run(
        """CREATE TABLE points AS
           SELECT id, ST_Point(id % 317, id / 317.0, 4326) geom FROM generate_series(1, 50000) id;
           CREATE TABLE zones AS SELECT id, ST_Buffer(geom, 1) geom FROM points WHERE id % 20 = 0;
           ALTER TABLE points ADD PRIMARY KEY (id);
           ALTER TABLE zones ADD PRIMARY KEY (id);
           CREATE INDEX ON points USING gist (geom);
           CREATE INDEX ON zones USING gist (geom);
           CREATE VIEW all_points AS TABLE points UNION ALL TABLE points;
           CREATE VIEW all_zones AS TABLE zones UNION ALL TABLE zones;
           ANALYZE points, zones"""
    )
    return module_standalone


def without_statistics(sql):
    return sql.replace(" points ", " all_points ").replace(" zones ", " all_zones ")


@pytest.mark.parametrize("sql", [JOIN, without_statistics(JOIN)])
def test_a_whole_join_indexes_the_smaller_side(database, sql):
    join = database.plan(sql).one(OPERATOR)
    probe, build = join["Plans"]
    assert "zones" in str(build)
    assert "zones" not in str(probe)


def test_a_default_selectivity_is_not_believed(database):
    assert database.plan(without_statistics(JOIN)).one(OPERATOR)["Plan Rows"] < 250000


@pytest.mark.parametrize(
    "sql",
    [
        f"{JOIN} WHERE z.id < 200",
        f"{JOIN} WHERE p.id < 10",
        f"{JOIN} LIMIT 5",
        f"{JOIN} AND p.id = z.id",
        f"{JOIN} JOIN zones y ON ST_Intersects(y.geom, z.geom) WHERE y.id = 20",
        without_statistics(f"{JOIN} WHERE z.id < 200"),
        """SELECT FROM zones z WHERE id < 500
           AND EXISTS (SELECT FROM points p WHERE ST_DWithin(z.geom, p.geom, 1))""",
    ],
)
def test_selective_queries_keep_their_plans(database, sql):
    assert not database.plan(sql).find(OPERATOR)


@pytest.mark.parametrize(("radius", "expected"), [(30, True), (0.5, False)])
def test_few_polygons_are_judged_by_the_ground_they_cover(database, standalone, radius, expected):
    standalone.run(
        f"""CREATE TABLE few AS SELECT ST_Expand(ST_Point(x, y, 4326), {radius}) geom
            FROM generate_series(30, 290, 60) x, generate_series(30, 150, 60) y; ANALYZE few"""
    )
    sql = "SELECT FROM few f JOIN points p ON ST_Intersects(f.geom, p.geom)"
    assert bool(standalone.plan(sql).find(OPERATOR)) == expected


def test_the_setting_turns_it_off(database):
    with database.settings({"geoshard.enable_spatial_join": "off"}):
        assert not database.plan(JOIN).find(OPERATOR)


def test_it_is_not_compiled(database):
    explain = f"EXPLAIN (FORMAT JSON) {JOIN}"
    with database.settings({"jit": "on", "jit_above_cost": 1}):
        assert "JIT" not in database.value(explain)[0]
        with database.settings({"geoshard.enable_spatial_join": "off"}):
            assert "JIT" in database.value(explain)[0]


def test_it_needs_the_extension(standalone_server):
    sql = """SELECT FROM generate_series(1, 999) a JOIN generate_series(1, 999) b
             ON ST_Intersects(ST_Point(a, a), ST_Point(b, b))"""
    with (
        Database(standalone_server) as database,
        database.connection.transaction(force_rollback=True),
    ):
        assert database.plan(sql).find(OPERATOR)
        database.run("DROP EXTENSION geoshard_node CASCADE")
        assert not database.plan(sql).find(OPERATOR)
