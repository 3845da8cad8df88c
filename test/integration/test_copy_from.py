"""COPY FROM loads, and fails, as it does on one server."""

import psycopg
import pytest

from harness import Geometries
from harness.audit import audit

TABLE = """
CREATE TABLE t (id int PRIMARY KEY, name text DEFAULT 'none' CHECK (name <> 'bad'), s serial,
                twice int GENERATED ALWAYS AS (id * 2) STORED, geom geometry);
CREATE INDEX ON t USING gist (geom)"""
POINT = "SRID=4326;POINT(1 2)"


@pytest.fixture(params=["distribute('t', fragments => 6)", "replicate('t')"])
def pair(request, proxy_pair, cluster):
    proxy_pair.run(TABLE)
    proxy_pair.subject.run(f"SELECT geoshard.{request.param}")
    yield proxy_pair
    proxy_pair.check("SELECT id, name, twice, geom FROM t")
    audit(cluster, proxy_pair.subject, "t")


def outcome(database, command, data):
    cursor = database.connection.cursor()
    try:
        with cursor.copy(command) as copy:
            copy.write(data)
    except psycopg.Error as error:
        report = error.diag
        return report.sqlstate, report.message_primary, report.constraint_name, report.context
    return cursor.rowcount


def check_copy(pair, command, data):
    expected = outcome(pair.oracle, command, data)
    assert outcome(pair.subject, command, data) == expected
    return expected


def test_many_batches(pair):
    pair.subject.run("SET work_mem = '64kB'")
    pair.copy("t (id, geom)", Geometries(3).rows(3000))
    assert pair.subject.plan("TABLE t").one("GeoshardScan")["Plan Rows"] == 3000
    assert pair.check("SELECT id, s FROM t WHERE geom && ST_MakeEnvelope(2, 2, 5, 5, 4326)")


def test_options(pair):
    for loaded, options, data in (
        (2, "(id, name, geom) FROM STDIN", f"1\ta\\tb\t{POINT}\n2\t\\N\t\\N\n\\.\n"),
        (
            1,
            "(id, name) FROM STDIN (FORMAT csv, HEADER match, DELIMITER ';')",
            'id;name\n3;"a;b"\n',
        ),
        (1, "(id, name) FROM STDIN (FORMAT csv, QUOTE '|', ESCAPE '!', NULL 'x')", "4,|a!|b|\n"),
        (2, "(id, name) FROM STDIN (FORMAT csv, FORCE_NULL (name))", '5,""\n6,\n'),
        (1, "(id, name) FROM STDIN (FORMAT csv, FORCE_NOT_NULL (name))", "7,\n"),
        (1, "(id, name) FROM STDIN (ENCODING 'latin1')", b"8\tZ\xfcrich\n"),
        (2, "(id) FROM STDIN WHERE id % 2 = 0 AND name = 'none'", "9\n10\n11\n12\n"),
        (0, "FROM STDIN", ""),
    ):
        assert check_copy(pair, f"COPY t {options}", data) == loaded

    export = f"COPY (SELECT 20, '{POINT}'::geometry) TO STDOUT (FORMAT binary)"
    with pair.oracle.connection.cursor().copy(export) as copy:
        binary = b"".join(copy)
    assert check_copy(pair, "COPY t (id, geom) FROM STDIN (FORMAT binary)", binary) == 1
    assert pair.check("COPY t (id) FROM PROGRAM 'echo 21'") == [("COPY 1",)]
    for refused in ("(id) FROM STDIN (FREEZE)", "(twice) FROM STDIN", "FROM STDIN WHERE twice > 0"):
        assert isinstance(check_copy(pair, f"COPY t {refused}", ""), tuple)


def test_a_bad_row_is_reported_with_its_line(pair):
    pair.subject.run("SET work_mem = '64kB'")  # so that the nodes have rows by then
    lines = [f"{i}\t{'a' * 200}\tPOINT({i % 90} 1)" for i in range(1, 1300)]
    for bad in ("x\ta\t", "0\tbad\t\\N", "\\N\ta\t\\N", "7\ta\t\\N", "0\ta\tPOINT(", "0"):
        data = "\n".join([*lines[:1100], bad, *lines[1100:]])
        failure = check_copy(pair, "COPY t (id, name, geom) FROM STDIN", data)
        assert "line 1101" in failure[-1]
        assert pair.subject.rows("TABLE t") == []
