"""Runs each script in test/regress with pg_regress, on the proxy of a new cluster.

No node is registered. A script gets a node's connection string with `\\getenv n1 GEOSHARD_N1`.
"""

import subprocess

import pytest

from tools.cluster import REPOSITORY
from tools.cluster.installation import DATABASE, SUPERUSER, pg_config
from tools.cluster.system import clean_environment

REGRESS = REPOSITORY / "test" / "regress"


@pytest.mark.parametrize("name", sorted(script.stem for script in REGRESS.glob("sql/*.sql")))
def test_script(name, private_cluster, tmp_path):
    cluster = private_cluster(nodes=3, register=False)
    nodes = {f"GEOSHARD_{node.name.upper()}": node.conninfo() for node in cluster.nodes}
    run = subprocess.run(
        [
            pg_config("pgxs").parents[1] / "test" / "regress" / "pg_regress",
            "--use-existing",
            f"--bindir={cluster.binaries}",
            f"--host={cluster.proxy.data}",
            f"--port={cluster.proxy.port}",
            f"--user={SUPERUSER}",
            f"--dbname={DATABASE}",
            f"--inputdir={REGRESS}",
            f"--outputdir={tmp_path}",
            name,
        ],
        env=clean_environment() | nodes,
        capture_output=True,
        encoding="utf-8",
    )
    if run.returncode != 0:
        differences = tmp_path / "regression.diffs"
        pytest.fail(
            f"{differences.read_text() if differences.exists() else run.stdout + run.stderr}\n"
            f"To accept it: cp {tmp_path}/results/{name}.out {REGRESS}/expected/",
            pytrace=False,
        )
