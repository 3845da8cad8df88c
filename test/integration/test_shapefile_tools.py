"""pgsql2shp and shp2pgsql."""

import pytest

from harness.layers import ROWS, only


def export(programs, layer, source):
    """Each side writes out.shp, from which ogr2ogr must read the same features."""
    programs.check("pgsql2shp", "-f", "out", "postgres", source, user=layer.owner)
    read = ["ogr2ogr", "-f", "CSV", "-lco", "GEOMETRY=AS_WKT", "/vsistdout/", "out.shp"]
    return programs.check(*read).stdout.decode()


def convert(programs, layer, *options, encoding="UTF8"):
    """Exports the plain table in `encoding`, and gives the script that loads that file."""
    oracle = programs.pair.oracle
    query = f"SELECT name, n, {layer.column} FROM {layer.table} WHERE gid <= 50"
    programs.run(oracle, "pgsql2shp", "-f", "in", "postgres", query, PGCLIENTENCODING=encoding)
    directory = programs.directory / oracle.server.name
    assert "Straße".encode(encoding) in (directory / "in.dbf").read_bytes()
    (directory / "in.cpg").unlink(missing_ok=True)
    script = programs.run(oracle, "shp2pgsql", "-s", 4326, *options, "in", layer.full_name)
    assert script.returncode == 0, script.stderr
    return script.stdout


@only("plain", "geography")
def test_export_of_a_table(programs, layer):
    assert export(programs, layer, layer.full_name).count("Straße") == ROWS


@only("odd")
def test_export_of_a_query(programs, layer):
    query = layer.sql("SELECT name, {column} AS geom FROM {table} WHERE {key} > 500")
    assert export(programs, layer, query).count("Straße") == ROWS - 500


@pytest.mark.parametrize(
    ("layer", "options", "encoding"),
    [
        ("plain", [], "UTF8"),
        ("plain", ["-D", "-W", "LATIN1"], "LATIN1"),
        ("replicated", ["-e", "-W", "CP1252"], "WINDOWS-1252"),
        ("geography", ["-D", "-G"], "UTF8"),
    ],
    indirect=["layer"],
)
def test_append(programs, proxy_pair, layer, options, encoding):
    programs.psql(convert(programs, layer, "-a", *options, encoding=encoding), user=layer.owner)
    assert proxy_pair.check("SELECT count(*) FROM parcels WHERE name ~ '^Straße'") == [(ROWS + 50,)]


@only("plain")
def test_drop_and_create_makes_a_local_table(programs, proxy_pair, layer):
    """The script drops the geometry column first. That is refused, and psql goes on."""
    script = convert(programs, layer, "-d", "-D", "-I")
    psql = [*programs.psql_command, "-v", "ON_ERROR_STOP=0"]
    for database, errors in ((proxy_pair.oracle, 0), (proxy_pair.subject, 1)):
        messages = programs.run(database, *psql, input=script, user=layer.owner).stderr
        assert messages.count(b"ERROR") == messages.count(b"distribution column") == errors
    assert len(proxy_pair.check("TABLE parcels")) == 50
    assert proxy_pair.subject.rows("TABLE geoshard.global_index") == []
    proxy_pair.subject.run("SELECT geoshard.distribute('parcels')")
