"""The other tests are only as good as the harness."""

import os
import signal

import psycopg
import pytest

from harness import Database, Geometries, assert_same_rows, geometry, wait_until


def test_each_server_has_only_its_own_extension(proxy, oracle, standalone):
    ours = "SELECT extname FROM pg_extension WHERE extname LIKE 'geoshard%'"
    assert proxy.column(ours) == ["geoshard"]
    assert standalone.column(ours) == ["geoshard_node"]
    assert oracle.column(ours) == []
    assert oracle.value("SHOW shared_preload_libraries") == ""


def test_postgis_has_ordinary_oids_that_differ_between_proxy_and_nodes(cluster):
    oids = {int(s.psql("SELECT 'geometry'::regtype::oid")) for s in (cluster.proxy, *cluster.nodes)}
    assert len(oids) > 1
    assert min(oids) >= 16384


def test_loopback_needs_the_password(oracle_server):
    psycopg.connect(oracle_server.conninfo()).close()
    with pytest.raises(psycopg.OperationalError, match="password authentication failed"):
        psycopg.connect(oracle_server.conninfo(password="it's wrong"))


def test_a_server_survives_what_tests_do_to_it(private_cluster):
    (node,) = private_cluster(nodes=1, register=False).nodes
    node.psql("CREATE TABLE kept AS SELECT 7")
    node.pause()
    node.resume()
    node.kill()
    assert not node.is_running()
    node.restart({"work_mem": "5MB"})
    assert node.psql("TABLE kept; SHOW work_mem") == "7\n5MB"
    assert node.take_crashes() == []

    with Database(node) as session:
        os.kill(session.value("SELECT pg_backend_pid()"), signal.SIGKILL)
    wait_until(lambda: "reinitializing" in node.log())
    assert "signal 9" in node.take_crashes()[0]


@pytest.mark.parametrize(
    ("actual", "expected", "options"),
    [
        ([(1,), (1,)], [(1,)], {}),
        ([(None,)], [(0,)], {}),
        ([(1,), (2,)], [(2,), (1,)], {"ordered": True}),
        ([(1.0,)], [(1.0 + 1e-15,)], {}),
        ([(1.0,)], [(1.1,)], {"tolerance": 1e-9}),
    ],
)
def test_different_rows_are_told_apart(actual, expected, options):
    with pytest.raises(AssertionError):
        assert_same_rows(actual, expected, **options)


def test_pairs_compare_rows_and_errors(standalone_pair):
    pair = standalone_pair
    pair.run("CREATE TABLE t AS SELECT 'NaN'::float8 AS f, ARRAY[1] AS a, '{}'::json AS j")
    assert len(pair.check("TABLE t")) == 1
    assert pair.subject.plan("TABLE t").one("Seq Scan")["Relation Name"] == "t"
    assert pair.check_error("SELECT 1 / 0") == "22012"
    assert pair.check("SELECT 1 / 0", may_fail=True) is None
    with pytest.raises(psycopg.errors.DivisionByZero):
        pair.check("SELECT 1 / 0")
    pair.subject.run("DELETE FROM t")
    with pytest.raises(AssertionError, match="1 missing"):
        pair.check("TABLE t")


def test_generated_geometry_is_valid_and_awkward(oracle):
    def rows():
        return Geometries(1, geometry.ALL, dimensions=("", "Z", "M", "ZM")).rows(2000)

    assert rows() == rows()
    oracle.run("CREATE TABLE g (id int, geom geometry)")
    oracle.copy("g", rows())
    assert oracle.value("SELECT count(DISTINCT ST_GeometryType(geom)) FROM g") == len(geometry.ALL)
    oracle.run("DELETE FROM g WHERE ST_GeometryType(geom) IN ('ST_PolyhedralSurface', 'ST_Tin')")
    assert oracle.column("SELECT ST_AsText(geom) FROM g WHERE NOT ST_IsValid(geom)") == []
    oracle.run("DELETE FROM g WHERE id > 300 OR ST_GeometryType(geom) = 'ST_GeometryCollection'")
    assert oracle.value("SELECT count(*) FROM g a JOIN g b ON ST_Touches(a.geom, b.geom)") > 100


def test_generated_geography_reaches_the_poles_and_the_antimeridian(oracle):
    oracle.run("CREATE TABLE g (id int, geog geography)")
    oracle.copy("g", Geometries(1, geometry.GEOGRAPHY, globe=True).rows(1000))
    for place in ("POINT(180 0)", "POINT(0 90)", "POINT(0 -90)"):
        assert oracle.value("SELECT count(*) FROM g WHERE ST_DWithin(geog, %s, 1)", [place]) > 0
