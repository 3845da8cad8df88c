"""What every installation must do: start a cluster, distribute two tables, and join them."""

import json

from harness import Geometries, Plan
from harness.remote import only_remote, steps

JOIN = (
    "SELECT a.id, b.id FROM parcels a JOIN wells b ON ST_Intersects(a.geom, b.geom) ORDER BY 1, 2"
)


def _load(table, seed):
    rows = Geometries(seed, nulls=0).rows(300)
    return (
        f"CREATE TABLE {table} (id int PRIMARY KEY, geom geometry);\nCOPY {table} FROM STDIN;\n"
        + "".join(f"{number}\t{geometry}\n" for number, geometry in rows)
        + "\\.\n"
    )


def check_main_job(container, oracle_server):
    load = _load("parcels", 1) + _load("wells", 2)
    expected = oracle_server.psql(f"BEGIN;\n{load}{JOIN}; ROLLBACK")
    assert expected

    conninfo = json.loads(container.execute("geoshard", "start", "--json"))["conninfo"]

    def psql(script):
        return container.execute("psql", "-XAtq", "--set=ON_ERROR_STOP=1", conninfo, input=script)

    psql(load)
    for table in ("parcels", "wells"):
        container.execute("geoshard", "distribute", "--dbname", conninfo, "--fragments=4", table)
    remote = only_remote(Plan(json.loads(psql(f"EXPLAIN (FORMAT JSON) {JOIN}"))[0]["Plan"]))
    assert "join" in steps(remote)
    assert sorted(remote["Nodes"]) == ["n1", "n2"]
    assert psql(JOIN) == expected
    container.execute("geoshard", "stop", "--delete")
