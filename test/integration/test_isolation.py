"""Runs each spec in test/isolation with pg_isolation_regress.

One expected file serves plain PostGIS, distributed tables and replicated ones. A spec calls
`spread(table)`, which is defined here for each of the three.
"""

import pytest

from harness.regress import run_driver
from tools.cluster import REPOSITORY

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
    options = {"PGOPTIONS": f"-c search_path={schema},public"}
    run_driver(
        "isolation/pg_isolation_regress", database.server, ISOLATION, name, tmp_path, options
    )
