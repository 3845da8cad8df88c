"""The join operator against plain PostGIS, on a single server."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import Geometries, geometry, wait_until

OPERATOR = "GeoshardSpatialJoin"
TOPOLOGICAL = (
    *("Intersects", "Contains", "Within", "Covers", "CoveredBy"),
    *("Touches", "Crosses", "Overlaps", "Equals"),
)
CONDITIONS = (
    *(f"ST_{name}(a.geom, b.geom)" for name in TOPOLOGICAL),
    "a.geom && b.geom",
    *(f"ST_DWithin(a.geom, b.geom, {distance})" for distance in (0, 1, 2.5)),
)
NEAR = "ST_DWithin(a.geom, b.geom, 0.7)"
SHAPES = {
    "inner": "SELECT a.id, b.id, a.note, b.note FROM {a} a JOIN {b} b ON {on}",
    "left": "SELECT a.id, b.id, b.note FROM {a} a LEFT JOIN {b} b ON {on}",
    "semi": "SELECT a.id, a.note FROM {a} a WHERE EXISTS (SELECT FROM {b} b WHERE {on})",
    "anti": "SELECT a.id, a.note FROM {a} a WHERE NOT EXISTS (SELECT FROM {b} b WHERE {on})",
}
PARALLEL = {
    "parallel_setup_cost": 0,
    "parallel_tuple_cost": 0,
    "min_parallel_table_scan_size": 0,
    "max_parallel_workers_per_gather": 2,
}
SERIAL = {"max_parallel_workers_per_gather": 0}
STARVED = {"work_mem": "64kB", "hash_mem_multiplier": 1}
MODES = {
    "in memory": SERIAL,
    "spilled": SERIAL | STARVED,
    "parallel": PARALLEL,
    "parallel and spilled": PARALLEL | STARVED,
}


def load(pair, table, rows, column="geom geometry"):
    pair.run(f"CREATE TABLE {table} (id int, {column}, note text)")
    pair.copy(table, [(n, shape, None if n % 7 == 0 else "x" * (n % 20)) for n, shape in rows])
    pair.run(f"ANALYZE {table}")


def check(pair, sql, parameters=None, **options):
    """Compare the answers, having shown that ours comes from the operator. Return its plan."""
    __tracebackhide__ = True
    joins = pair.subject.plan(sql, parameters, analyze=True).find(OPERATOR)
    assert joins, sql
    pair.check(sql, parameters, **options)
    return joins[0]


@pytest.fixture(scope="module")
def tables(module_standalone_pair):
    pair = module_standalone_pair
    every_dimension = ("", "", "Z", "M", "ZM")
    load(pair, "small", Geometries(1, dimensions=every_dimension).rows(160))
    load(pair, "large", Geometries(2, dimensions=every_dimension).rows(300))
    load(pair, "sparse", Geometries(3, grid=150).rows(500))
    load(pair, "sparser", Geometries(4, grid=150).rows(1500))
    pair.oracle.run("CREATE INDEX ON sparse USING gist (geom)")
    pair.oracle.run("CREATE INDEX ON sparser USING gist (geom)")


@pytest.fixture
def pair(tables, standalone_pair):
    return standalone_pair


@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.parametrize(("a", "b"), [("small", "large"), ("large", "small")])
def test_predicates_on_shapes_that_share_edges(pair, condition, a, b):
    join = check(pair, f"SELECT a.id, b.id FROM {a} a JOIN {b} b ON {condition}")
    assert join["Matches"] > 0
    assert join["Pairs Left to PostGIS"] < join["Candidate Pairs"] / 2


@pytest.mark.parametrize("condition", CONDITIONS)
def test_predicates_where_rounding_decides(pair, condition):
    place = {"step": 0.1, "origin": (500000.3, -4e6), "grid": 18}
    load(pair, "a", Geometries(5, **place).rows(100))
    load(pair, "b", Geometries(5, **place).rows(140))
    condition = condition.replace(", 1)", ", 0.1)").replace("2.5", "0.25")
    check(pair, f"SELECT a.id, b.id FROM a JOIN b ON {condition}")


@pytest.mark.parametrize("condition", [CONDITIONS[0], "a.geom && b.geom", NEAR])
def test_curves_and_collections(pair, condition):
    kinds = (*geometry.GEOGRAPHY, *geometry.CURVED, "TRIANGLE")
    # Off the grid: where a collection merely touches, PostGIS's answer depends on its cache.
    load(pair, "odd", Geometries(6, kinds, empties=0, origin=(0.013, 0.037)).rows(80))
    check(pair, f"SELECT a.id, b.id FROM odd a JOIN small b ON {condition}")


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("shape", SHAPES)
def test_join_types_with_either_side_indexed(pair, shape, mode):
    kinds = set()
    with pair.subject.settings(MODES[mode]):
        for a, b in (("sparse", "sparser"), ("sparser", "sparse")):
            on = f"{NEAR} AND (a.id + b.id) % 5 > 0"
            join = check(pair, SHAPES[shape].format(a=a, b=b, on=on))
            assert join["Parallel Aware"] == ("parallel" in mode)
            assert (join["Partitions"] > 1) == ("spilled" in mode)
            kinds.add(join["Join Type"])
    assert len(kinds) == (1 if shape == "inner" else 2)


@pytest.mark.parametrize("mode", MODES)
def test_full_join_which_postgresql_alone_refuses(pair, mode):
    tables = f"sparse a {{}} JOIN sparser b ON {NEAR}"
    expected = pair.oracle.rows(
        f"SELECT a.id, b.id FROM {tables.format('LEFT')} "
        f"UNION SELECT a.id, b.id FROM {tables.format('RIGHT')}"
    )
    with pair.subject.settings(MODES[mode]):
        actual = pair.subject.rows(f"SELECT a.id, b.id FROM {tables.format('FULL')}")
    assert sorted(actual, key=str) == sorted(expected, key=str)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("a", "b"), [("small", "nothing"), ("nothing", "small")])
def test_an_empty_side(pair, shape, a, b):
    pair.run("CREATE TABLE nothing (LIKE small)")
    check(pair, SHAPES[shape].format(a=a, b=b, on=NEAR))


@pytest.mark.parametrize(
    "condition",
    [
        "ST_DWithin(a.geom, b.geom, nullif(a.id % 4, 3))",
        "ST_DWithin(a.geom, b.geom, b.id % 3 / 2.0)",
        "ST_DWithin(a.geom, b.geom, (a.id % 3 - 1)::float8 + (b.id % 2 + 1)::float8)",
        "ST_DWithin(a.geom, b.geom, (SELECT min(id) FROM small))",
        "ST_DWithin(a.geom, b.geom, (SELECT min(id) FROM small WHERE false))",
        "ST_DWithin(a.geom, b.geom, 'NaN')",
        "ST_DWithin(a.geom, b.geom, 'Infinity') AND a.id < 9",
        "ST_Contains(ST_Envelope(a.geom), ST_Centroid(b.geom))",
        "a.geom && ST_Expand(b.geom, 1) AND ST_Distance(a.geom, b.geom) < 1",
        "ST_Intersects(a.geom, b.geom) AND NOT ST_Touches(a.geom, b.geom)",
        "ST_Intersects(a.geom, b.geom) AND a.id + b.id IN (SELECT id * 2 FROM large)",
    ],
)
def test_distances_expressions_and_further_conditions(pair, condition):
    check(pair, f"SELECT a.id, b.id FROM small a LEFT JOIN sparse b ON {condition}")


@pytest.mark.parametrize(
    "sql",
    [
        f"SELECT a::text, b::text, a.ctid, b.geom FROM small a JOIN sparse b ON {NEAR}",
        f"SELECT count(*) FROM small a JOIN small b ON {NEAR} AND a.id < b.id",
        f"SELECT a.id * b.id, a.id, a.id FROM small a JOIN sparse b ON {NEAR}",
        f"SELECT a.id FROM sparse a LEFT JOIN small b ON {NEAR} WHERE b.note IS NULL",
        f"SELECT a.id, b.one FROM sparse a LEFT JOIN (SELECT 1 one, geom FROM small) b ON {NEAR}",
        f"""SELECT c.id, j.sum FROM sparse c LEFT JOIN (
              SELECT a.id, coalesce(a.id + b.id, 0) sum FROM small a JOIN sparse b ON {NEAR}) j
            USING (id)""",
        f"""SELECT a.id, b.id, c.id FROM sparse a JOIN sparser b ON {NEAR}
            JOIN sparse c ON ST_Contains(c.geom, b.geom)""",
        f"""SELECT a.id, b.id FROM (TABLE small UNION ALL TABLE sparse) a
            JOIN (TABLE sparser UNION ALL SELECT 0, 'SRID=4326;POINT(3 3)', '') b ON {NEAR}""",
    ],
)
def test_columns_and_surrounding_plans(pair, sql):
    check(pair, sql)


@pytest.mark.parametrize("mode", ["in memory", "spilled"])
@pytest.mark.parametrize("shape", ["inner", "anti"])
@pytest.mark.parametrize(
    ("a", "b", "distance"),
    [
        ("(SELECT * FROM sparse WHERE id % 3 <> n)", "sparser", "1"),
        ("sparse", "(SELECT * FROM sparser WHERE id % 3 <> n)", "1"),
        ("sparse", "sparser", "n"),
    ],
)
def test_rescans(pair, mode, shape, a, b, distance):
    join = SHAPES[shape].format(a=a, b=b, on=f"ST_DWithin(a.geom, b.geom, {distance})")
    sql = f"SELECT n, (SELECT sum(hashtext(j::text)) FROM ({join}) j) FROM generate_series(0, 2) n"
    with pair.subject.settings(MODES[mode]):
        assert check(pair, sql)["Actual Loops"] == 3


@pytest.mark.parametrize("mode", ["parallel", "parallel and spilled"])
def test_rescans_of_a_parallel_join(pair, mode):
    join = SHAPES["anti"].format(a="sparse", b="sparser", on=NEAR)
    sql = f"""SELECT * FROM (VALUES (1), (2), (3)) v
              LEFT JOIN (SELECT count(*) FROM ({join}) j) c ON true"""
    with pair.subject.settings(MODES[mode] | {"enable_material": "off"}):
        plan = check(pair, sql)
    assert plan["Shared Build"]
    assert plan["Actual Loops"] >= 3


def test_generic_plans_and_cursors(pair):
    pair.run("SET plan_cache_mode = force_generic_plan")
    pair.run(
        "PREPARE near (float8) AS "
        "SELECT a.id, b.id FROM small a JOIN sparse b ON ST_DWithin(a.geom, b.geom, $1)"
    )
    for distance in ("0.5", "NULL", "3"):
        check(pair, f"EXECUTE near({distance})")

    sql = f"SELECT a.id, b.id FROM sparse a JOIN sparser b ON {NEAR}"
    subject = pair.subject
    with subject.settings(STARVED), subject.connection.transaction():
        subject.run(f"DECLARE c SCROLL CURSOR FOR {sql}; DECLARE abandoned CURSOR FOR {sql}")
        subject.run("FETCH 1 FROM abandoned")
        first = subject.rows("FETCH 10 FROM c")
        assert subject.rows("FETCH BACKWARD 1 FROM c") == first[8:9]
        assert sorted(first[:9] + subject.rows("FETCH ALL FROM c")) == sorted(pair.oracle.rows(sql))
    assert not subject.notices


@pytest.mark.parametrize("mode", ["in memory", "spilled"])
@pytest.mark.parametrize(
    ("name", "compression"), [("Intersects", "pglz"), ("Covers", "lz4"), ("Touches", "pglz")]
)
def test_large_compressed_and_out_of_line_polygons(pair, name, compression, mode):
    pair.run(f"SET default_toast_compression = {compression}")
    pair.run(
        """CREATE TABLE big AS
           SELECT id, repeat(md5(id::text), 200) AS note, ST_SetSRID(ST_Difference(
             ST_Segmentize(ST_Buffer(ST_Point(id * 12, id * 11), 20, 2 * id), 0.2 / id),
             ST_Buffer(ST_Point(id * 12 + 3, id * 11), 6, 30)), 4326) AS geom
           FROM generate_series(1, 9) id;
           CREATE TABLE dots AS SELECT * FROM sparse UNION ALL
             SELECT -1, ST_Point(x / 2.0, y * 2, 4326), '' FROM generate_series(0, 250) x,
                    generate_series(0, 60) y WHERE %s;
           ANALYZE big, dots""".replace("%s", str(name != "Touches"))
    )
    sql = f"""SELECT a.id, b.id, length(a.note)
              FROM big a LEFT JOIN dots b ON ST_{name}(a.geom, b.geom)"""
    with pair.subject.settings(MODES[mode]):
        check(pair, sql)


@pytest.mark.parametrize("shape", SHAPES)
def test_memory_is_bounded_under_extreme_skew(pair, shape):
    pair.run(
        """CREATE TABLE crowd AS
           SELECT id, '' AS note, CASE WHEN id % 10 > 0 THEN ST_Point(-1, -1)
                                       ELSE ST_Point(id % 997, id % 991) END AS geom
           FROM generate_series(1, 30000) id;
           CREATE TABLE plots AS
           SELECT id, '' AS note, CASE WHEN id = 1 THEN ST_MakeEnvelope(-2, -2, 990, 990)
                                       ELSE ST_Expand(ST_Point(id % 983, id % 977), 2) END AS geom
           FROM generate_series(1, 6000) id;
           ANALYZE crowd, plots"""
    )
    pair.oracle.run(
        "CREATE INDEX ON crowd USING gist (geom); CREATE INDEX ON plots USING gist (geom)"
    )
    with pair.subject.settings(SERIAL | {"work_mem": "256kB"}):
        for a, b in (("crowd", "plots"), ("plots", "crowd")):
            rows = SHAPES[shape].format(a=a, b=b, on="ST_Intersects(a.geom, b.geom)")
            join = check(pair, f"SELECT count(*), sum(hashtext(j::text)) FROM ({rows}) j")
            assert join["Partitions"] > 1
            assert join["Peak Memory Usage"] <= 4 * 256


@pytest.mark.parametrize(("a", "b"), [(5000, 20000), (20000, 5000)])
def test_exists_among_identical_points_is_not_quadratic(pair, a, b):
    pair.subject.run(
        f"""CREATE TABLE a AS SELECT ST_Point(1, 1) geom FROM generate_series(1, {a});
            CREATE TABLE b AS SELECT ST_Point(1, 1) geom FROM generate_series(1, {b});
            ANALYZE a, b"""
    )
    sql = "SELECT FROM a WHERE EXISTS (SELECT FROM b WHERE ST_Intersects(a.geom, b.geom))"
    join = pair.subject.plan(sql, analyze=True).one(OPERATOR)
    assert join["Actual Rows"] == join["Candidate Pairs"] == a


@pytest.mark.parametrize("mode", ["in memory", "parallel and spilled"])
@pytest.mark.parametrize(
    "condition",
    [
        "ST_Intersects(a.geog, b.geog)",
        "ST_DWithin(a.geog, b.geog, 150000)",
        "ST_DWithin(a.geog, b.geom::geography, a.id * 3000, false)",
        "ST_DWithin(a.geom::geography, b.geom::geography, 20000)",
    ],
)
def test_geography_at_the_antimeridian_and_the_poles(pair, condition, mode):
    for table, seed, count in (("a", 7, 120), ("b", 8, 200)):
        kinds = ("POINT", "LINESTRING", "MULTIPOINT") if table == "a" else ("POINT",)
        load(pair, table, Geometries(seed, kinds, globe=True, off_grid=1).rows(count))
        pair.run(f"ALTER TABLE {table} ADD geog geography; UPDATE {table} SET geog = geom")
    with pair.subject.settings(MODES[mode]):
        for shape in ("left", "semi"):
            check(pair, SHAPES[shape].format(a="a", b="b", on=condition))


@pytest.mark.parametrize(
    ("stray", "condition"),
    [
        ("SRID=3857;POINT(999 999)", "ST_Intersects(a.geom, b.geom)"),
        ("SRID=3857;POINT EMPTY", "ST_Contains(a.geom, b.geom)"),
        ("SRID=4326;POINT(999 999)", "ST_DWithin(ST_Translate(a.geom, 1e4, 0), b.geom, -1)"),
        ("SRID=4326;POINT(999 999)", "ST_DWithin(a.geom, b.geom, sign(a.id))"),
        ("SRID=3857;POINT(99 80)", "ST_DWithin(a.geom::geography, b.geom::geography, 1)"),
        ("SRID=4269;POINT(99 80)", "ST_DWithin(a.geom::geography, b.geom::geography, 1)"),
        (
            "SRID=4326;CIRCULARSTRING(99 0,100 1,101 0)",
            "ST_Intersects(a.geom::geography, b.geom::geography)",
        ),
    ],
)
@pytest.mark.parametrize("count", [5, 1000])
def test_errors_that_boxes_would_hide(pair, stray, condition, count):
    load(pair, "a", [(-1, stray), *Geometries(9, ("POINT",)).rows(count)])
    sql = f"SELECT count(*) FROM a JOIN small b ON {condition}"
    assert pair.subject.plan(sql).find(OPERATOR)
    pair.check_error(sql)


@pytest.mark.parametrize(
    "condition",
    ["ST_SRID(a.geom) = ST_SRID(b.geom) AND ST_Intersects(a.geom, b.geom)", "a.geom && b.geom"],
)
def test_mixed_srids_that_raise_no_error(pair, condition):
    load(pair, "mixed", Geometries(10, srids=(4326, 3857, 0)).rows(200))
    with pair.subject.settings({"enable_hashjoin": "off", "enable_mergejoin": "off"}):
        check(pair, f"SELECT a.id, b.id FROM mixed a JOIN mixed b ON {condition}")


@pytest.mark.parametrize("condition", ["ST_Intersects(a.geom, b.geom)", NEAR])
def test_invalid_rows_do_not_disturb_the_others(pair, condition):
    source = Geometries(11)
    load(pair, "a", source.rows(200) + [(-n, source.invalid()) for n in range(1, 40)])
    pair.run("DELETE FROM a WHERE ST_AsText(geom) LIKE '%NaN%' AND id < -20")
    load(pair, "b", Geometries(12, ("POINT",)).rows(300))
    pair.subject.run("DELETE FROM a WHERE ST_AsText(geom) LIKE 'LINESTRING%NaN%'")
    sql = f"SELECT a.id, b.id FROM a JOIN b ON {condition}"
    assert pair.subject.plan(sql).find(OPERATOR)
    actual = [row for row in pair.subject.rows(sql) if row[0] > 0]
    assert sorted(actual) == sorted(pair.oracle.rows(f"{sql} AND a.id > 0"))


def test_an_update_rechecks_a_row_that_changed_meanwhile(standalone):
    standalone.run(
        """CREATE TABLE pins AS
           SELECT id, 0 AS plot, ST_Point(id, 0) geom FROM generate_series(1, 3) id;
           CREATE TABLE plots AS
           SELECT id, ST_Expand(ST_Point(id, 0), 0.4) geom FROM generate_series(1, 3) id"""
    )
    update = "UPDATE pins SET plot = p.id FROM plots p WHERE ST_Contains(p.geom, pins.geom)"
    assert standalone.plan(update).find(OPERATOR)
    waiting = "SELECT count(*) FROM pg_locks WHERE NOT granted"
    with standalone.another() as other, ThreadPoolExecutor() as pool:
        with other.connection.transaction():
            other.run("UPDATE pins SET geom = ST_Point(id, id * id / 10.0) WHERE id > 1")
            other.run("UPDATE pins SET geom = ST_Point(2, 0.1) WHERE id = 2")
            updating = pool.submit(standalone.run, update)
            wait_until(lambda: other.value(waiting))
        updating.result()
    assert standalone.rows("SELECT id, plot FROM pins ORDER BY id") == [(1, 1), (2, 2), (3, 0)]


@pytest.mark.parametrize("mode", MODES)
def test_a_timeout_stops_the_join_and_leaves_nothing_behind(standalone, mode):
    standalone.run(
        "CREATE TABLE p AS SELECT ST_Point(n % 9, 0) geom FROM generate_series(1, 99999) n"
    )
    sql = "SELECT count(*) FROM p a JOIN p b ON ST_DWithin(a.geom, b.geom, 99)"
    with standalone.settings(MODES[mode] | {"statement_timeout": "200ms"}):
        assert standalone.plan(sql).find(OPERATOR)
        assert standalone.error(sql).sqlstate == "57014"
    assert standalone.value("SELECT count(*) FROM pg_ls_tmpdir()") == 0


def test_parallel_workers_are_counted(pair):
    sql = SHAPES["inner"].format(a="sparse", b="sparser", on=NEAR)
    with pair.subject.settings(PARALLEL | {"parallel_leader_participation": "off"}):
        assert check(pair, sql)["Matches"] == len(pair.oracle.rows(sql))
