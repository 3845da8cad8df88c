"""Groups that have the primary key of the table that stays put are finished on the nodes."""

import random

import pytest

from harness import Database
from harness.remote import forced, only_remote, steps, total

NEAR = "FROM spots s JOIN areas a ON ST_DWithin(s.geom, a.geom, 3)"
NEAREST = "FROM spots s, LATERAL (SELECT s.geom <-> geom AS d FROM areas ORDER BY 1 LIMIT 3) n"


@pytest.fixture(scope="module")
def pair(module_proxy_pair):
    pair = module_proxy_pair
    draw = random.Random(8)
    pair.run("""CREATE TYPE mood AS ENUM ('wet', 'dry');
                CREATE COLLATION folded (provider = icu, locale = 'und-u-ks-level2',
                                         deterministic = false);
                CREATE FUNCTION own(bigint) RETURNS bigint LANGUAGE plpgsql AS 'BEGIN RETURN $1; END'""")
    for name, count in (("spots", 3000), ("areas", 120)):
        pair.run(f"""CREATE TABLE {name} (
            id int PRIMARY KEY, size int, name text, mood mood, geom geometry)""")
        pair.copy(
            name,
            (
                (
                    n,
                    None if n % 9 == 0 else n % 5,
                    draw.choice(["ash", "Ash", "elm", "Élm"]),
                    draw.choice(["wet", "dry"]),
                    f"POINT({draw.uniform(0, 40)} {draw.uniform(0, 40)})",
                )
                for n in range(count)
            ),
        )
        pair.run(f"ANALYZE {name}")
        pair.subject.run(f"SELECT geoshard.distribute('{name}', fragments => 6)")
    return pair


def analyzed(pair, query, **options):
    remote = only_remote(pair.subject.plan(query, analyze=True))
    assert pair.check(query, tolerance=1e-9, **options)
    return remote


@pytest.mark.parametrize(
    "query",
    [
        f"SELECT s.id, count(*), avg(a.size), count(DISTINCT a.name) {NEAR} GROUP BY s.id",
        f"SELECT s.name, s.mood, s.geom, count(a.mood) {NEAR} GROUP BY s.id",
        f"SELECT s.id, a.size + 1, sum(a.id) FILTER (WHERE a.id > 50) {NEAR} GROUP BY 1, 2",
        f"SELECT s.id, array_agg(a.id ORDER BY a.size DESC NULLS LAST, a.id) {NEAR} GROUP BY 1",
        f"SELECT s.id, string_agg(a.name, $$'{{0}}$$ ORDER BY a.id) {NEAR} GROUP BY 1",
        f'SELECT s.id, min(a.name COLLATE "C"), max(a.name) {NEAR} GROUP BY 1',
        f"SELECT s.id, ST_Area(ST_ConvexHull(ST_Collect(a.geom))) {NEAR} GROUP BY 1",
        f"SELECT s.id, own(count(*)) + s.size, 'x' AS c {NEAR} GROUP BY 1, 3",
        f"SELECT count(*) {NEAR} GROUP BY s.id HAVING count(*) > 2 AND max(a.id) > s.size",
        f"SELECT 100 / (count(*) - 1) {NEAR} GROUP BY s.id HAVING own(count(*)) > 1",
        f"SELECT s.id, rank() OVER (ORDER BY count(*)) {NEAR} GROUP BY 1",
        f"SELECT s.id {NEAR} GROUP BY 1",
        f"SELECT s.id, count(a.id) {NEAR.replace('JOIN', 'LEFT JOIN')} GROUP BY 1",
        f"SELECT s.id, avg(n.d) {NEAREST} GROUP BY 1",
        "SELECT id, name, count(*) FROM spots GROUP BY id",
    ],
)
def test_the_nodes_finish_the_groups(pair, query):
    assert "aggregate" in steps(analyzed(pair, query))


@pytest.mark.parametrize(
    "query",
    [
        f"SELECT s.id, avg(n.d) {NEAREST} GROUP BY 1 ORDER BY 2 DESC, 1",
        f"SELECT s.name {NEAR} GROUP BY s.id HAVING count(*) > 1 ORDER BY sum(a.id) % 7, s.id",
        f"SELECT ST_AsText(s.geom) {NEAR} GROUP BY s.id ORDER BY s.id",
    ],
)
def test_only_the_first_groups_are_sent(pair, query):
    remote = analyzed(pair, f"{query} LIMIT 5 OFFSET 2", ordered=True)
    assert steps(remote) == {"join", "aggregate", "sort", "limit"}
    assert total(remote, "Rows") <= 3 * 7


@pytest.mark.parametrize(
    "ending",
    [
        "HAVING own(count(*)) = 1 ORDER BY 100 / (count(*) - 2), s.id",
        "HAVING own(count(*)) = 4 ORDER BY max(a.id), s.id",
        "ORDER BY own(count(*)) DESC, s.id",
        "ORDER BY s.mood, s.id",
    ],
)
def test_what_the_proxy_filters_or_sorts_is_not_cut_short(pair, ending):
    remote = analyzed(pair, f"SELECT s.id {NEAR} GROUP BY 1 {ending} LIMIT 9", ordered=True)
    assert "aggregate" in steps(remote)
    assert "limit" not in steps(remote)


@pytest.mark.parametrize(
    "query",
    [
        f"SELECT a.id, count(*) {NEAR} GROUP BY 1",
        f"SELECT s.id / 2, count(*) {NEAR} GROUP BY 1",
        f"SELECT s.id, count(*) {NEAR} GROUP BY s.id, a.name COLLATE folded",
        f"SELECT s.id, max(a.mood) {NEAR} GROUP BY 1",
        f"SELECT s.id, json_agg(a.id ORDER BY a.id)::text {NEAR} GROUP BY 1",
        f"SELECT s.id, percentile_disc(0.5) WITHIN GROUP (ORDER BY a.id) {NEAR} GROUP BY 1",
        f"SELECT s.id, grouping(s.id), count(*) {NEAR} GROUP BY 1",
        f"SELECT s.id, count(*) {NEAR.replace('JOIN', 'RIGHT JOIN')} GROUP BY 1",
    ],
)
def test_other_groups_are_left_to_the_proxy(pair, query):
    assert "aggregate" not in steps(analyzed(pair, query))


@pytest.mark.parametrize("heuristic", range(7))
def test_an_rtree_join_keeps_each_group_on_one_node(pair, heuristic):
    with pair.subject.settings(forced(heuristic)):
        remote = analyzed(pair, f"SELECT s.id, count(*) {NEAR} GROUP BY 1")
    assert remote["Join Strategy"] == "rtree"
    assert "aggregate" in steps(remote)


def test_groups_of_one_table(pair):
    query = "SELECT id, name, count(*) FROM spots WHERE size = 1 GROUP BY id"
    assert steps(analyzed(pair, query)) == {"scan", "aggregate"}


def test_groups_in_a_correlated_subquery(pair):
    query = f"""SELECT k, (SELECT sum(n) FROM (
                  SELECT count(*) + k AS n {NEAR} GROUP BY s.id HAVING count(*) > k) g)
                FROM generate_series(1, 3) k"""
    assert "aggregate" in steps(analyzed(pair, query))


@pytest.mark.parametrize("key", ["a.size", "a.id % 7"])
def test_the_nodes_sort_for_an_aggregate_that_cannot_be_split(pair, key):
    query = f"SELECT {key}, s.name, array_agg(s.id ORDER BY s.id) {NEAR} GROUP BY 1, 2"
    assert steps(analyzed(pair, query)) == {"join", "sort"}


def test_a_key_that_is_visible_twice_makes_one_group(pair, cluster, module_schema):
    with Database(cluster.proxy) as other:
        pair.subject.run("CREATE TABLE twice (id int PRIMARY KEY, geom geometry)")
        pair.subject.run("INSERT INTO twice SELECT id, geom FROM spots")
        pair.subject.run("SELECT geoshard.distribute('twice', fragments => 6)")
        pair.subject.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM twice")
        other.run(f"DELETE FROM {module_schema}.twice WHERE id < 20")
        pair.subject.run("INSERT INTO twice SELECT n, ST_Point(0, 0) FROM generate_series(0, 19) n")
        counts = pair.subject.column("SELECT count(*) FROM twice WHERE id + 0 < 20 GROUP BY id")
        pair.subject.run("ROLLBACK")
    assert counts == [2] * 20
