"""PostgreSQL's own drivers for tests that compare output with an expected file."""

import subprocess

import pytest

from tools.cluster.installation import DATABASE, SUPERUSER, pg_config
from tools.cluster.system import clean_environment


def run_driver(driver, server, inputs, name, outputs, environment):
    """`driver` is a path under PostgreSQL's src/test."""
    run = subprocess.run(
        [
            pg_config("pgxs").parents[1] / "test" / driver,
            "--use-existing",
            f"--bindir={server.binaries}",
            f"--host={server.data}",
            f"--port={server.port}",
            f"--user={SUPERUSER}",
            f"--dbname={DATABASE}",
            f"--inputdir={inputs}",
            f"--outputdir={outputs}",
            name,
        ],
        env=clean_environment() | environment,
        capture_output=True,
        encoding="utf-8",
    )
    if run.returncode != 0:
        differences = outputs / "regression.diffs"
        pytest.fail(
            f"{differences.read_text() if differences.exists() else run.stdout + run.stderr}\n"
            f"To accept it: cp {outputs}/results/{name}.out {inputs}/expected/",
            pytrace=False,
        )
