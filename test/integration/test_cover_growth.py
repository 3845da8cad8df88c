"""The global index keeps holding every row as rows are written."""

import pytest

from harness import Database, Geometries, wait_until
from harness.audit import audit


def test_growth_stays_small_and_is_folded(proxy_pair, cluster):
    subject = proxy_pair.subject
    proxy_pair.run("CREATE TABLE t (id int PRIMARY KEY, geom geometry(Point, 4326))")
    subject.run("SELECT geoshard.distribute('t', fragments => 3)")
    table = subject.value(
        "SELECT table_id FROM geoshard_internal.distributed_table WHERE shell = 't'::regclass"
    )
    backlog = f"SELECT count(*) FROM geoshard_internal.{{}} WHERE table_id = {table}"
    proxy_pair.run("""
        BEGIN;
        DO $$ BEGIN FOR i IN 1..1500 LOOP
            INSERT INTO t VALUES (i, ST_Point(hashint4(i) % 170, hashint4(-i) % 80, 4326));
        END LOOP; END $$""")
    assert 0 < subject.value(backlog.format("cover_growth")) < 300
    proxy_pair.run("INSERT INTO t SELECT i, ST_Point(1, 1) FROM generate_series(2001, 5000) i")
    assert subject.plan("TABLE t")["Plan Rows"] == 4500
    proxy_pair.run("COMMIT")

    for name in ("cover_growth", "size_change"):
        wait_until(lambda n=name: subject.value(backlog.format(n)) == 0, f"the fold of {name}")
    sizes = f"SELECT sum(rows), sum(bytes), min(load) > 0 FROM {{}} WHERE table_id = {table}"
    assert subject.rows(sizes.format("geoshard_internal.fragment")) == [(4500, 4500 * 36, True)]
    with Database(cluster.nodes[0]) as node:
        wait_until(lambda: node.rows(sizes.format("geoshard_node.global_index"))[0][0] == 4500)
    assert proxy_pair.check("SELECT count(*) FROM t a JOIN t b ON a.geom && b.geom AND a.id < 2002")
    audit(cluster, subject, "t")


@pytest.mark.parametrize("method", ["hilbert", "scanline", "by_latitude"])
def test_covers_follow_rows_all_over_the_globe(proxy_pair, cluster, method):
    """The table starts in one corner, and each row is a statement, so margins come into play."""
    proxy_pair.run("""
        CREATE TABLE t (id int PRIMARY KEY, geom geography);
        CREATE FUNCTION by_latitude(g geography) RETURNS bigint IMMUTABLE
            RETURN ST_YMin(g::geometry)::bigint;
        INSERT INTO t SELECT -i, ST_Point(i % 5, i / 5) FROM generate_series(1, 25) i;
        CREATE TABLE new (id int, geom geography)""")
    proxy_pair.copy("new", Geometries(5, globe=True).rows(400))
    proxy_pair.subject.run(
        "SELECT geoshard.distribute('t', fragments => 3, method => %s)", [method]
    )
    proxy_pair.run("""DO $$ DECLARE r new; BEGIN
                          FOR r IN TABLE new LOOP INSERT INTO t VALUES (r.*); END LOOP;
                      END $$""")
    near = "SELECT id FROM t WHERE ST_DWithin(geom, ST_Point(%s, %s)::geography, 800000)"
    for centre in ((180, 0), (-179, 3), (0, 90), (90, -88), (0, 0)):
        assert proxy_pair.check(near, centre)
    audit(cluster, proxy_pair.subject, "t")


def test_a_row_of_another_srid(places):
    places.run("INSERT INTO t VALUES (100, NULL, 0, ST_Point(1e6, 1e6, 3857))")
    places.check_error("SELECT id FROM t WHERE ST_Distance(geom, ST_Point(0, 0, 4326)) < 1")
    assert places.check("SELECT id FROM t WHERE geom && ST_Point(1e6, 1e6, 3857)") == [(100,)]
