"""Joins on the nodes: which side moves, how much of it, and what the proxy does afterwards."""

import random

import pytest

from harness.remote import only_remote, placements, remote_nodes, steps, total
from tools.cluster import wait_until

WITHIN = "ST_Contains(z.geom, p.geom)"


@pytest.fixture(scope="module")
def pair(module_proxy_pair):
    pair = module_proxy_pair
    draw = random.Random(2)

    def points(count):
        for i in range(1, count + 1):
            x, y = draw.uniform(0, 40), draw.uniform(0, 40)
            yield i, i % 7, f"SRID=4326;POINT({x} {y})"

    for name, count, shape in [
        ("pings", 6000, "geom"),
        ("zones", 600, "ST_Buffer(geom, 0.5, 2)"),
        ("roads", 150, "ST_Segmentize(ST_MakeLine(geom, ST_Translate(geom, 6, 1)), 0.002)"),
        ("tiny", 2, "ST_Expand(geom, 3)"),
        ("regions", 30, "ST_Expand(geom, 2)"),
        ("nearby", 5, "ST_Expand(geom, 1)"),
    ]:
        pair.run(f"CREATE TABLE {name} (id int PRIMARY KEY, kind int, geom geometry)")
        pair.copy(name, points(count))
        pair.run(f"""UPDATE {name} SET geom = {shape};
                     CREATE INDEX ON {name} USING gist (geom); ANALYZE {name}""")
    pair.run("ALTER TABLE zones ADD label geometry; UPDATE zones SET label = ST_Centroid(geom)")
    # Or PostGIS would transform both shapes for each of millions of pairs.
    pair.oracle.run("CREATE INDEX ON pings USING gist (ST_Transform(geom, 3857))")
    pair.subject.run("""
        SELECT geoshard.distribute('pings', fragments => 9),
               geoshard.distribute('zones', 'geom', fragments => 6),
               geoshard.distribute('roads', fragments => 6),
               geoshard.distribute('tiny'), geoshard.replicate('regions')""")
    return pair


def analyzed(pair, query, **options):
    remote = only_remote(pair.subject.plan(query, analyze=True))
    assert pair.check(query, **options)
    return remote


def test_the_smaller_side_is_fetched_by_region_and_joined_by_the_operator(pair):
    query = f"SELECT z.kind, count(*), avg(p.id) FROM zones z JOIN pings p ON {WITHIN} GROUP BY 1"
    remote = analyzed(pair, query)
    assert steps(remote) == {"join", "partial aggregate"}
    assert placements(remote) == {"z": "fetched by region", "p": "in place"}
    assert remote["Nodes"] == ["n1", "n2", "n3"]
    assert remote["Tasks"] == total(remote, "Tasks") < 9 * 6
    assert 0 < total(remote, "Rows Fetched") < 600
    matches = pair.oracle.value(f"SELECT count(*) FROM zones z JOIN pings p ON {WITHIN}")
    assert total(remote, "Candidate Pairs") >= total(remote, "Matches") == matches


def test_the_plan_shows_what_the_nodes_spill(pair):
    query = "SELECT count(*) FROM pings a JOIN pings b ON ST_DWithin(a.geom, b.geom, 0.1)"
    assert total(analyzed(pair, query), "Bytes Spilled") == 0
    with pair.subject.settings({"work_mem": "64kB"}):
        assert total(analyzed(pair, query), "Bytes Spilled") > 64 * 1024


def test_a_join_is_estimated_anew_after_analyze(proxy_pair):
    proxy = proxy_pair.subject
    for name in "ab":
        proxy.run(f"""CREATE TABLE {name} AS SELECT ST_Expand(ST_Point(n % 30, n / 30), 0.1) AS geom
                      FROM generate_series(0, 899) n;
                      SELECT geoshard.distribute('{name}'); ANALYZE {name}""")

    def estimate():
        return only_remote(proxy.plan("SELECT FROM a JOIN b ON a.geom && b.geom"))["Plan Rows"]

    assert estimate() == estimate() > 100
    proxy.run("UPDATE b SET geom = ST_Translate(geom, 500, 0); ANALYZE b")
    assert estimate() < 10


def test_only_needed_rows_and_columns_are_fetched(pair):
    def fetched(columns, condition):
        query = f"SELECT {columns} FROM zones z JOIN pings p ON {WITHIN} WHERE {condition}"
        return total(analyzed(pair, query), "Bytes Fetched")

    assert fetched("z.id", "z.kind = 1") * 4 < fetched("z.id", "true") < fetched("z.*", "true")


def test_a_self_join_fetches_only_the_borders(pair):
    query = "SELECT a.id, b.id FROM zones a JOIN zones b ON a.geom && b.geom AND a.id < b.id"
    assert total(analyzed(pair, query), "Rows Fetched") < 300


def test_a_window_on_one_side_prunes_the_other(pair):
    query = f"""SELECT p.id FROM zones z JOIN pings p ON {WITHIN}
                WHERE z.geom && ST_MakeEnvelope(0, 0, 3, 3, 4326)"""
    assert all(entry["Fragments"] <= 2 for entry in analyzed(pair, query)["Inputs"])


@pytest.mark.parametrize("work_mem", ["4MB", "64kB"])
@pytest.mark.parametrize("negation", ["", "NOT"])
def test_duplicates_are_removed_before_they_are_counted(pair, negation, work_mem):
    query = f"""SELECT count(*), sum(p.id) FROM pings p WHERE id < 2000
                AND {negation} EXISTS (SELECT FROM roads r WHERE ST_DWithin(p.geom, r.geom, 1))"""
    with pair.subject.settings({"work_mem": work_mem}):
        remote = analyzed(pair, query)
    assert placements(remote)["r"] == "in place"
    assert remote["Duplicates Removed"] > 0


@pytest.mark.parametrize(
    ("source", "placement"),
    [
        ("regions z", "replicated"),
        ("tiny z", "broadcast"),
        ("nearby z", "shipped"),
        ("(SELECT * FROM nearby ORDER BY id LIMIT 3) z", "shipped"),
        (
            "(SELECT kind AS id, ST_Envelope(ST_Collect(geom)) AS geom FROM nearby GROUP BY 1) z",
            "shipped",
        ),
    ],
)
@pytest.mark.parametrize("kind", ["", "LEFT"])
def test_a_small_side_goes_to_the_nodes(pair, source, placement, kind):
    query = f"SELECT z.id, count(p.id) FROM {source} {kind} JOIN pings p ON {WITHIN} GROUP BY 1"
    remote = analyzed(pair, query)
    assert placements(remote) == {"z": placement, "p": "in place"}
    assert total(remote, "Rows") < 200


@pytest.mark.parametrize(
    "query",
    [
        "SELECT p.id, v.note FROM pings p JOIN (VALUES (3, 'a'), (9, 'b')) v(id, note) USING (id)",
        "WITH c AS MATERIALIZED (TABLE nearby) SELECT p.id FROM c JOIN pings p ON c.geom && p.geom",
        "SELECT n.id FROM nearby n WHERE n.id IN (SELECT kind FROM pings)",
        "SELECT n FROM nearby n JOIN pings p ON n.geom && p.geom",
    ],
)
def test_local_rows_are_shipped(pair, query):
    assert "shipped" in placements(analyzed(pair, query)).values()


def test_shipped_rows_prune_fragments(pair):
    query = f"SELECT p.id FROM nearby z JOIN pings p ON {WITHIN} WHERE z.id = 1"
    assert analyzed(pair, query)["Inputs"][-1]["Fragments"] <= 4


@pytest.mark.parametrize(
    "condition",
    [
        "ST_DWithin(z.label, p.geom, 0.2)",
        "ST_DWithin(ST_Transform(z.geom, 3857), ST_Transform(p.geom, 3857), 999)",
        "ST_Intersects(ST_Buffer(z.label, 0.3), p.geom)",
        "ST_DWithin(z.geom, p.geom, z.kind / 50.0)",
        "z.id = p.id",
    ],
)
def test_the_smaller_side_is_broadcast_where_no_region_is_known(pair, condition):
    query = f"SELECT count(*), sum(z.id # p.id) FROM zones z JOIN pings p ON {condition}"
    assert placements(analyzed(pair, query)) == {"z": "broadcast", "p": "in place"}


def test_three_tables_and_a_projection(pair):
    query = f"""
        SELECT p.id, r.id, ST_Length(ST_Intersection(z.geom, r.geom)) FROM pings p
        JOIN zones z ON {WITHIN} JOIN roads r ON ST_Crosses(r.geom, z.geom) WHERE r.id < 9"""
    remote = analyzed(pair, query)
    assert sorted(placements(remote).values()) == ["fetched by region"] * 2 + ["in place"]
    assert "st_intersection" in remote["Remote SQL"]


@pytest.mark.parametrize(
    "query",
    [
        f"SELECT z, p FROM zones z LEFT JOIN pings p ON {WITHIN} AND p.kind = 1",
        f"SELECT z.id, p.id FROM zones z JOIN pings p ON {WITHIN} AND pg_typeof(p.id + z.id) = 23",
        f"SELECT count(*) FROM zones z JOIN pings p ON {WITHIN} WHERE to_char(z.id, '999') ~ '7'",
        "SELECT count(*) FROM regions a JOIN regions b ON ST_Overlaps(a.geom, b.geom)",
    ],
)
def test_other_joins_on_the_nodes(pair, query):
    assert "join" in steps(analyzed(pair, query))


@pytest.mark.parametrize(
    "query",
    [
        f"SELECT count(*) FROM zones z JOIN pings p ON {WITHIN} WHERE now() > '2000-01-01'",
        f"SELECT z.id FROM zones z WHERE z.id < 50 AND (kind = 1 OR EXISTS (SELECT FROM pings p WHERE {WITHIN}))",
        f"SELECT z.id, p.id FROM zones z LEFT JOIN pings p ON {WITHIN} AND to_char(p.id + z.id, '9999') ~ '7'",
        f"SELECT z.id, p.id FROM zones z LEFT JOIN pings p ON {WITHIN} WHERE p.geom IS NULL",
        f"SELECT z.id, (SELECT count(*) FROM regions r JOIN pings p ON r.geom && p.geom AND {WITHIN}) FROM nearby z",
        """SELECT g, (SELECT count(*) FROM (SELECT * FROM nearby LIMIT g) n JOIN pings p ON n.geom && p.geom)
           FROM generate_series(0, 2) g""",
        "SELECT z.id, (SELECT r.id FROM roads r ORDER BY r.geom <-> z.geom, r.id LIMIT 1) FROM zones z WHERE id < 50",
    ],
)
def test_joins_that_involve_the_proxy(pair, query):
    assert remote_nodes(pair.subject.plan(query))
    assert pair.check(query)


@pytest.mark.parametrize(
    "subquery",
    [
        "SELECT p.geom <-> z.geom AS d FROM pings p ORDER BY 1 LIMIT 2",
        "SELECT p.id AS d FROM pings p WHERE kind = 2 AND p.id <> z.id ORDER BY p.geom <-> z.label LIMIT 1 OFFSET 1",
        "SELECT p.id AS d FROM pings p WHERE kind = 3 ORDER BY p.geom::geography <-> z.label::geography, id LIMIT 1",
        "SELECT p.id AS d FROM pings p WHERE id % 2 > 1 ORDER BY p.geom <-> z.geom LIMIT 1",
        "SELECT r.id AS d FROM regions r WHERE r.kind = z.kind ORDER BY r.id DESC LIMIT 1",
    ],
)
def test_nearest_neighbours_are_one_join(pair, subquery):
    query = (
        f"SELECT z.id, n.d FROM zones z LEFT JOIN LATERAL ({subquery}) n ON true WHERE z.id < 200"
    )
    remote = analyzed(pair, query)
    assert remote["Remote Queries"] == 3
    assert total(remote, "Rows Fetched") <= 2 * 6000


def test_errors_that_boxes_would_hide(proxy_pair):
    for name, x, srid in [("here", 0, 4326), ("there", 50, 4326), ("elsewhere", 1e6, 3857)]:
        proxy_pair.run(f"""CREATE TABLE {name} AS
            SELECT ST_Point({x} + i / 99.0, 0, {srid}) AS geom FROM generate_series(1, 99) i""")
        proxy_pair.subject.run(f"SELECT geoshard.distribute('{name}')")
    proxy_pair.check_error("SELECT 1 FROM here a JOIN elsewhere b ON ST_Touches(a.geom, b.geom)")
    proxy_pair.check_error("SELECT 1 FROM here a JOIN there b ON ST_DWithin(a.geom, b.geom, -1)")
    proxy_pair.check("SELECT count(*) FROM here a JOIN elsewhere b ON a.geom && b.geom")


def test_a_join_sees_a_table_distributed_in_the_same_transaction(proxy_pair, pair):
    proxy_pair.run("BEGIN; CREATE TABLE fresh AS SELECT * FROM nearby")
    proxy_pair.subject.run("SELECT geoshard.distribute('fresh', fragments => 3)")
    query = f"SELECT z.id, p.id FROM fresh z JOIN pings p ON {WITHIN}"
    assert placements(analyzed(proxy_pair, query))["z"] == "relayed"
    proxy_pair.run("ROLLBACK")


def test_a_timeout_stops_every_node(pair, cluster):
    slow = "SELECT count(*) FROM pings a JOIN pings b ON ST_Area(ST_Buffer(a.geom, b.id)) < 0"
    with pair.subject.settings({"statement_timeout": "300ms"}):
        assert pair.subject.error(slow).sqlstate == "57014"
    busy = "SELECT count(*) FROM pg_stat_activity WHERE state = 'active' AND query ~ '^SELECT geoshard_node.pack'"
    wait_until(lambda: all(node.psql(busy) == "0" for node in cluster.nodes))
    pair.check(f"SELECT count(*) FROM zones z JOIN pings p ON {WITHIN}")


def test_the_join_as_a_call(pair):
    for arguments, condition in [
        ("'contains'", WITHIN),
        ("'ST_DWithin', 0.1", "ST_DWithin(z.geom, p.geom, 0.1)"),
        ("'&&'", "z.geom && p.geom"),
    ]:
        expected = pair.oracle.rows(
            f"SELECT z.id::text, p.id::text FROM zones z, pings p WHERE {condition}"
        )
        call = f"SELECT * FROM geoshard.spatial_join('zones', 'pings', {arguments})"
        assert sorted(pair.subject.rows(call)) == sorted(expected)
    for arguments, sqlstate in [
        ("'zones', 'pings', 'near'", "22023"),
        ("'zones', 'pings', 'dwithin'", "22023"),
        ("'zones', 'nearby'", "55000"),
    ]:
        error = pair.subject.error(f"SELECT * FROM geoshard.spatial_join({arguments})")
        assert (error.sqlstate, bool(error.message_hint)) == (sqlstate, True)


def test_the_task_list(pair):
    tasks = "SELECT count(*) FROM geoshard.join_tasks('zones', 'pings', %s)"
    planned = only_remote(pair.subject.plan(f"SELECT 1 FROM zones z JOIN pings p ON {WITHIN}"))
    assert pair.subject.value(tasks, [0]) == planned["Tasks"]
    assert pair.subject.value(tasks, [99]) == 6 * 9
    assert pair.subject.value("""
        SELECT bool_and(t.node = g.node AND ST_Covers(g.extent, t.extent))
        FROM geoshard.join_tasks('zones', 'pings') t
        JOIN geoshard.global_index g ON g.table_name = 'pings'::regclass AND g.fragment = t.s_fragment""")
    assert pair.subject.error(tasks, [-1]).sqlstate == "22023"


def test_a_users_function_assigns_the_tasks(proxy_pair, pair):
    proxy = proxy_pair.subject
    proxy.run("""
        CREATE FUNCTION near_partners(
            tbl regclass, fragment int, node text, partner_nodes text[], partner_bytes bigint[]
        ) RETURNS text STABLE RETURN (
            SELECT home FROM unnest(partner_nodes, partner_bytes) task(home, bytes)
            GROUP BY home ORDER BY sum(bytes) DESC LIMIT 1);
        CREATE FUNCTION all_on_n2(regclass, int, text, text[], bigint[]) RETURNS text RETURN 'n2';
        CREATE FUNCTION nowhere(regclass, int, text, text[], bigint[]) RETURNS text RETURN 'n9'""")
    for assigner in ("near_partners", "all_on_n2"):
        proxy.run(f"SET geoshard.task_assigner = {assigner}")
        for kind in ("INNER", "LEFT", "RIGHT"):
            query = f"SELECT z.id, p.id FROM zones z {kind} JOIN pings p ON {WITHIN}"
            remote = analyzed(proxy_pair, query)
            assert "reassigned" in placements(remote).values()
    assert remote["Nodes"] == ["n2"]
    assert proxy.column("SELECT DISTINCT node FROM geoshard.join_tasks('zones', 'pings')") == ["n2"]
    for assigner, sqlstate in [("nowhere", "42704"), ("missing", "42883")]:
        proxy.run(f"SET geoshard.task_assigner = {assigner}")
        assert proxy.error(query).sqlstate == sqlstate
