"""Runs each spec in test/isolation with pg_isolation_regress.

One expected file serves plain PostGIS, distributed tables and replicated ones. A spec calls
`spread(table)`, which is defined here for each of the three.
"""

import subprocess

import pytest

from tools.cluster import REPOSITORY
from tools.cluster.installation import DATABASE, SUPERUSER, pg_config
from tools.cluster.system import clean_environment

ISOLATION = REPOSITORY / "test" / "isolation"
SPREAD = {
    "postgis": "NULL",
    "distributed": "PERFORM geoshard.distribute(tbl, fragments => 3)",
    "replicated": "PERFORM geoshard.replicate(tbl)",
}


@pytest.mark.parametrize("layout", SPREAD)
@pytest.mark.parametrize("name", sorted(spec.stem for spec in ISOLATION.glob("specs/*.spec")))
def test_spec(name, layout, request, schema, tmp_path):
    database = request.getfixturevalue("oracle" if layout == "postgis" else "proxy")
    database.run(
        f"CREATE PROCEDURE spread(tbl regclass) LANGUAGE plpgsql AS 'BEGIN {SPREAD[layout]}; END'"
    )
    server = database.server
    run = subprocess.run(
        [
            pg_config("pgxs").parents[1] / "test" / "isolation" / "pg_isolation_regress",
            "--use-existing",
            f"--bindir={server.binaries}",
            f"--host={server.data}",
            f"--port={server.port}",
            f"--user={SUPERUSER}",
            f"--dbname={DATABASE}",
            f"--inputdir={ISOLATION}",
            f"--outputdir={tmp_path}",
            name,
        ],
        env=clean_environment() | {"PGOPTIONS": f"-c search_path={schema},public"},
        capture_output=True,
        encoding="utf-8",
    )
    if run.returncode != 0:
        differences = tmp_path / "regression.diffs"
        pytest.fail(
            f"{differences.read_text() if differences.exists() else run.stdout + run.stderr}\n"
            f"To accept it: cp {tmp_path}/results/{name}.out {ISOLATION}/expected/",
            pytrace=False,
        )
