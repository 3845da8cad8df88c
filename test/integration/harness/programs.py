"""Runs a client program against plain PostGIS and against the server under test."""

import os
import subprocess

from tools.cluster.installation import DATABASE, SUPERUSER


class Programs:
    """Each side has a working directory of its own, below `directory`."""

    def __init__(self, pair, directory):
        self.pair = pair
        self.directory = directory

    def run(self, database, *command, user=SUPERUSER, input=b"", **environment):
        """Connects through libpq's environment variables. Input and output are bytes."""
        server = database.server
        directory = self.directory / server.name
        directory.mkdir(exist_ok=True)
        connection = {
            "PGHOST": str(server.data),
            "PGPORT": str(server.port),
            "PGDATABASE": DATABASE,
            "PGUSER": user,
            "PGOPTIONS": f"-c search_path={database.search_path.replace(' ', '')}",
        }
        return subprocess.run(
            [str(part) for part in command],
            input=input,
            capture_output=True,
            cwd=directory,
            env={**os.environ, "LC_ALL": "C.UTF-8", **connection, **environment},
        )

    def check(self, *command, fails=False, **options):
        """Assert that both sides print the same lines, in any order, and return the subject's run."""
        __tracebackhide__ = True
        expected = self.run(self.pair.oracle, *command, **options)
        assert bool(expected.returncode) == fails, expected.stderr
        actual = self.run(self.pair.subject, *command, **options)
        assert (actual.returncode, actual.stderr) == (expected.returncode, expected.stderr)
        assert sorted(actual.stdout.splitlines()) == sorted(expected.stdout.splitlines())
        return actual

    @property
    def psql_command(self):
        return [self.pair.subject.server.binaries / "psql", "-X", "-v", "ON_ERROR_STOP=1"]

    def psql(self, script, **options):
        script = script.encode() if isinstance(script, str) else script
        return self.check(*self.psql_command, input=script, **options)
