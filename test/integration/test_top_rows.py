"""ORDER BY with a small LIMIT, where the nodes drop rows before they sort them."""

import pytest

from harness.remote import only_remote, steps

# The nodes log their plans, and start a worker whenever they may.
pytestmark = pytest.mark.relayed(
    session_preload_libraries="auto_explain",
    parallel_setup_cost=0,
    parallel_tuple_cost=0,
    min_parallel_table_scan_size=0,
    **{"auto_explain.log_min_duration": 0},
)


@pytest.fixture(scope="module")
def pair(module_proxy_pair):
    pair = module_proxy_pair
    pair.run("""
        CREATE TABLE t (id int PRIMARY KEY, tip numeric, rare float8, span interval, word text,
                        geom geometry);
        INSERT INTO t
        SELECT n, nullif(hashint4(n) % 300, 7) / 100.0,
               CASE n % 3000 WHEN 0 THEN n::float8 WHEN 1 THEN 'NaN' END, n % 977 * interval '1 hour',
               repeat(md5(n::text), CASE n % 50 WHEN 0 THEN 200 WHEN 1 THEN 20 ELSE 1 END),
               ST_Point(n % 100, n / 100)
        FROM generate_series(1, 12000) n;
        ANALYZE t""")
    pair.subject.run("SELECT geoshard.distribute('t', fragments => 6)")
    return pair


def nodes_plans(pair, cluster, query):
    assert steps(only_remote(pair.subject.plan(query))) >= {"sort", "limit"}
    starts = [node.log_size() for node in cluster.nodes]
    assert pair.check(query, ordered=True)
    return "".join(node.log(start) for node, start in zip(cluster.nodes, starts, strict=True))


@pytest.mark.parametrize("workers", [0, 1])
@pytest.mark.parametrize("key", ["tip", "rare", "span", 'word COLLATE "C"', "ST_X(geom) - tip"])
def test_every_direction_with_ties_and_nulls(pair, cluster, key, workers):
    with pair.subject.settings({"max_parallel_workers_per_gather": workers}):
        for order in ("ASC", "DESC", "ASC NULLS FIRST", "DESC NULLS LAST"):
            query = f"SELECT * FROM t ORDER BY {key} {order}, id DESC LIMIT 12"
            plans = nodes_plans(pair, cluster, query)
            assert "GeoshardTop" in plans
            assert ("Gather Merge" in plans) == (workers > 0)


@pytest.mark.parametrize(
    "query",
    [
        "SELECT id FROM t ORDER BY tip, id OFFSET 9 LIMIT 3",
        "SELECT id, ST_AsText(ST_Buffer(geom, 1, 1)) FROM t WHERE id % 7 > 0 ORDER BY span, id LIMIT 5",
        "SELECT id, max(tip) FROM t GROUP BY id ORDER BY 2 DESC NULLS LAST, 1 LIMIT 3",
    ],
)
def test_offsets_filters_and_groups(pair, cluster, query):
    assert "GeoshardTop" in nodes_plans(pair, cluster, query)


def test_a_large_limit_is_left_to_the_sort(pair, cluster):
    plans = nodes_plans(pair, cluster, "SELECT id FROM t ORDER BY tip, id LIMIT 3000")
    assert "Sort Key" in plans
    assert "GeoshardTop" not in plans
