"""The tables `t` and `zone`, and scripts that write to them on both sides of a pair."""

import contextlib

from harness.audit import audit

PLACES = """
CREATE TABLE t (gone int, id int PRIMARY KEY, code text UNIQUE, n int NOT NULL DEFAULT 0, geom geometry);
ALTER TABLE t DROP gone;
CREATE INDEX ON t USING gist (geom);
INSERT INTO t SELECT i, 'c' || i, i, ST_Point(i % 10, i / 10, 4326) FROM generate_series(0, 99) i;
CREATE TABLE zone (id int PRIMARY KEY, label text, geom geometry);
INSERT INTO zone SELECT i, 'z' || i, ST_Expand(ST_Point(i * 3, i * 3, 4326), 1.2)
FROM generate_series(0, 3) i"""
LAYOUTS = {
    "distributed": "SELECT geoshard.distribute(%s, fragments => 6)",
    "cloned": "SELECT geoshard.distribute(%s, fragments => 6, boundary => 'clone')",
    "replicated": "SELECT geoshard.replicate(%s)",
}
NEAR = "SELECT id FROM t WHERE ST_DWithin(geom, ST_Point(%s, %s, 4326), 1.5)"
JOIN = "SELECT t.id, t.n, z.id FROM t JOIN zone z ON ST_Intersects(t.geom, z.geom)"


@contextlib.contextmanager
def placed(pair, cluster, layout):
    pair.run(PLACES)
    pair.subject.run(layout, ["t"])
    beside = "SELECT geoshard.distribute(%s, colocate_with => 't')"
    pair.subject.run(beside if "clone" in layout else LAYOUTS["distributed"], ["zone"])
    assert pair.subject.plan("UPDATE t SET n = 0").find("GeoshardScan")
    yield pair
    pair.check("TABLE t")
    audit(cluster, pair.subject, "t")


def run_script(pair, script):
    """A statement ends with a semicolon at the end of a line. One that begins with ! must fail."""
    for statement in filter(str.strip, script.split(";\n")):
        if statement.strip().startswith("!"):
            check_failure(pair, statement.strip()[1:])
        else:
            pair.check(statement)


def check_failure(pair, sql):
    fields = ("sqlstate", "message_primary", "message_detail", "constraint_name", "table_name")
    expected, actual = (database.error(sql) for database in (pair.oracle, pair.subject))
    assert [getattr(actual, f) for f in fields] == [getattr(expected, f) for f in fields], sql
