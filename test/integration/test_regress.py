"""Runs each script in test/regress with pg_regress, on the proxy of a new cluster.

No node is registered. A script gets a node's connection string with `\\getenv n1 GEOSHARD_N1`.
"""

import pytest

from harness.regress import run_driver
from tools.cluster import REPOSITORY

REGRESS = REPOSITORY / "test" / "regress"


@pytest.mark.parametrize("name", sorted(script.stem for script in REGRESS.glob("sql/*.sql")))
def test_script(name, private_cluster, tmp_path):
    cluster = private_cluster(nodes=3, register=False)
    nodes = {f"GEOSHARD_{node.name.upper()}": node.conninfo() for node in cluster.nodes}
    run_driver("regress/pg_regress", cluster.proxy, REGRESS, name, tmp_path, nodes)
