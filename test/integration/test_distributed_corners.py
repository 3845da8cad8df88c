"""Reads whose shape makes them easy to get wrong on the nodes, or to leave on the proxy."""

import pytest

from harness.compare import assert_same_rows
from harness.remote import forced, only_remote, placements, remote_nodes, steps, total, uses_rtree

WITHIN = "ST_Contains(z.geom, p.geom)"
WINDOW = "ST_MakeEnvelope(5, 5, 9, 9, 4326)"


@pytest.fixture(scope="module")
def pair(module_proxy_pair):
    pair = module_proxy_pair
    pair.run("""
        CREATE TABLE pings AS
            SELECT i AS id, nullif(i % 7, 6) AS kind, 'p' || i AS code, ARRAY[i % 3, i % 5] AS tags,
                   timestamptz '2021-03-01 00:00+00' + i * interval '7 min' AS seen,
                   ST_Point(i * 37 % 401 / 10.0, i * 91 % 397 / 10.0, 4326) AS geom
            FROM generate_series(1, 2000) i;
        CREATE TABLE zones AS
            SELECT id, id % 5 AS kind, to_json(code) AS notes, ST_Buffer(geom, 1.03, 2) AS geom
            FROM pings WHERE id <= 300;
        INSERT INTO zones VALUES (301, 1, NULL, NULL), (302, 1, NULL, 'SRID=4326;POLYGON EMPTY');
        CREATE TABLE nearby AS SELECT * FROM zones WHERE id BETWEEN 21 AND 30""")
    for name in ("pings", "zones", "nearby"):
        pair.run(f"""ALTER TABLE {name} ADD PRIMARY KEY (id);
                     CREATE INDEX ON {name} USING gist (geom); ANALYZE {name}""")
    pair.run("CREATE UNIQUE INDEX ON pings (code)")
    pair.subject.run("""SELECT geoshard.distribute('pings', fragments => 9),
                               geoshard.distribute('zones', fragments => 6)""")
    return pair


@pytest.mark.parametrize(
    "query",
    [
        "SELECT id, kind IN (SELECT kind FROM nearby WHERE kind < 2) FROM pings WHERE id < 50",
        "SELECT sum((kind > ALL (SELECT kind FROM nearby WHERE kind < 2))::int) FROM pings",
        "SELECT unnest(tags), count(*) FROM pings GROUP BY 1",
        "SELECT (ST_DumpPoints(geom)).path, count(*) FROM zones GROUP BY 1",
        "SELECT 9 / (id - 25) FROM nearby n WHERE NOT EXISTS (SELECT FROM pings WHERE id = n.id)",
        "SELECT f.proargdefaults FROM pg_proc f JOIN pings p ON f.oid = p.id AND pronargdefaults > 0",
    ],
)
def test_the_nodes_compute_only_what_they_can(pair, query):
    assert remote_nodes(pair.subject.plan(query))
    pair.check(query)


@pytest.mark.parametrize(
    "query",
    [
        "SELECT id::text FROM pings p ORDER BY p.id",
        "SELECT CASE WHEN kind = 1 THEN 0 ELSE id END FROM pings p ORDER BY p.id",
        "SELECT id FROM pings p WHERE EXISTS (SELECT FROM zones z WHERE z.kind = p.id) ORDER BY id",
        """SELECT p.id FROM nearby a JOIN nearby b ON a.id = b.id JOIN pings p ON p.id = b.id
           ORDER BY p.id""",
    ],
)
def test_the_nodes_sort_by_the_right_column(pair, query):
    assert "sort" in steps(only_remote(pair.subject.plan(f"{query} LIMIT 4")))
    assert pair.check(f"{query} LIMIT 4", ordered=True)


@pytest.mark.parametrize(
    "rest",
    [
        f"JOIN pings p ON {WITHIN} WHERE now() > '2000-01-01'",
        f"JOIN pings p ON {WITHIN} WHERE (SELECT count(*) = 0 FROM nearby)",
        f"LEFT JOIN pings p ON {WITHIN} WHERE current_user <> ''",
        "FULL JOIN pings p ON z.id = p.id WHERE current_user = ''",
        "LEFT JOIN pings p ON p.id = z.id * 20 WHERE p.id IS NULL",
        "RIGHT JOIN pings p ON p.id = z.id * 2 WHERE z.id IS NULL",
        f"LEFT JOIN pings p ON {WITHIN} AND p.kind = 1 WHERE p.geom IS NULL",
    ],
)
def test_joins_stay_on_the_nodes(pair, rest):
    for outputs in ("z.id, p.id, coalesce(p.kind, z.kind)", "count(*), count(p.id), count(z.id)"):
        query = f"SELECT {outputs} FROM zones z {rest}"
        assert "join" in steps(only_remote(pair.subject.plan(query)))
        pair.check(query)


@pytest.mark.parametrize("join", ["JOIN", "LEFT JOIN"])
@pytest.mark.parametrize("keys", ["z.id", "z.id, z.geom, p.kind"])
def test_columns_that_depend_on_a_key_are_not_grouped_by(pair, join, keys):
    query = f"SELECT z.*, count(p.id) FROM zones z {join} pings p ON {WITHIN} GROUP BY {keys}"
    remote = only_remote(pair.subject.plan(query))
    # The left join keeps the zones in place, so there each group is whole.
    assert ("aggregate" if join == "LEFT JOIN" else "partial aggregate") in steps(remote)
    assert remote["Remote SQL"].count("any_value") == 3
    assert pair.check(query)


@pytest.mark.parametrize(
    "predicate",
    [
        "ST_ContainsProperly({0}, {1})",
        "ST_Relate({0}, {1}, 'T*****FF*')",
        "{0} ~ {1}",
        "{1} @ {0}",
        "{0} &&& {1}",
        "ST_3DIntersects({0}, {1})",
        "ST_3DDWithin({0}, {1}, 0.21)",
        "ST_DFullyWithin({0}, {1}, 3.1)",
        "ST_3DDFullyWithin({0}, {1}, 3.1)",
        "ST_Covers({0}::geography, {1}::geography)",
        "ST_CoveredBy({1}::geography, {0}::geography)",
    ],
)
def test_other_predicates_prune_and_use_the_operator(pair, predicate):
    pair.run("SET client_min_messages = warning")
    query = f"SELECT id FROM pings WHERE {predicate.format(WINDOW, 'geom')}"
    assert only_remote(pair.subject.plan(query))["Inputs"][0]["Fragments"] <= 4
    pair.check(query)

    query = f"""SELECT p.id, z.id FROM pings p
                LEFT JOIN zones z ON {predicate.format("z.geom", "p.geom")} AND z.id % 6 = 2"""
    remote = only_remote(pair.subject.plan(query, analyze=True))
    assert placements(remote)["z"] == "fetched by region"
    assert 0 < total(remote, "Candidate Pairs") < 5000
    answer = pair.check(query)
    with pair.subject.settings(forced()):
        assert uses_rtree(pair.subject.plan(query))
        assert_same_rows(pair.subject.rows(query), answer)


def test_a_pattern_that_allows_distance_prunes_nothing(pair):
    query = f"SELECT count(*) FROM pings WHERE ST_Relate({WINDOW}, geom, 'FF*FF****')"
    assert only_remote(pair.subject.plan(query))["Inputs"][0]["Fragments"] == 9
    pair.check(query)


def test_a_loop_fetches_its_inner_rows_once(pair):
    # Each filter passes every row, and is expected to pass next to none.
    query = """SELECT count(*) FROM crowd a JOIN zones z ON a.id < z.id
               WHERE a.id % 1 = 0 AND a.kind % 1 = 0 AND z.id % 1 = 0 AND z.kind % 1 = 0"""
    pair.run("CREATE TABLE crowd AS TABLE pings; ANALYZE crowd")
    pair.subject.run("SELECT geoshard.distribute('crowd', fragments => 3)")
    assert 0 < total(only_remote(pair.subject.plan(query, analyze=True)), "Rows Fetched") <= 2 * 302
    pair.check(query)


@pytest.mark.parametrize(
    "condition",
    ["seen >= date '2021-03-05'", "timestamp '2021-03-02 03:00' > seen", "seen < current_date"],
)
def test_the_proxy_applies_the_time_zone_to_a_constant(pair, condition):
    query = f"SELECT count(*) FROM pings WHERE {condition}"
    zone = {"TimeZone": "Asia/Tokyo"}
    with pair.oracle.settings(zone), pair.subject.settings(zone):
        assert "partial aggregate" in steps(only_remote(pair.subject.plan(query)))
        pair.check(query)


@pytest.mark.parametrize(
    "condition",
    [
        "code = ANY (ARRAY(SELECT 'p21'::varchar))",
        "id = CASE (SELECT 1) WHEN 1 THEN 7 ELSE 8 END",
    ],
)
def test_converted_parameters_find_their_rows_by_key(pair, condition):
    query = f"SELECT id FROM pings WHERE {condition}"
    assert only_remote(pair.subject.plan(query, analyze=True))["Remote Queries"] == 1
    assert pair.check(query)


def test_two_samples_are_independent(pair):
    sample = "TABLESAMPLE BERNOULLI (30)"
    query = f"SELECT count(*) FROM pings a {sample} JOIN pings b {sample} USING (id)"
    assert "join" in steps(only_remote(pair.subject.plan(query)))
    assert 60 < pair.subject.value(query) < 350


def test_a_function_reads_in_a_parallel_worker(pair):
    pair.run("""CREATE FUNCTION pings_near(shape geometry) RETURNS bigint STABLE PARALLEL SAFE
                LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT count(*) FROM pings WHERE geom && shape); END'""")
    query = "SELECT id, pings_near(geom) FROM nearby"
    with pair.subject.settings({"force_parallel_mode": "on"}):
        assert pair.subject.plan(query, analyze=True).one("Gather")["Workers Launched"] == 1
        assert pair.check(query)


def test_plans_and_errors_do_not_show_what_a_subquery_found(pair):
    query = f"""SELECT 9 / (p.id - {{}}) FROM zones z JOIN pings p
                ON {WITHIN} AND p.code || z.id <> (SELECT 'hid''den' || min(id) FROM nearby)"""
    assert (
        "den21" not in only_remote(pair.subject.plan(query.format(0), analyze=True))["Remote SQL"]
    )
    context = pair.subject.error(query.format(1)).context
    assert "st_contains" in context
    assert "den21" not in context


@pytest.mark.parametrize(
    ("other", "prunes"),
    [
        ("geom && ST_MakeEnvelope(38, 38, 40, 40, 4326)", True),
        (
            "kind = 1 AND (ST_DWithin(geom, ST_Point(39, 39, 4326), 2) OR geom && ST_Point(99, 9))",
            True,
        ),
        ("ST_DWithin(geom::geography, 'POINT(39 39)', 99999)", False),
        ("kind = 1 AND (geom && ST_Point(99, 9) OR id > 5)", False),
    ],
)
def test_alternative_windows(pair, other, prunes):
    query = f"SELECT id FROM pings WHERE geom && {WINDOW} OR {other}"
    assert (only_remote(pair.subject.plan(query))["Inputs"][0]["Fragments"] <= 5) == prunes
    assert pair.check(query)


def test_a_small_side_is_filtered_on_the_proxy_before_the_join(pair):
    query = f"""SELECT count(*) FROM zones z JOIN pings p ON {WITHIN}
                WHERE z.id < 30 AND to_char(z.id, '999') ~ '7'"""
    join = pair.subject.plan(query).one("GeoshardJoin")
    assert placements(join) == {"z": "shipped", "p": "in place"}
    assert "partial aggregate" in steps(join)
    pair.check(query)


def test_a_window_spares_the_far_fragments_of_a_small_table(pair):
    pair.run("CREATE TABLE sparse AS SELECT geom FROM pings WHERE id % 40 = 0; ANALYZE sparse")
    pair.subject.run("SELECT geoshard.distribute('sparse', fragments => 6)")
    query = f"""SELECT p.id, s.geom FROM pings p LEFT JOIN sparse s ON ST_DWithin(p.geom, s.geom, 1)
                WHERE p.geom && {WINDOW}"""
    remote = only_remote(pair.subject.plan(query))
    assert placements(remote)["s"] == "fetched by region"
    assert all(entry["Fragments"] <= 3 for entry in remote["Inputs"])
    assert pair.check(query)


@pytest.mark.parametrize(
    "rest",
    [
        "WHERE CASE WHEN $1 ~ '^[0-9]+$' THEN p.id = $1::int ELSE code = $1 END",
        "WHERE CASE $1 WHEN 'p7' THEN p.id = 7 ELSE p.id = $1::int END",
        "WHERE $1 = 'p7' OR p.id = $1::int",
        "WHERE code = $1 OR $1 <> 'p7' AND p.kind = $1::int",
        f"JOIN zones z ON {WITHIN} WHERE $1 <> 'p7' AND p.id = $1::int",
        f"JOIN nearby z ON {WITHIN} WHERE $1 <> 'p7' AND z.id >= $1::int",
    ],
)
def test_a_parameter_is_converted_only_where_a_test_allows_it(pair, rest):
    generic = {"plan_cache_mode": "force_generic_plan"}
    with pair.oracle.settings(generic), pair.subject.settings(generic):
        pair.run(f"DEALLOCATE ALL; PREPARE found(text) AS SELECT count(*) FROM pings p {rest}")
        assert "partial aggregate" in steps(only_remote(pair.subject.plan("EXECUTE found('25')")))
        for text in ("25", "p7"):
            pair.check(f"EXECUTE found('{text}')")
