"""The R-tree join: its answers under every heuristic, what it moves, and when it is chosen."""

import contextlib
import itertools
import random

import pytest

from harness import Geometries
from harness.compare import assert_same_rows
from harness.remote import forced, only_remote, placements, total

HEURISTICS = range(7)
MEETS = "ST_Intersects(a.geom, b.geom)"
JOINS = [
    "SELECT a.id, b.id FROM {a} a JOIN {b} b ON {on}",
    "SELECT a.id, b.id FROM {a} a LEFT JOIN {b} b ON {on} AND a.id % 3 <> b.id % 3",
    "SELECT b.id, count(a.id) FROM {a} a RIGHT JOIN {b} b ON {on} GROUP BY 1",
    "SELECT a.id FROM {a} a WHERE EXISTS (SELECT FROM {b} b WHERE {on})",
    "SELECT b.id FROM {b} b WHERE EXISTS (SELECT FROM {a} a WHERE {on})",
    "SELECT count(*), sum(a.id) FROM {a} a WHERE NOT EXISTS (SELECT FROM {b} b WHERE {on})",
    "SELECT b.id FROM {b} b WHERE NOT EXISTS (SELECT FROM {a} a WHERE {on})",
]
CONDITIONS = [
    "a.geom && b.geom",
    *(
        f"ST_{name}(a.geom, b.geom)"
        for name in [
            "Contains",
            "Within",
            "Covers",
            "CoveredBy",
            "Touches",
            "Crosses",
            "Overlaps",
            "Equals",
        ]
    ),
    "ST_ContainsProperly(a.geom, b.geom)",
    "ST_DWithin(a.geom, b.geom, 0)",
    "ST_DWithin(a.geom, b.geom, 1.5)",
]


def by_each(pair, query, heuristics, **settings):
    """The plans. PostGIS, which takes longest, is asked only once."""
    expected = pair.oracle.rows(query)
    remotes = []
    for heuristic in heuristics:
        with pair.subject.settings(forced(heuristic, **settings)):
            remote = only_remote(pair.subject.plan(query, analyze=True))
            assert remote["Join Strategy"] == "rtree", remote
            assert remote["Refine Heuristic"] == heuristic
            assert_same_rows(pair.subject.rows(query), expected, context=f"{heuristic}: {query}")
        remotes.append(remote)
    return remotes


def by_rtree(pair, query, heuristic=6):
    return by_each(pair, query, [heuristic])[0]


def without_indexes(database):
    """An index hides that two empty geometries are equal, and that a distance is negative."""
    return database.settings({"enable_indexscan": "off", "enable_bitmapscan": "off"})


def spread(remote, counter):
    loads = [node[counter] for node in remote["Node Statistics"]]
    mean = sum(loads) / len(loads)
    return max(abs(load - mean) for load in loads) / mean


def create(pair, name, rows, how="distribute('{}', fragments => 6)", kind="geometry"):
    pair.run(f"CREATE TABLE {name} (id int PRIMARY KEY, geom {kind})")
    pair.copy(name, rows)
    pair.oracle.run(f"CREATE INDEX ON {name} USING gist (geom)")
    pair.run(f"ANALYZE {name}")
    pair.subject.run(f"SELECT geoshard.{how.format(name)}")


def build(pair, *tables, method="str"):
    for table in tables:
        pair.subject.run("SELECT geoshard.build_rtree(%s, %s)", [table, method])


def shapes(seed, count, **options):
    return Geometries(seed, grid=90, size=4, **options).rows(count)


def points(seed, count, side, origin=0):
    draw = random.Random(seed)
    for i in range(1, count + 1):
        x, y = (origin + draw.uniform(0, side) for _ in "xy")
        yield i, f"SRID=4326;POINT({x} {y})"


@pytest.fixture(scope="module")
def pair(module_proxy_pair):
    pair = module_proxy_pair
    # Their trees differ in height.
    create(pair, "large", shapes(1, 1200), "distribute('{}', fragments => 3, method => 'scanline')")
    create(pair, "small", shapes(2, 80))
    create(pair, "nothing", [])
    create(pair, "everywhere", shapes(3, 60), "replicate('{}')")
    # Nearly all the candidates of these two are in one corner, and so on one node.
    corner = [(i + 3000, point) for i, point in points(4, 1000, side=2)]
    create(
        pair,
        "pings",
        [*points(5, 3000, 90), *corner],
        "distribute('{}', fragments => 3, weight => 'rows')",
    )
    create(pair, "zones", points(6, 150, side=2))
    pair.run("UPDATE zones SET geom = ST_Buffer(geom, 0.3, 2); ANALYZE zones")
    pair.subject.run("CREATE INDEX ON large USING gist (geom)")
    build(pair, "large", "small", "nothing", "everywhere", "pings", "zones")
    return pair


@pytest.mark.parametrize("method", ["str", "tgs"])
def test_every_kind_of_join(pair, method):
    build(pair, "large", "small", method=method)
    for join in JOINS:
        for remote in by_each(pair, join.format(a="large", b="small", on=MEETS), HEURISTICS):
            assert remote["Stale Parts"] == 0
            assert total(remote, "Pairs Found") == total(remote, "Pairs Assigned") > 0


@pytest.mark.parametrize(("condition", "heuristic"), zip(CONDITIONS, itertools.cycle(HEURISTICS)))
def test_every_predicate(pair, condition, heuristic):
    with without_indexes(pair.oracle) if "Equals" in condition else contextlib.nullcontext():
        for join, a in (JOINS[0], "large"), (JOINS[1], "small"), (JOINS[0], "small"):
            by_rtree(pair, join.format(a=a, b="small", on=condition), heuristic)


@pytest.mark.parametrize("kind", ["geometry", "geography"])
def test_distances_on_the_globe(proxy_pair, kind):
    for seed, name in enumerate(["east", "west"]):
        rows = Geometries(seed, ("POINT", "LINESTRING"), globe=True).rows(200)
        create(proxy_pair, name, rows, kind=kind)
    build(proxy_pair, "east", "west")
    # Without an index PostGIS finds nearly antipodal shapes at a distance of zero.
    proxy_pair.oracle.run("""CREATE INDEX ON west USING gist ((geom::geography));
                             SET enable_seqscan = off""")
    for heuristic, metres in enumerate([0, 1000, 150_000, 900_000]):
        near = f"ST_DWithin(a.geom::geography, b.geom::geography, {metres})"
        for join in JOINS[0], JOINS[5]:
            by_rtree(proxy_pair, join.format(a="east", b="west", on=near), heuristic)


@pytest.mark.parametrize("other", ["nothing", "everywhere"])
def test_an_empty_tree_and_a_replicated_one(pair, other):
    for join, heuristic in zip(JOINS, HEURISTICS, strict=True):
        by_rtree(pair, join.format(a="large", b=other, on=MEETS), heuristic)
        by_rtree(pair, join.format(a=other, b="small", on=MEETS), heuristic)


def test_filters_order_and_limit(pair):
    query = f"""SELECT a.id, b.id, ST_AsText(b.geom) FROM large a JOIN small b ON {MEETS}
                WHERE a.geom && ST_MakeEnvelope(0, 0, 50, 50, 4326) AND b.id % 2 = 0
                ORDER BY 1, 2 LIMIT 12"""
    assert placements(by_rtree(pair, query)) == {"a": "fetched by pair", "b": "fetched by pair"}


@pytest.mark.parametrize(("method", "heuristics"), [("str", [0, 2, 4, 6]), ("tgs", [1, 3, 5])])
def test_writes_in_between(proxy_pair, method, heuristics):
    pair = proxy_pair
    create(pair, "one", shapes(7, 300))
    create(pair, "two", shapes(8, 200))
    build(pair, "one", "two", method=method)
    queries = [join.format(a="one", b="two", on=MEETS) for join in (JOINS[0], JOINS[5])]

    def check():
        by_each(pair, queries[1], heuristics)
        return by_each(pair, queries[0], heuristics)[0]

    with pair.subject.another() as reader:
        reader.run("SET geoshard.join_strategy = rtree; BEGIN ISOLATION LEVEL REPEATABLE READ")
        before = sorted(reader.rows(queries[0]))
        pair.run("INSERT INTO two VALUES (0, ST_MakeEnvelope(0, 0, 99, 99, 4326))")
        check()
        pair.run("UPDATE one SET geom = ST_Translate(geom, 20, 1) WHERE id % 4 = 0")
        pair.run("DELETE FROM two WHERE id % 5 = 1")
        check()
        build(pair, "one", "two", method=method)
        assert check()["Stale Parts"] == 0
        assert sorted(reader.rows(queries[0])) == before

    pair.run("BEGIN; UPDATE two SET geom = ST_Translate(geom, 3, 3) WHERE id % 2 = 0")
    assert check()["Stale Parts"] > 0
    pair.run("SAVEPOINT s; DELETE FROM one WHERE id % 3 = 0")
    assert sorted(placements(check()).values()) == ["in place", "relayed"]
    pair.run("ROLLBACK TO s")
    check()
    pair.run("ROLLBACK")
    check()


def test_moves_splits_and_clones_need_no_tree(proxy_pair):
    pair = proxy_pair
    create(pair, "one", shapes(9, 300), "distribute('{}', fragments => 3, boundary => 'clone')")
    create(pair, "two", shapes(10, 200), "distribute('{}', colocate_with => 'one')")
    queries = [join.format(a="one", b="two", on=MEETS) for join in JOINS]
    assert by_rtree(pair, queries[0])["Stale Parts"] == 6
    build(pair, "one", "two")
    first = "SELECT min(fragment) FROM geoshard.global_index WHERE table_name = 'one'::regclass"
    pair.subject.run("CALL geoshard.split_fragment('one', %s)", [pair.subject.value(first)])
    pair.subject.run("CALL geoshard.move_fragment('one', %s, 'n3')", [pair.subject.value(first)])
    for query in queries:
        by_rtree(pair, query)


def test_the_heuristics_even_out_a_skewed_join(pair):
    query = f"SELECT count(*), sum(a.id # b.id) FROM pings a JOIN zones b ON {MEETS}"
    with pair.subject.settings({"geoshard.join_strategy": "fragments"}):
        assert spread(only_remote(pair.subject.plan(query, analyze=True)), "Candidate Pairs") > 1
    spreads = [spread(remote, "Refinement Load") for remote in by_each(pair, query, HEURISTICS)]
    assert max(spreads[1:]) <= 0.1


def test_auto_counts_the_work_on_each_match(pair):
    def strategy(output):
        query = f"SELECT sum({output}) FROM pings a JOIN zones b ON {MEETS}"
        return only_remote(pair.subject.plan(query))["Join Strategy"]

    assert strategy("a.id") == "fragments"
    assert strategy("ST_NPoints(ST_Difference(b.geom, a.geom))") == "rtree"


def test_the_pairs_of_one_row_are_shared_out(proxy_pair):
    create(proxy_pair, "dots", points(11, 900, side=10), "distribute('{}', fragments => 1)")
    square = (0, "SRID=4326;POLYGON((0 0,10 0,10 10,0 10,0 0))")
    create(proxy_pair, "whole", [square, *points(12, 3000, side=5, origin=20)])
    remote = by_rtree(proxy_pair, JOINS[0].format(a="whole", b="dots", on=MEETS), heuristic=2)
    assert total(remote, "Pairs Assigned") == 900
    assert spread(remote, "Refinement Load") <= 0.1


def test_candidates_spill_beyond_work_mem(pair):
    for join in JOINS[0], JOINS[3], JOINS[5]:
        query = join.format(a="pings", b="zones", on="ST_DWithin(a.geom, b.geom, 0.2)")
        for remote in by_each(pair, query, [0, 1, 6], work_mem="64kB"):
            assert total(remote, "Pairs Found") * 24 > 8 * 64 * 1024


def test_only_rows_in_candidates_move_and_auto_knows_it(proxy_pair):
    pair = proxy_pair
    for seed, (name, method) in enumerate([("one", "hilbert"), ("two", "scanline")]):
        pair.run(f"CREATE TABLE {name} (id int PRIMARY KEY, geom geometry)")
        pair.run(f"ALTER TABLE {name} ALTER geom SET STORAGE EXTERNAL")
        pair.copy(name, points(seed, 3000, side=100))
        pair.run(f"UPDATE {name} SET geom = ST_Segmentize(ST_Expand(geom, 0.03), 0.0006)")
        pair.run(f"ANALYZE {name}")
        pair.subject.run(
            "SELECT geoshard.distribute(%s, fragments => 3, method => %s)", [name, method]
        )
    pair.oracle.run("CREATE INDEX ON two USING gist (geom)")
    sparse = JOINS[0].format(a="one", b="two", on=MEETS)
    by_fragments = only_remote(pair.subject.plan(sparse, analyze=True))
    assert by_fragments["Join Strategy"] == "fragments"

    build(pair, "one", "two")
    chosen = only_remote(pair.subject.plan(sparse, analyze=True))
    assert chosen["Join Strategy"] == "rtree"
    assert chosen["Estimate by R-Tree"] < chosen["Estimate by Fragments"]
    assert total(chosen, "Rows Fetched") <= 2 * total(chosen, "Pairs Found")
    assert total(chosen, "Bytes Fetched") * 4 < total(by_fragments, "Bytes Fetched")
    assert pair.check(sparse)

    dense = JOINS[0].format(a="one", b="two", on="ST_DWithin(a.geom, b.geom, 60)")
    assert only_remote(pair.subject.plan(dense))["Join Strategy"] == "fragments"


@pytest.mark.parametrize(
    ("query", "reason"),
    [
        (
            f"SELECT a.id, c.id FROM large a JOIN small b ON {MEETS} JOIN small c ON b.geom && c.geom",
            "more than two",
        ),
        (
            "SELECT a.id FROM large a JOIN small b ON ST_DWithin(a.geom, b.geom, b.id % 2)",
            "no condition",
        ),
        ("SELECT a.id FROM large a JOIN small b USING (id)", "no condition"),
    ],
)
def test_explain_says_why_the_demand_is_not_met(pair, query, reason):
    with pair.subject.settings(forced()):
        remote = only_remote(pair.subject.plan(query))
        assert remote["Join Strategy"] == "fragments"
        assert reason in remote["Not by R-Tree"]
        assert pair.check(query)


def test_errors_are_not_pruned_away(pair):
    with pair.subject.settings(forced()), without_indexes(pair.oracle):
        pair.check_error(
            "SELECT count(*) FROM small a JOIN zones b ON ST_DWithin(a.geom, b.geom, -1)"
        )
        pair.check_error(f"SELECT a.id / (b.id - b.id) FROM large a JOIN small b ON {MEETS}")
    by_rtree(pair, JOINS[0].format(a="large", b="small", on=MEETS))


def test_cursors_rescans_and_prepared_statements(pair):
    query = JOINS[0].format(a="large", b="small", on="ST_DWithin(a.geom, b.geom, {})")
    pair.run(f"PREPARE near(float8) AS {query.format('$1')}")
    with pair.subject.settings(forced(plan_cache_mode="force_generic_plan")):
        assert only_remote(pair.subject.plan("EXECUTE near(1)"))["Join Strategy"] == "rtree"
        pair.subject.run(f"BEGIN; DECLARE c CURSOR FOR {query.format(2)}")
        first = pair.subject.rows("FETCH 3 c")
        assert pair.check("EXECUTE near(0)") != pair.check("EXECUTE near(1)")
        assert pair.check(
            f"SELECT d, (SELECT count(*) FROM ({query.format('d')}) q) FROM generate_series(0, 2) d"
        )
        rest = pair.subject.rows("FETCH ALL c")
        pair.subject.run("COMMIT")
    assert sorted(first + rest) == sorted(pair.oracle.rows(query.format(2)))


def test_bad_settings_are_refused(proxy):
    assert proxy.error("SET geoshard.refine_heuristic = 7").sqlstate == "22023"
    assert "rtree" in proxy.error("SET geoshard.join_strategy = trees").message_hint
