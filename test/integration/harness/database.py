"""A session on a server, and the plans that it makes."""

import contextlib
import json

import psycopg
import pytest


class Plan(dict):
    """A node of EXPLAIN (FORMAT JSON)."""

    def walk(self):
        yield self
        for child in self.get("Plans", []):
            yield from Plan(child).walk()

    def find(self, kind):
        """The nodes whose type or custom plan provider is `kind`."""
        return [n for n in self.walk() if kind in (n["Node Type"], n.get("Custom Plan Provider"))]

    def one(self, kind):
        found = self.find(kind)
        assert len(found) == 1, f"expected one {kind} in {self}"
        return found[0]

    def __str__(self):
        return json.dumps(self, indent=1)


class Database:
    """A connection in autocommit mode. Parameters are psycopg's: %s and a sequence."""

    def __init__(self, server, search_path="public", **options):
        self.server = server
        self.search_path = search_path
        self.notices = []
        self.connection = psycopg.connect(
            server.socket_conninfo(**options), autocommit=True, prepare_threshold=None
        )
        self.connection.add_notice_handler(lambda n: self.notices.append(n.message_primary))
        self.run(f"SET search_path = {search_path}")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self.connection.close()

    def another(self, **options):
        """A second session with the same search path, perhaps as another `user`."""
        return Database(self.server, self.search_path, **options)

    def run(self, sql, parameters=None):
        return self.connection.execute(sql, parameters)

    def rows(self, sql, parameters=None):
        return self.run(sql, parameters).fetchall()

    def column(self, sql, parameters=None):
        return [value for (value,) in self.rows(sql, parameters)]

    def value(self, sql, parameters=None):
        (value,) = self.column(sql, parameters)
        return value

    def error(self, sql, parameters=None):
        """Expect a failure, and return its sqlstate, message_primary, message_hint and so on."""
        with pytest.raises(psycopg.Error) as failure:
            self.run(sql, parameters)
        assert failure.value.sqlstate, f"the connection failed: {failure.value}"
        return failure.value.diag

    def copy(self, table, rows):
        """Load tuples into `table`, which may carry a column list. Geometry may be EWKT."""
        with self.connection.cursor().copy(f"COPY {table} FROM STDIN") as copy:
            for row in rows:
                copy.write_row(row)

    def plan(self, sql, parameters=None, analyze=False):
        explain = f"EXPLAIN (FORMAT JSON, VERBOSE, ANALYZE {analyze}) {sql}"
        return Plan(self.value(explain, parameters)[0]["Plan"])

    @contextlib.contextmanager
    def settings(self, settings):
        """Change settings for the length of a `with` block."""
        change = "SELECT set_config(%s, %s, false)"
        before = {name: self.value("SELECT current_setting(%s)", [name]) for name in settings}
        try:
            for name, value in settings.items():
                self.run(change, [name, str(value)])
            yield
        finally:
            if not self.connection.closed:
                for name, value in before.items():
                    self.run(change, [name, value])
