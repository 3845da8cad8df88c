"""Compares answers with those of plain PostGIS."""

import math
from collections import Counter
from dataclasses import dataclass

import psycopg

from harness.database import Database

_SHOWN = 10


def _exact(value):
    """A hashable form under which NaN equals NaN."""
    if isinstance(value, list | tuple):
        return tuple(map(_exact, value))
    if isinstance(value, dict):
        return frozenset((key, _exact(item)) for key, item in value.items())
    return "NaN" if value != value else value


def _is_close(a, b, tolerance):
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(
            _is_close(x, y, tolerance) for x, y in zip(a, b, strict=True)
        )
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=tolerance, abs_tol=tolerance)
    return a == b


def assert_same_rows(actual, expected, ordered=False, tolerance=0.0, context=""):
    """Compare as multisets, or in order. `tolerance` is relative and absolute, for floats only."""
    __tracebackhide__ = True
    actual, expected = _exact(actual), _exact(expected)
    extra = list((Counter(actual) - Counter(expected)).elements())
    missing = list((Counter(expected) - Counter(actual)).elements())
    if tolerance:
        for row in list(missing):
            match = next((other for other in extra if _is_close(row, other, tolerance)), None)
            if match is not None:
                missing.remove(row)
                extra.remove(match)
    if missing or extra:
        raise AssertionError(
            f"{context}\ngot {len(actual)} rows, expected {len(expected)}\n"
            f"{len(missing)} missing: {missing[:_SHOWN]}\n{len(extra)} extra: {extra[:_SHOWN]}"
        )
    if ordered:
        for number, (got, wanted) in enumerate(zip(actual, expected, strict=True), 1):
            if not _is_close(got, wanted, tolerance):
                raise AssertionError(f"{context}\nrow {number} is {got}, expected {wanted}")


def _outcome(database, sql, parameters):
    """The rows, or the command tag of a statement without rows, or the error."""
    try:
        cursor = database.run(sql, parameters)
    except psycopg.Error as error:
        if error.sqlstate is None:  # A lost connection is no answer.
            raise
        return error
    if cursor.description is None:
        return [(cursor.statusmessage,)]
    return cursor.fetchall()


@dataclass
class Pair:
    """Plain PostGIS and the server under test, side by side."""

    oracle: Database
    subject: Database

    def run(self, sql, parameters=None):
        self.oracle.run(sql, parameters)
        self.subject.run(sql, parameters)

    def copy(self, table, rows):
        rows = list(rows)
        self.oracle.copy(table, rows)
        self.subject.copy(table, rows)

    def check(self, sql, parameters=None, ordered=False, tolerance=0.0, may_fail=False):
        """Assert that both give the same rows, and return them.

        With `may_fail`, both may instead raise the same SQLSTATE; the result is then None.
        Without it an error fails the test, so that a mistyped query cannot pass.
        """
        __tracebackhide__ = True
        expected = _outcome(self.oracle, sql, parameters)
        if isinstance(expected, psycopg.Error):
            if not may_fail:
                raise expected
            self._expect_error(expected.sqlstate, sql, parameters)
            return None
        actual = _outcome(self.subject, sql, parameters)
        if isinstance(actual, psycopg.Error):
            raise actual
        assert_same_rows(actual, expected, ordered, tolerance, context=sql)
        return actual

    def check_error(self, sql, parameters=None):
        """Assert that both fail with the same SQLSTATE, and return it."""
        sqlstate = self.oracle.error(sql, parameters).sqlstate
        self._expect_error(sqlstate, sql, parameters)
        return sqlstate

    def _expect_error(self, sqlstate, sql, parameters):
        error = self.subject.error(sql, parameters)
        assert error.sqlstate == sqlstate, f"{sql}\n{error.message_primary}"
