"""Moves, splits and plans leave the answers alone and the catalog true."""

import pytest

from harness import Database, Geometries, wait_until
from harness.layout import await_tidy, check_catalog, placement

POINTS = """INSERT INTO {table} SELECT i, ST_Point(i * 7919 %% 1000 / 10.0, i * 104729::bigint %% 601
            / 10.0, 4326) FROM generate_series(%s::int, %s::int) i"""


def points(database, table, rows, options=""):
    database.run(f"CREATE TABLE {table} (id int PRIMARY KEY, geom geometry(Point, 4326))")
    database.run(f"CREATE INDEX ON {table} USING gist (geom)")
    database.run(POINTS.format(table=table), [1, rows])
    database.run(f"SELECT geoshard.distribute('{table}'{options})")


def volumes(database, table, column="bytes"):
    query = f"""SELECT name, coalesce(sum({column}), 0)::float8 FROM geoshard.nodes
                LEFT JOIN geoshard.global_index ON node = name AND table_name = %s::regclass
                GROUP BY 1"""
    return dict(database.rows(query, [table]))


def skew_of(by_node):
    mean = sum(by_node.values()) / len(by_node)
    return max(abs(volume - mean) for volume in by_node.values()) / mean


@pytest.mark.parametrize(
    "options",
    ["weight => 'vertices'", "method => 'scanline'", "method => 'by_height', fill_factor => 70"],
)
def test_moves_and_splits_keep_every_answer(cluster, proxy_pair, options):
    proxy = proxy_pair.subject
    proxy_pair.run("""
        CREATE TYPE mood AS ENUM ('calm', 'wild');
        CREATE FUNCTION by_height(geometry) RETURNS bigint IMMUTABLE RETURN ST_YMin($1)::bigint;
        CREATE TABLE t (id int PRIMARY KEY, gone int, geom geometry, "Key" mood DEFAULT 'wild',
                        number text);
        ALTER TABLE t DROP gone;
        CREATE INDEX ON t USING gist (geom);
        CREATE TABLE u (id int, geom geometry)""")
    proxy_pair.copy("t (id, geom)", Geometries(seed=1).rows(300))
    proxy_pair.copy("u", Geometries(seed=2).rows(100))
    proxy_pair.run("""UPDATE t SET number = (SELECT string_agg(md5(i::text), '')
                      FROM generate_series(1, 500) i) WHERE id % 100 = 0""")
    proxy.run(f"SELECT geoshard.distribute('t', fragments => 3, {options})")
    proxy.run("SELECT geoshard.distribute('u', colocate_with => 't')")
    sizes = "SELECT sum(rows), sum(bytes), round(sum(load)) FROM geoshard.global_index"
    sizes += " WHERE table_name = 't'::regclass"
    before = proxy.rows(sizes)

    proxy.run("CALL geoshard.move_fragment('t', 1, 'n2')")
    proxy.run("CALL geoshard.split_fragment('t', 2, pieces => 3)")
    assert placement(proxy, "t") == {1: "n2", 2: "n2", 3: "n3", 4: "n2", 5: "n2"}
    proxy.run("CALL geoshard.rebalance('t', 0.05, 'rows')")
    assert proxy.value("SELECT geoshard.skew('t', 'rows')") < 0.05
    assert placement(proxy, "u") == placement(proxy, "t")
    assert proxy.rows(sizes) == before

    proxy_pair.run("UPDATE t SET geom = ST_Translate(geom, 3, 9) WHERE id % 3 = 0")
    proxy_pair.run("DELETE FROM t WHERE id % 7 = 0; DELETE FROM u WHERE id % 2 = 0")
    assert proxy_pair.check("TABLE t")
    assert proxy_pair.check("SELECT t.id, u.id FROM t JOIN u ON t.geom && u.geom")
    for key in range(1, 300, 29):
        proxy_pair.check(f"SELECT * FROM t WHERE id = {key}")
    for table in "tu":
        check_catalog(cluster, proxy, table)


def test_rows_at_one_place_can_be_split(proxy):
    proxy.run("CREATE TABLE t AS SELECT 'POINT(1 1)'::geography geom FROM generate_series(1, 90)")
    proxy.run("SELECT geoshard.distribute('t', fragments => 1)")
    proxy.run("CALL geoshard.rebalance('t', 0.01)")
    assert list(volumes(proxy, "t", "rows").values()) == [30, 30, 30]
    assert proxy.value("SELECT count(*) FROM t WHERE ST_DWithin(geom, 'POINT(1 1)', 1)") == 90


def test_rebalance_follows_its_plan(proxy):
    points(proxy, "t", 6000, ", fragments => 12")
    for fragment in (2, 3, 5):
        proxy.run("CALL geoshard.move_fragment('t', %s, 'n1')", [fragment])
    expected = volumes(proxy, "t")
    assert proxy.value("SELECT geoshard.skew('t')") == pytest.approx(skew_of(expected))
    assert proxy.value("SELECT geoshard.skew('t', 'load')") == pytest.approx(
        skew_of(volumes(proxy, "t", "load"))
    )
    plan = proxy.rows("SELECT source, target, bytes, split FROM geoshard.rebalance_plan('t', 0.1)")
    assert {split for *_, split in plan} == {False, True}
    for source, target, size, _ in plan:
        expected[source] -= size
        expected[target] += size

    proxy.run("SET default_transaction_isolation = serializable")
    proxy.run("DO $$ BEGIN CALL geoshard.rebalance('t', 0.1); END $$")
    proxy.run("RESET default_transaction_isolation")
    assert volumes(proxy, "t") == pytest.approx(expected, rel=0.002)
    assert proxy.value("SELECT geoshard.skew('t')") < 0.1
    assert not proxy.rows("SELECT * FROM geoshard.rebalance_plan('t', 0.1)")


def test_too_few_rows(proxy):
    points(proxy, "t", 1)
    proxy.run("CALL geoshard.rebalance('t')")
    assert proxy.notices == ['the skew of table "t" is still 2']
    assert proxy.error("CALL geoshard.split_fragment('t', 1)").sqlstate == "55000"
    points(proxy, "nothing", 0)
    assert proxy.value("SELECT geoshard.skew('nothing')") == 0
    proxy.run("CALL geoshard.rebalance('nothing')")
    proxy.run("CALL geoshard.move_fragment('nothing', 1, 'n2')")
    assert placement(proxy, "nothing")[1] == "n2"


def test_refusals(proxy, schema):
    points(proxy, "t", 30)
    proxy.run("CREATE TABLE plain (i int); CREATE TABLE copied (i int)")
    proxy.run("SELECT geoshard.replicate('copied')")
    before = placement(proxy, "t")
    for threshold in ("0", "-1", "1", "'NaN'"):
        assert proxy.error(f"CALL geoshard.rebalance('t', {threshold})").sqlstate == "22023"
        assert proxy.error(f"SELECT geoshard.rebalance_plan('t', {threshold})").sqlstate == "22023"
    for sql, sqlstate in {
        "CALL geoshard.rebalance('t', NULL)": "22004",
        "SELECT geoshard.skew('t', 'weight')": "22023",
        "SELECT geoshard.skew('plain')": "55000",
        "CALL geoshard.rebalance(0)": "55000",
        "CALL geoshard.move_fragment('copied', 1, 'n1')": "42809",
        "CALL geoshard.move_fragment('t', 99, 'n1')": "42704",
        "CALL geoshard.move_fragment('t', 1, 'n9')": "42704",
        "CALL geoshard.split_fragment('t', 1, 1)": "22023",
        "CALL geoshard.drain_node('n9')": "42704",
        "SELECT 1; CALL geoshard.move_fragment('t', 1, 'n2')": "25001",
    }.items():
        assert proxy.error(sql).sqlstate == sqlstate, sql
    assert proxy.value("SELECT geoshard.skew('copied')") == 0

    proxy.run(f"CREATE ROLE {schema} LOGIN; GRANT USAGE ON SCHEMA {schema} TO {schema}")
    with proxy.another(user=schema) as stranger:
        for sql in (
            "SELECT geoshard.skew('t')",
            "SELECT geoshard.rebalance_plan('t')",
            "CALL geoshard.rebalance('t')",
            "CALL geoshard.move_fragment('t', 1, 'n2')",
            "CALL geoshard.split_fragment('t', 1)",
            "CALL geoshard.tighten_extents('t')",
            "CALL geoshard.drain_node('n1')",
        ):
            assert stranger.error(sql).sqlstate == "42501", sql
        assert placement(proxy, "t") == before
        proxy.run(f"ALTER TABLE t OWNER TO {schema}")
        stranger.run("CALL geoshard.move_fragment('t', 1, 'n2')")
        assert not stranger.rows("TABLE geoshard.rebalance_progress")
    proxy.run(f"DROP OWNED BY {schema}; DROP ROLE {schema}")


def test_extents_shrink(cluster, proxy):
    points(proxy, "t", 3000)
    east = "SELECT max(ST_XMax(extent)) FROM geoshard.global_index WHERE table_name = 't'::regclass"
    proxy.run("UPDATE t SET geom = ST_Point(1, 1, 4326) WHERE ST_X(geom) > 80")
    proxy.run("CALL geoshard.tighten_extents('t')")
    assert proxy.value(east) == 80
    proxy.run("DELETE FROM t WHERE ST_X(geom) > 20")
    wait_until(lambda: proxy.value(east) == 20, "maintenance to tighten the extents")
    check_catalog(cluster, proxy, "t")


def test_a_table_that_is_loaded_later_ends_up_balanced(cluster, proxy):
    proxy.run("CREATE TABLE t (id int, geom geometry(Point, 4326), filler text)")
    proxy.run("ALTER TABLE t ALTER filler SET DEFAULT repeat('x', 500)")
    proxy.run("SELECT geoshard.distribute('t')")
    proxy.run(POINTS.format(table="t"), [1, 8000])
    wait_until(lambda: proxy.value("SELECT geoshard.skew('t')") < 0.05, "automatic splits")
    assert proxy.value("SELECT count(DISTINCT id) FROM t") == 8000
    check_catalog(cluster, proxy, "t")


def test_growing_and_shrinking(private_cluster):
    cluster = private_cluster(nodes=4)
    with Database(cluster.proxy) as proxy:
        points(proxy, "t", 8000, ", weight => 'bytes', fragments => 12")
        points(proxy, "u", 500, ", colocate_with => 't'")
        proxy.run("CREATE TABLE copied AS SELECT 1 i; SELECT geoshard.replicate('copied')")
        answer = "SELECT count(*), sum(t.id + i) FROM t JOIN u ON t.geom && u.geom, copied"
        expected = proxy.rows(answer)

        cluster.register(cluster.start_node())
        assert proxy.value("SELECT geoshard.skew('t')") == 1
        before = volumes(proxy, "t")
        proxy.run("CALL geoshard.rebalance('t', 0.02)")
        after = volumes(proxy, "t")
        assert skew_of(after) < 0.02
        assert after["n5"] <= 0.2 * sum(before.values())
        assert all(after[node] <= before[node] for node in before if node != "n5")

        assert "drain_node" in proxy.error("SELECT geoshard.remove_node('n1')").message_hint
        for node in ("n1", "n2"):
            proxy.run("CALL geoshard.drain_node(%s)", [node])
        assert set(placement(proxy, "u").values()) == {"n3", "n4", "n5"}
        check_catalog(cluster, proxy, "t")

        # Maintenance evens out the nodes that were not drained.
        fragment = min(f for f, node in placement(proxy, "t").items() if node == "n3")
        proxy.run("CALL geoshard.move_fragment('t', %s, 'n4')", [fragment])
        proxy.run("ALTER SYSTEM SET geoshard.auto_rebalance_threshold = 0.02")
        proxy.run("SELECT pg_reload_conf()")
        proxy.run("UPDATE t SET id = id WHERE id = 1")
        in_use = ("n3", "n4", "n5")
        wait_until(
            lambda: skew_of({n: v for n, v in volumes(proxy, "t").items() if n in in_use}) < 0.03,
            "automatic rebalancing",
        )
        assert set(placement(proxy, "t").values()) == set(in_use)
        await_tidy(cluster)

        for node in ("n3", "n4"):
            proxy.run("CALL geoshard.drain_node(%s)", [node])
        assert proxy.error("CALL geoshard.drain_node('n5')").sqlstate == "55000"
        for node in cluster.nodes[:4]:
            proxy.run("SELECT geoshard.remove_node(%s)", [node.name])
            assert node.psql("SELECT count(*) FROM pg_tables WHERE tablename ~ '^fragment_'") == "0"
        assert "is the last" in proxy.error("CALL geoshard.drain_node('n5')").message_primary
        assert proxy.rows(answer) == expected
