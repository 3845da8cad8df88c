"""geoshard map."""

import re
from xml.etree import ElementTree

import pytest

from harness import Geometries
from harness.command import geoshard, geoshard_json, target

SVG = "{http://www.w3.org/2000/svg}"


def draw(database, table, *options):
    text = geoshard("map", table, *options, *target(database)).stdout
    assert not re.search(r"\b(nan|inf|infinity)\b", text, re.IGNORECASE)
    return ElementTree.fromstring(text)


def of_class(element, name):
    return element.findall(f".//*[@class='{name}']")


def words(svg):
    return [each.text for each in svg.iter(f"{SVG}text")]


def dots(element):
    found = []
    for path in of_class(element, "dots"):
        x = y = 0
        for right, down in re.findall(r"m(-?\d+) (-?\d+)", path.get("d")):
            x, y = x + int(right), y + int(down)
            found.append((x, y))
    return found


def boxes(element):
    data = "".join(path.get("d") for path in of_class(element, "cover"))
    return [tuple(map(int, box)) for box in re.findall(r"M(-?\d+) (-?\d+)h(\d+)v(\d+)", data)]


def test_each_row_is_drawn_in_its_fragment_and_its_nodes_colour(proxy, tmp_path):
    proxy.run("""CREATE TABLE t AS SELECT n AS id,
                   ST_Point(4e5 + n % 30 * 1e3, 5e6 + n / 30 * 1e3, 32632) AS geom
                 FROM generate_series(0, 599) n""")
    proxy.run("SELECT geoshard.distribute('t', fragments => 7)")
    proxy.run("INSERT INTO t VALUES (600, ST_Point(3.9e5, 5e6, 32632))")
    index = proxy.rows(
        "SELECT fragment, node, rows FROM geoshard.global_index"
        " WHERE table_name = 't'::regclass ORDER BY 1"
    )
    svg = draw(proxy, "t", "--measure", "rows")
    bars = dict(zip(("n1", "n2", "n3"), of_class(svg, "bar"), strict=True))
    assert len({bar.get("fill") for bar in bars.values()}) == 3
    for (fragment, node, rows), group in zip(index, of_class(svg, "fragment"), strict=True):
        assert group[0].text == f"Fragment {fragment} on {node}: {rows} rows"
        assert group.get("fill") == bars[node].get("fill")
        assert len(dots(group)) == rows
        for x, y in dots(group):
            assert any(0 <= x - a <= w and 0 <= y - b <= h for a, b, w, h in boxes(group))
    held = {node: sum(rows for _, at, rows in index if at == node) for node in bars}
    scale = float(bars["n1"].get("width")) / held["n1"]
    assert [float(bar.get("width")) for bar in bars.values()] == pytest.approx(
        [scale * rows for rows in held.values()], abs=2
    )
    assert "5010000" in words(svg)
    assert not dots(draw(proxy, "t", "--sample", 0))
    assert 30 < len(dots(draw(proxy, "t", "--sample", 100))) < 200

    file = tmp_path / "it's a map.svg"
    result = geoshard_json("map", "t", "-o", file, *target(proxy))
    assert {node["node"]: node["rows"] for node in result["nodes"]} == held
    assert ElementTree.parse(file).getroot().tag == f"{SVG}svg"
    geoshard("map", "t", "-o", tmp_path / "missing" / "map.svg", *target(proxy), status=1)
    geoshard("map", "t", "--json", *target(proxy), status=2)


def test_names_are_escaped(proxy):
    table = '"</title><script>&""\x01\uffff"'
    proxy.run(f'CREATE TABLE {table} AS SELECT ST_Point(1, 2) AS "g"" $1"')
    proxy.run("SELECT geoshard.distribute(%s)", [table])
    svg = draw(proxy, table, "--caption", "]]> <b>\x02 Zürich \udcff")
    assert words(svg)[0] == '"</title><script>&""\\x01\\xef\\xbf\\xbf"'
    assert words(svg)[-1] == "]]> <b>\\x02 Zürich \\xff"
    assert dots(svg) == [(452, 320)]


def test_tables_with_little_to_draw(proxy):
    proxy.run("CREATE TABLE empty (geom geography); CREATE TABLE codes AS SELECT 1 AS code")
    assert "is not distributed" in geoshard("map", "empty", *target(proxy), status=1).stderr
    proxy.run("SELECT geoshard.distribute('empty'), geoshard.replicate('codes')")
    assert "No row has coordinates" in words(draw(proxy, "empty"))
    svg = draw(proxy, "codes")
    assert "1 row, copied to each of 3 nodes." in words(svg)
    assert len({bar.get("width") for bar in of_class(svg, "bar")}) == 1


@pytest.mark.parametrize("command", ["distribute('t', boundary => 'clone')", "replicate('t')"])
def test_every_kind_of_geometry(proxy, command):
    proxy.run("CREATE TABLE t (id int, geom geometry)")
    proxy.copy("t", Geometries(seed=3).rows(150))
    odd = (
        "CIRCULARSTRING(0 0, 1 1, 2 0)",
        "CIRCULARSTRING(0 0, NaN 1, 2 0)",
        "TIN Z(((0 0 0, 0 1 0, 1 1 0, 0 0 0)))",
        "POLYGON((0 0, 9 9, 9 0, 0 9, 0 0))",
        "LINESTRING(0 0, NaN 1, 5 5)",
        "POINT(NaN 3)",
        "POINT(1e300 3)",
        "GEOMETRYCOLLECTION(POINT EMPTY, LINESTRING(1 1, 1 1))",
    )
    proxy.copy("t", [(0, f"SRID=4326;{shape}") for shape in odd] + [(0, None)])
    proxy.run(f"SELECT geoshard.{command}")
    svg = draw(proxy, "t")
    assert dots(svg)
    assert of_class(svg, "lines")
    assert of_class(svg, "areas")
    assert any(word.endswith("°E") for word in words(svg))
