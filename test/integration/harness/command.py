"""The real `geoshard` binary, pointed only at servers of the tests."""

import json
import os
import pty
import select
import subprocess

from tools.cluster import wait_until
from tools.cluster.cluster import default_command


def environment(**variables):
    """Should a test name no server, this finds none, rather than the machine's own."""
    return {**os.environ, "PGHOST": "/nonexistent", "TERM": "xterm", **variables}


def geoshard(*arguments, status=0, env=None, program=None, **options):
    """Run it, with no terminal to ask for a password on, and check its exit status."""
    done = subprocess.run(
        [program or default_command(), *map(str, arguments)],
        capture_output=True,
        text=True,
        input=options.pop("input", ""),
        env=environment(**(env or {})),
        start_new_session=True,
        timeout=300,
        check=False,
        **options,
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done


def geoshard_json(*arguments, **options):
    return json.loads(geoshard(*arguments, "--json", **options).stdout)


def target(database, **overrides):
    """The arguments that reach a test's session: its server and its search path."""
    path = database.search_path.replace(" ", "")
    return ["-d", database.server.socket_conninfo(options=f"-csearch_path={path}", **overrides)]


class Running:
    """The command in the background, with its standard error on a terminal or a pipe."""

    def __init__(self, *arguments, on_terminal):
        self._reader, writer = pty.openpty() if on_terminal else os.pipe()
        self.shown = b""
        self.process = subprocess.Popen(
            [default_command(), *map(str, arguments)],
            stdout=subprocess.PIPE,
            stderr=writer,
            env=environment(),
        )
        os.close(writer)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.communicate()
        os.close(self._reader)

    def _read(self):
        try:
            while select.select([self._reader], [], [], 0)[0] and (
                more := os.read(self._reader, 4096)
            ):
                self.shown += more
        except OSError:  # how a terminal ends
            pass

    def await_text(self, text):
        wait_until(lambda: self._read() or text.encode() in self.shown, repr(text))

    def finish(self):
        """Its exit status."""
        wait_until(lambda: self._read() or self.process.poll() is not None, "the command to end")
        self._read()
        return self.process.returncode
