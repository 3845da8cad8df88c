"""ANALYZE of a distributed table, against that of a local one."""

import pytest

from harness import Database, wait_until

TABLE = """
    CREATE TABLE t (gone int, id int PRIMARY KEY, a int, b int, name text, tags int[], geom geometry);
    ALTER TABLE t DROP gone;
    INSERT INTO t
    SELECT i, i % 20, i % 20 / 2, CASE WHEN i % 4 > 0 THEN 'N' || i % 1500 END, ARRAY[i % 7],
           ST_Point(abs(sin(i)) ^ 3 * 100, i % 1000 / 10.0, 4326)
    FROM generate_series(1, {}) i;
    CREATE INDEX lowered ON t (lower(name));
    CREATE STATISTICS together ON a, b FROM t"""
FORGET = "DELETE FROM pg_statistic WHERE starelid IN ('t'::regclass, 'lowered'::regclass)"
ANALYZED = "SELECT attname FROM pg_stats WHERE schemaname = current_schema ORDER BY 1"
ALL = ["a", "b", "geom", "id", "lower", "name", "tags"]


@pytest.mark.parametrize("function", ["distribute", "replicate"])
def test_a_small_table_gets_the_same_statistics(proxy_pair, function):
    proxy_pair.run(TABLE.format(2000))
    proxy_pair.subject.run(f"SELECT geoshard.{function}('t'); {FORGET}")
    proxy_pair.run(
        "ALTER TABLE t ALTER b SET (n_distinct = 77), ALTER a SET STATISTICS 5; ANALYZE t"
    )
    assert proxy_pair.subject.column(ANALYZED) == ALL
    proxy_pair.check("""
        SELECT attname, null_frac, n_distinct, most_common_freqs, most_common_elems::text,
               CASE WHEN attname = 'id' THEN histogram_bounds::text END
        FROM pg_stats WHERE schemaname = current_schema""")
    proxy_pair.check("SELECT reltuples FROM pg_class WHERE oid = 't'::regclass")
    assert proxy_pair.check("SELECT _postgis_stats('t', 'geom')::jsonb -> 'extent'")


def test_estimates_from_a_sample_are_close(proxy_pair):
    proxy_pair.run(TABLE.format(20000))
    proxy_pair.subject.run(f"SELECT geoshard.distribute('t', fragments => 7); {FORGET}")
    proxy_pair.subject.run("DROP STATISTICS together; CREATE STATISTICS together ON a, b FROM t")
    proxy_pair.run("SET default_statistics_target = 20; ANALYZE VERBOSE t")
    sampled = int(proxy_pair.subject.notices[-1].split("; ")[1].split()[0])
    assert 5500 < sampled < 6500
    for query in (
        "SELECT FROM t WHERE id < 3000",
        "SELECT FROM t WHERE a = 6 AND b = 3",
        "SELECT FROM t WHERE name IS NULL",
        "SELECT FROM t WHERE lower(name) < 'n2'",
        "SELECT FROM t WHERE geom && ST_MakeEnvelope(0, 0, 20, 50, 4326)",
        "SELECT DISTINCT name FROM t",
        "SELECT FROM t x JOIN t y USING (name)",
    ):
        expected = proxy_pair.oracle.plan(query)["Plan Rows"]
        assert proxy_pair.subject.plan(query)["Plan Rows"] == pytest.approx(expected, rel=0.3), (
            query
        )

    # PostGIS overestimates a spatial join many times over.
    join = "FROM t x JOIN t y ON x.geom && y.geom"
    estimates = [
        s.plan(f"SELECT {join}")["Plan Rows"] for s in (proxy_pair.subject, proxy_pair.oracle)
    ]
    assert (
        proxy_pair.subject.value(f"SELECT count(*) {join}") / 2 < estimates[0] < 1.3 * estimates[1]
    )


def test_every_form_of_the_command(proxy):
    proxy.run(TABLE.format(300) + "; SELECT geoshard.distribute('t')")
    for command, columns in [
        ("ANALYZE t (geom, a)", ["a", "geom"]),
        ("VACUUM t", []),
        ("VACUUM (ANALYZE, FREEZE, PARALLEL 0, INDEX_CLEANUP off) t (b)", ["b"]),
        ("VACUUM FULL ANALYZE t, t", ALL),
        ("BEGIN READ ONLY; ANALYZE t; COMMIT", ALL),
        ("BEGIN; ANALYZE t; ROLLBACK", []),
        ("DO 'BEGIN ANALYZE t; END'", ALL),
        ("ANALYZE", ALL),
    ]:
        proxy.run(FORGET)
        proxy.run(command)
        assert proxy.column(ANALYZED) == columns, command
    assert proxy.error("ANALYZE t (missing)").sqlstate == "42703"
    assert proxy.value("SELECT a FROM t WHERE id = 7") == 7


def test_the_global_index_and_the_fragments_are_brought_up_to_date(proxy, cluster):
    proxy.run(TABLE.format(300) + "; SELECT geoshard.distribute('t')")
    entries = "SELECT rows, bytes FROM geoshard.global_index WHERE table_name = 't'::regclass"
    before = proxy.rows(entries)
    proxy.run("ANALYZE t")
    assert proxy.rows(entries) == before
    proxy.run("ALTER TABLE t ADD wide bigint DEFAULT 1; ANALYZE t")
    assert sorted(proxy.rows(entries)) == sorted((n, size + 8 * n) for n, size in before)
    for node in cluster.nodes:
        assert node.psql("SELECT count(*) FROM pg_stats WHERE attname = 'wide'") == "1"
    proxy.run("TRUNCATE t; ANALYZE t")
    assert proxy.rows(entries) == [(0, 0)] * 3


def test_analysis_is_automatic_and_outlasts_autovacuum(private_cluster):
    settings = {"autovacuum": "on", "autovacuum_naptime": 1}
    with Database(private_cluster(nodes=1, settings=settings).proxy) as proxy:
        proxy.run("CREATE TABLE u (a int, geom geometry); SELECT geoshard.distribute('u')")
        proxy.run("INSERT INTO u SELECT i % 20, ST_Point(i, i) FROM generate_series(1, 1000) i")
        wait_until(lambda: proxy.column(ANALYZED).count("a"), "the automatic analysis")

        # Rows pass through the shell for an AFTER trigger, which gives autovacuum work there.
        proxy.run("""
            CREATE FUNCTION idle() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
            CREATE TRIGGER idle AFTER UPDATE ON u FOR EACH ROW EXECUTE FUNCTION idle();
            UPDATE u SET a = a;
            SELECT pg_stat_force_next_flush()""")
        done = "SELECT autoanalyze_count FROM pg_stat_user_tables WHERE relname = 'u'"
        wait_until(lambda: proxy.value(done) > 0, "autovacuum")
        assert proxy.plan("SELECT FROM u WHERE a = 3")["Plan Rows"] == 50
