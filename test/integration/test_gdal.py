"""ogrinfo and ogr2ogr do to a distributed table what they do to a plain one."""

import json
import re

import pytest

from harness.layers import ROWS, WINDOW, only
from harness.remote import fragments_read, log_plans

SOURCE = "PG:dbname=postgres"
FEATURES = 40


@pytest.fixture
def load(programs, layer, tmp_path):
    """Runs ogr2ogr from a file whose first FIDs the table has, and whose last lie far away."""
    features = [
        {
            "type": "Feature",
            "id": ROWS - FEATURES // 2 + i,
            "properties": {"name": f"it's\t新 {i}\\", "n": i or None},
            "geometry": {
                "type": "MultiPolygon",
                "coordinates": [[[[i, -i], [i + 1, -i], [i, 1 - i], [i, -i]]]],
            }
            if i != 5
            else None,
        }
        for i in range(FEATURES)
    ]
    file = tmp_path / "new.geojson"
    file.write_text(json.dumps({"type": "FeatureCollection", "features": features}))

    def run(*options, into=None, target=(SOURCE,), **keywords):
        command = ["ogr2ogr", *target, file, "-nln", into or layer.full_name, *options]
        return programs.check(*command, user=layer.owner, **keywords)

    return run


def count(pair, layer):
    return pair.check(f"SELECT count(*) FROM {layer.table}")[0][0]


@only("odd", "replicated")
def test_summary_and_export(programs, layer):
    summary = programs.check("ogrinfo", "-so", SOURCE, layer.full_name, user=layer.owner)
    for line in (f"Feature Count: {ROWS}", f"FID Column = {layer.key}", "Extent: (0.0"):
        assert line in summary.stdout.decode()
    export = [
        "ogr2ogr",
        "-f",
        "GeoJSONSeq",
        "-preserve_fid",
        "/vsistdout/",
        SOURCE,
        layer.full_name,
    ]
    assert programs.check(*export, user=layer.owner).stdout.count(b"\n") == ROWS


@only("odd", "geography")
def test_reads_by_window_and_by_fid(programs, cluster, proxy, layer):
    log_plans(proxy, layer.owner)

    def read(*choice):
        start = cluster.proxy.log_size()
        found = programs.check("ogrinfo", "-q", SOURCE, layer.full_name, *choice, user=layer.owner)
        keys = set(map(int, re.findall(rb"OGRFeature\(.*\):(\d+)", found.stdout)))
        return keys, fragments_read(cluster.proxy.log(start))

    assert read("-fid", 345) == ({345}, {1})
    # On geography, && rules out no fragment.
    assert read("-spat", *WINDOW) == ({1, 2, 31, 32}, {1 if layer.type == "geometry" else 6})


@only("plain")
def test_the_list_of_layers_has_nothing_of_ours(programs, proxy_pair, layer):
    proxy_pair.run(layer.sql("ALTER TABLE {table} ADD UNIQUE ({column})"))
    assert programs.check("ogrinfo", SOURCE).stdout.count(layer.name.encode()) == 1


@only("plain", "odd", "geography")
def test_append(cluster, proxy_pair, layer, load):
    proxy_pair.run(f"ALTER ROLE {layer.owner} SET log_statement = 'mod'")
    for copy, command in (("YES", "COPY"), ("NO", "INSERT")):
        start = cluster.proxy.log_size()
        load("-append", "-unsetFid", PG_USE_COPY=copy)
        assert set(re.findall(": (COPY|INSERT) ", cluster.proxy.log(start))) == {command}
    assert count(proxy_pair, layer) == ROWS + 2 * FEATURES


@only("plain")
def test_append_with_keys_that_are_taken(proxy_pair, layer, load):
    for copy in ("YES", "NO"):
        assert b"duplicate" in load("-append", "-preserve_fid", PG_USE_COPY=copy, fails=True).stderr
    assert count(proxy_pair, layer) == ROWS
    load("-append", "-preserve_fid", "-skipfailures", PG_USE_COPY="NO")
    assert count(proxy_pair, layer) == ROWS + FEATURES // 2 - 1


@only("plain")
def test_append_adds_fields(proxy_pair, layer, load):
    proxy_pair.run(f"ALTER TABLE {layer.table} DROP n")
    load("-addfields", "-unsetFid")
    assert proxy_pair.check(f"SELECT count(n) FROM {layer.table}") == [(FEATURES - 1,)]


@only("plain")
def test_upsert(programs, proxy_pair, layer, load):
    """GDAL's PostgreSQL driver has none, so it fails on any server. These are the ways around."""
    assert b"Unable to write" in load("-upsert", "-preserve_fid", fails=True).stderr

    # What GDAL 3.10 and later send with OGR_PG_SKIP_CONFLICTS.
    options = ["-preserve_fid", "-lco", "FID=gid", "-lco", "GEOMETRY_NAME=geom"]
    dump = load(*options, target=("-f", "PGDump", "/vsistdout/")).stdout.decode()
    inserts = re.findall("^(INSERT .*);$", dump, re.MULTILINE)[:30]
    programs.psql("".join(f"{insert} ON CONFLICT DO NOTHING;\n" for insert in inserts))
    assert count(proxy_pair, layer) == ROWS + 9

    load(*options, into=f"{layer.schema}.staged")
    assert proxy_pair.check("""
        INSERT INTO parcels SELECT gid, name, n, geom FROM staged ON CONFLICT (gid)
        DO UPDATE SET (name, n, geom) = (excluded.name, excluded.n, excluded.geom)""") == [
        (f"INSERT 0 {FEATURES}",)
    ]


@only("plain")
def test_overwrite_makes_a_local_table(proxy_pair, layer, load):
    subject = proxy_pair.subject
    load("-overwrite")
    assert count(proxy_pair, layer) == FEATURES
    assert subject.plan(f"TABLE {layer.table}").find("Seq Scan")
    assert subject.rows("TABLE geoshard.global_index") == []
    subject.run("SELECT geoshard.distribute(%s)", [layer.table])


@only("odd", "replicated")
def test_truncate_reloads_in_place(proxy_pair, layer, load):
    load("-append", "-unsetFid", OGR_TRUNCATE="YES", PG_USE_COPY="YES")
    assert count(proxy_pair, layer) == FEATURES
