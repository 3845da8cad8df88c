"""Runs the SQL of the README and the tutorial as it is printed there."""

import re
import shlex
import subprocess
from pathlib import Path

import pytest

from harness import Database, Pair
from harness.command import environment, geoshard, target
from harness.remote import only_remote

ROOT = Path(__file__).parents[2]


def blocks(page):
    """(language, text) of each fenced block."""
    return re.findall(r"^```(\w*)\n(.*?)^```$", (ROOT / page).read_text(), re.M | re.S)


def printed(script, arguments, variables):
    """What psql shows, without row counts and trailing blanks."""
    done = subprocess.run(
        ["psql", "-Xq", "-v", "ON_ERROR_STOP=1", "-P", "footer=off", *arguments],
        input=script, capture_output=True, text=True, env=environment(**variables), check=False,
    )  # fmt: skip
    assert done.returncode == 0, f"{script}\n{done.stderr}"
    return [line.rstrip() for line in done.stdout.rstrip().splitlines()]


def test_the_readme(private_cluster, oracle):
    cluster = private_cluster(register=False)
    (script,) = [text for language, text in blocks("README.md") if language == "sql"]
    on_nodes, on_proxy = script.split("-- The proxy")
    on_proxy, query = on_proxy.split("\n", 1)[1].rsplit("\n\n", 1)
    for server in cluster.servers.values():
        server.psql("CREATE DATABASE gis")
    for node in cluster.nodes:
        with Database(node, dbname="gis") as there:
            there.run(on_nodes)

    with Database(cluster.proxy, dbname="gis") as proxy:
        proxy.run("CREATE EXTENSION postgis")
        pair = Pair(oracle, proxy)
        pair.run("""
            CREATE TABLE cities AS SELECT 'city ' || n AS name, ST_Point(n % 20 / 4.0, n / 80.0, 4326) AS geom
            FROM generate_series(1, 400) n;
            CREATE TABLE rivers AS SELECT ST_MakeLine(ST_Point(n, 0, 4326), ST_Point(n + 1, 5, 4326)) AS geom
            FROM generate_series(0, 4) n""")
        addresses = (node.conninfo(dbname="gis").replace("'", "''") for node in cluster.nodes)
        for statement in on_proxy.splitlines():
            proxy.run(re.sub(r"host=[^']*", lambda _: next(addresses), statement))
        assert only_remote(proxy.plan(query))["Custom Plan Provider"] == "GeoshardJoin"
        assert 0 < len(pair.check(query)) < 400


def test_the_tutorial(installed_command, oracle, tmp_path):
    root, start_options = installed_command
    directory = ["-D", root / "tutorial"]
    options = {"start": [*directory, *start_options], "stop": directory}
    plain = target(oracle)
    variables, shown = {}, None
    for language, text in blocks("docs/tutorial.md"):
        if language == "sh":
            for _, subcommand, *arguments in map(shlex.split, text.splitlines()):
                said = geoshard(
                    subcommand,
                    *arguments,
                    *options.get(subcommand, []),
                    env=variables,
                    cwd=tmp_path,
                ).stdout
                if export := re.search("export (.*)", said):
                    variables = dict(word.split("=", 1) for word in shlex.split(export[1]))
        elif language == "sql":
            shown = printed(text, [], variables)
            if "geoshard" not in text and "EXPLAIN" not in text:
                assert shown == printed(text, plain, {})
        else:
            assert shown == text.splitlines()
    assert "<svg" in (tmp_path / "trees.svg").read_text()
    assert not (root / "tutorial").exists()


@pytest.mark.parametrize(
    "page",
    ["README.md", "CONTRIBUTING.md", *(f"docs/{p.name}" for p in sorted(ROOT.glob("docs/*.md")))],
)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", (ROOT / page).read_text())
    assert links
    for path, fragment in links:
        linked = (ROOT / page).parent / path if path else ROOT / page
        assert linked.exists()
        if fragment:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert fragment in [
                re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
            ]
