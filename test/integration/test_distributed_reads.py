"""Reads of one distributed table: what runs on the nodes, and what is skipped."""

import io
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.remote import only_remote, remote_nodes, steps, total
from tools.cluster import wait_until

WINDOW = "ST_MakeEnvelope(10, 10, 13, 13, 4326)"
SPOT = "ST_Point(20.3, 30.7, 4326)"


@pytest.fixture(scope="module")
def pair(module_proxy_pair):
    pair = module_proxy_pair
    pair.run("""
        CREATE TYPE mood AS ENUM ('sad', 'ok', 'glad');
        CREATE TYPE span AS (low timestamptz, high float8);
        CREATE DOMAIN positive AS int CHECK (VALUE > 0);
        CREATE FUNCTION is_odd(int) RETURNS boolean LANGUAGE plpgsql
            AS 'BEGIN RETURN $1 % 2 = 1; END';
        CREATE TABLE places (
            id int PRIMARY KEY, gone int, "Na$1me {0}" text, code varchar(8) COLLATE "C",
            size positive, mood mood, span span, tags text[], details jsonb, seen timestamptz,
            price numeric, ratio float8, geom geometry(Geometry, 4326));
        ALTER TABLE places DROP gone""")
    draw = random.Random(1)
    rows = [
        (
            i,
            draw.choice(["Åre", "o'clock", "Zed", "a\\b", None]),
            draw.choice(["a", "B", "c"]),
            i % 9 + 1,
            draw.choice(["sad", "ok", "glad", None]),
            f'("2020-01-{i % 28 + 1} 12:00+00",{i / 7})',
            [f"t{i % 3}", "é"],
            f'{{"n": {i % 4}, "s": "é"}}',
            f"2021-03-{i % 28 + 1} 23:30+00",
            i / 8,
            draw.random(),
            f"SRID=4326;POINT({draw.uniform(0, 60)} {draw.uniform(0, 60)})",
        )
        for i in range(1, 3001)
    ]
    odd_shapes = [None, "SRID=4326;POINT EMPTY", "SRID=4326;LINESTRING(0.5 0.5, 59 59.5)"]
    rows += [(3001 + i, *[None] * 10, shape) for i, shape in enumerate(odd_shapes)]
    pair.copy("places", rows)
    pair.run("CREATE INDEX ON places USING gist (geom); ANALYZE places")
    pair.subject.run("SELECT geoshard.distribute('places', fragments => 12)")
    return pair


def fragments_used(remote):
    return remote["Inputs"][0]["Fragments"]


@pytest.mark.parametrize(
    "condition",
    [
        f"geom && {WINDOW}",
        f"ST_Intersects({WINDOW}, geom)",
        f"ST_Within(geom, {WINDOW}) AND size > 2",
        f"ST_DWithin(geom, {SPOT}, 2)",
        f"ST_DWithin(geom::geography, {SPOT}::geography, 200000)",
        "geom && ST_Expand(ST_Point(10, 10), 2 + extract(year FROM now())::int / 9999)",
        "ST_Intersects(geom, ST_MakeEnvelope(0, 0, 0.6, 0.6, 4326))",  # the long line's end
        "id = 77",
        "77::bigint = id",
        "id IN (5, 1500, NULL, 99999)",
    ],
)
def test_filters_skip_fragments(pair, condition):
    query = f"SELECT id FROM places WHERE {condition}"
    assert fragments_used(only_remote(pair.subject.plan(query))) <= 5
    assert pair.check(query)


@pytest.mark.parametrize(
    "condition", ["geom && ST_Point(170, 80)", "id = -1", "geom && 'POINT EMPTY'::geometry"]
)
def test_a_filter_that_nothing_can_pass_asks_no_node(pair, condition):
    query = f"SELECT count(*), max(id) FROM places WHERE {condition}"
    assert only_remote(pair.subject.plan(query, analyze=True))["Remote Queries"] == 0
    pair.check(query)


def test_a_generic_plan_prunes_and_stays_prepared_on_the_nodes(pair, cluster):
    with pair.subject.another() as session:
        session.run("SET plan_cache_mode = force_generic_plan")
        prepare = """PREPARE near(float8, float8) AS
                     SELECT id FROM places WHERE ST_DWithin(geom, ST_Point($1, $2, 4326), 1.5)"""
        session.run(prepare)
        pair.oracle.run(prepare)
        for x, y in [(5, 50), (55, 8), (5, 50.5), ("NULL", 1)]:
            call = f"EXECUTE near({x}, {y})"
            assert fragments_used(only_remote(session.plan(call))) <= 3
            assert sorted(session.rows(call)) == sorted(pair.oracle.rows(call))

        sessions = "SELECT array_agg(pid ORDER BY pid) FROM pg_stat_activity WHERE query ~ '^SELECT geoshard_node.pack'"
        before = [node.psql(sessions) for node in cluster.nodes]
        session.run("EXECUTE near(5, 50.2)")
        assert [node.psql(sessions) for node in cluster.nodes] == before


@pytest.mark.parametrize(
    "condition",
    [
        """"Na$1me {0}" = 'o''clock' OR "Na$1me {0}" LIKE 'a\\\\%'""",
        "code > 'B' AND upper(code) <> 'C'",
        "size BETWEEN 2 AND 3 AND price::int % 2 = 0",
        "mood = 'ok' OR mood IN ('glad') OR mood IS NULL",
        "tags[1] = 't1' AND tags @> '{é}' AND details ->> 'n' = '2'",
        "seen < '2021-03-05' AND seen < now()",
        "CASE size WHEN 1 THEN ratio > 0.5 WHEN 2 THEN NULL ELSE id < 9 END IS NOT FALSE",
        "coalesce(nullif(size, 3), 0) = least(id, 0) AND id IS DISTINCT FROM 2",
        "id::text LIKE '12_'",
        "geom && 'BOX(0.1234567890123456789 0, 9 9)'::box2d",
    ],
)
def test_conditions_run_on_the_nodes(pair, condition):
    query = f"SELECT * FROM places WHERE {condition}"
    assert "Filter" not in only_remote(pair.subject.plan(query))
    assert pair.check(query)


@pytest.mark.parametrize(
    "condition",
    ["is_odd(id)", "mood > 'sad'", "seen::date = '2021-03-02'", "(span).high > 400"],
)
def test_other_conditions_stay_on_the_proxy(pair, condition):
    query = f"SELECT id, 1 / (id - 2) FROM places WHERE {condition} AND id <> 2 ORDER BY id LIMIT 9"
    remote = only_remote(pair.subject.plan(query))
    assert "Filter" in remote
    assert "limit" not in steps(remote)
    assert pair.check(query, ordered=True)


@pytest.mark.parametrize(
    "query",
    [
        "SELECT count(*), sum(id), sum(id::bigint), avg(id), avg(price), stddev(price) FROM places",
        "SELECT min(code), max(seen), bool_and(size > 1), count(mood), max(tags) FROM places",
        "SELECT ST_XMin(ST_Extent(geom)), ST_YMax(ST_Extent(geom)) FROM places WHERE id < 2000",
        "SELECT mood, size, sum(price) FILTER (WHERE id % 2 = 0) FROM places GROUP BY 1, 2",
        "SELECT size * 2 + 1, count(*) FROM places GROUP BY size * 2 HAVING avg(id) > 1500",
        "SELECT count(*) FROM places WHERE id < 0 AND ratio > 0 GROUP BY now()",
        "SELECT size, ST_NPoints(ST_Union(geom)) FROM places WHERE id < 999 GROUP BY 1",
        "SELECT ST_Union(geom) FROM places WHERE ratio > 2",
    ],
)
def test_aggregates_are_split(pair, query):
    remote = only_remote(pair.subject.plan(query, analyze=True))
    assert "partial aggregate" in steps(remote)
    assert total(remote, "Rows") <= 3 * 37
    pair.check(query)


def test_nodes_send_unions_not_their_inputs(pair):
    query = "SELECT round(ST_Area(ST_Union(ST_Expand(ST_SnapToGrid(geom, 10), 5)))) FROM places"
    assert total(only_remote(pair.subject.plan(query, analyze=True)), "Bytes") < 20000
    pair.check(query)


@pytest.mark.parametrize(
    "query",
    [
        "SELECT DISTINCT size, mood FROM places",
        "SELECT count(DISTINCT size), max(size), array_agg(DISTINCT code) FROM places",
    ],
)
def test_distinct_runs_on_the_nodes_first(pair, query):
    remote = only_remote(pair.subject.plan(query, analyze=True))
    assert "distinct" in steps(remote)
    assert total(remote, "Rows") <= 3 * 37
    pair.check(query)


@pytest.mark.parametrize(
    "rest",
    [
        "ORDER BY id DESC LIMIT 5",
        "ORDER BY code, ratio NULLS FIRST, id LIMIT 5 OFFSET 5",
        'ORDER BY "Na$1me {0}" DESC, -id LIMIT (SELECT 4)',
    ],
)
def test_sorted_streams_are_merged(pair, rest):
    query = f"SELECT id, ST_AsText(ST_Buffer(geom, 1, 1)) FROM places {rest}"
    plan = pair.subject.plan(query, analyze=True)
    remote = only_remote(plan)
    assert not plan.find("Sort")
    assert "st_buffer" in remote["Remote SQL"]
    assert total(remote, "Rows") <= 3 * 10
    pair.check(query, ordered=True)


@pytest.mark.parametrize(
    "distance",
    [f"geom <-> {SPOT}", f"geom::geography <-> {SPOT}::geography", f"ST_Distance({SPOT}, geom)"],
)
def test_nearest_fragments_are_visited_first(pair, distance):
    query = f"SELECT id, {distance} FROM places ORDER BY 2, 1 LIMIT "
    remote = only_remote(pair.subject.plan(query + "3", analyze=True))
    assert "nearest first" in steps(remote)
    assert total(remote, "Rows") <= 3 * 5
    for limit in (3, 700, 5000):
        pair.check(query + str(limit), ordered=True)


@pytest.mark.parametrize("shape", ["NULL::geometry", "'SRID=4326;POINT EMPTY'::geometry"])
def test_nearest_to_nothing(pair, shape):
    assert pair.check(f"SELECT id FROM places ORDER BY geom <-> {shape}, id LIMIT 4", ordered=True)


def test_tiles_are_clipped_on_the_nodes(pair):
    query = """
        SELECT length(ST_AsMVT(q)) FROM (
            SELECT ST_AsMVTGeom(ST_Transform(geom, 3857), ST_TileEnvelope(4, 8, 7)) AS geom
            FROM places WHERE geom && ST_Transform(ST_TileEnvelope(4, 8, 7), 4326)) q"""
    remote = only_remote(pair.subject.plan(query))
    assert "st_asmvtgeom" in remote["Remote SQL"]
    assert fragments_used(remote) < 12
    pair.check(query)


@pytest.mark.parametrize(
    "query",
    [
        "SELECT p, row_to_json(p) FROM ONLY places p WHERE id > 2990",
        "SELECT tableoid::regclass, count(DISTINCT ctid) FROM places GROUP BY 1",
        "SELECT id, rank() OVER (PARTITION BY size ORDER BY ratio) FROM places WHERE id < 99",
        "SELECT size, mood, count(*) FROM places GROUP BY ROLLUP (1, 2)",
        "SELECT id, (ST_DumpPoints(ST_Expand(geom, 1))).path FROM places WHERE id < 5",
        "SELECT string_agg(code, ',' ORDER BY id), percentile_disc(0.5) WITHIN GROUP (ORDER BY id) FROM places",
        "SELECT array_agg(9 / (size - 1) ORDER BY id) FILTER (WHERE size > 1) FROM places",
        "SELECT CASE WHEN is_odd(size) THEN 0 ELSE 9 / (size - 1) END FROM places",
        "SELECT DISTINCT ON (size) size, id FROM places ORDER BY size, ratio, id",
        "SELECT id FROM places WHERE id < 4 UNION ALL SELECT size FROM places WHERE id = 9",
        "SELECT g, (SELECT code FROM places WHERE id = g) FROM generate_series(1, 20) g",
        "SELECT x.* FROM generate_series(1, 3) g, LATERAL (SELECT id, g FROM places WHERE id < g) x",
        "SELECT id FROM places WHERE size IN (SELECT size FROM places WHERE id = 1) OR id = 2",
        "SELECT min(id), max(id) FROM places WHERE now() > '2000-01-01'",
        "SELECT count(*) FROM places WHERE now() < '2000-01-01'",
        "SELECT id FROM places ORDER BY size LIMIT 9223372036854775807 OFFSET 3003",
        "SELECT size FROM places ORDER BY size FETCH FIRST 2 ROWS WITH TIES",
        """WITH RECURSIVE chain(n) AS (SELECT 1 UNION ALL
           SELECT id FROM places JOIN chain ON id = n * 3) SELECT * FROM chain""",
    ],
)
def test_any_other_read_gives_the_same_answer(pair, query):
    assert remote_nodes(pair.subject.plan(query))
    pair.check(query)


def test_the_clients_formats_do_not_reach_the_nodes(pair):
    odd = {"DateStyle": "German", "TimeZone": "Asia/Tokyo", "client_encoding": "LATIN1"}
    query = """SELECT span::text, seen::text, details::text, tags, "Na$1me {0}" FROM places
               WHERE seen < '03.03.2021' AND tags[2] = 'é'"""
    with pair.oracle.settings(odd), pair.subject.settings(odd):
        assert pair.check(query)


def test_copy_to(pair):
    def lines(database, source):
        with database.connection.cursor().copy(f"COPY {source} TO STDOUT (FORMAT csv)") as copy:
            return sorted(io.BytesIO(b"".join(copy)))

    for source in ("places", "places (geom, id)"):
        assert lines(pair.subject, source) == lines(pair.oracle, source)


def test_tablesample(pair):
    query = "SELECT id FROM places TABLESAMPLE BERNOULLI (10) REPEATABLE (3) ORDER BY id"
    sample = pair.subject.rows(query)
    assert 200 < len(sample) < 400
    assert pair.subject.rows(query) == sample
    pair.check("SELECT count(*) FROM places TABLESAMPLE SYSTEM (100)")
    pair.check_error("SELECT count(*) FROM places TABLESAMPLE SYSTEM (101)")


def test_cursors_interleave_with_other_queries(pair):
    with pair.subject.settings({"work_mem": "64kB"}):
        pair.run("BEGIN")
        pair.run("DECLARE a CURSOR FOR SELECT id, repeat(code, 999) FROM places ORDER BY id")
        pair.run(
            f"DECLARE b SCROLL CURSOR FOR SELECT id FROM places WHERE geom && {WINDOW} ORDER BY 1"
        )
        for step in ("FETCH 5 a", "FETCH 3 b", "SELECT count(*) FROM places", "FETCH BACKWARD 2 b"):
            pair.check(step, ordered=True)
        assert len(pair.check("FETCH 2500 a", ordered=True)) == 2500
        pair.run("COMMIT")


def test_an_error_on_one_node_leaves_the_session_usable(pair):
    for _ in range(2):
        assert pair.check_error("SELECT sum(1 / (id - 1500)) FROM places") == "22012"
        pair.check("SELECT count(*) FROM places")
    pair.check_error("SELECT id FROM places WHERE ST_DWithin(geom, ST_Point(1, 1, 3857), 9)")
    pair.check_error(f"SELECT id FROM places WHERE ST_DWithin(geom, {SPOT}, -1) OR id = 0")


def test_a_recheck_finds_the_row_that_was_joined(proxy, pair):
    proxy.run("CREATE TABLE notes AS SELECT 1 AS size, 0 AS edits")
    query = """SELECT p.id, n.edits FROM notes n JOIN places p ON p.size = n.size
               WHERE p.id < 30 FOR UPDATE OF n"""
    with proxy.another() as writer, proxy.another() as watcher, ThreadPoolExecutor(1) as pool:
        writer.run("BEGIN; UPDATE notes SET edits = 1")
        waiting = pool.submit(proxy.rows, query)
        wait_until(lambda: watcher.value("SELECT count(*) FROM pg_locks WHERE NOT granted"))
        writer.run("COMMIT")
        assert sorted(waiting.result()) == [(9, 1), (18, 1), (27, 1)]
