"""INSERT, UPDATE and DELETE give what they give on one server."""

import random

import pytest

from harness import Geometries
from harness.places import JOIN, LAYOUTS, NEAR, PLACES, run_script


@pytest.fixture(scope="module")
def many_places(module_proxy_pair):
    module_proxy_pair.run(f"""{PLACES};
        INSERT INTO t SELECT i, NULL, 0, ST_Point(i % 50, i / 50, 4326)
        FROM generate_series(100, 2000) i;
        CREATE TABLE local AS TABLE zone;
        ANALYZE local""")
    for table in ("t", "zone"):
        module_proxy_pair.subject.run(LAYOUTS["distributed"], [table])


def test_plain_statements(places):
    run_script(
        places,
        """
        INSERT INTO t VALUES (100, 'a', 1, 'SRID=4326;POINT(50 50)'), (101, NULL, 2, NULL);
        INSERT INTO t (id, geom) VALUES (102, 'SRID=4326;LINESTRING EMPTY') RETURNING *, t;
        INSERT INTO t SELECT id + 1000, code || 'x', n, ST_Translate(geom, 0.5, 0) FROM t;
        UPDATE t SET n = n + 1 WHERE id = 7 RETURNING id, n, tableoid::regclass::text;
        UPDATE t SET geom = ST_Point(9 - ST_X(geom), -ST_Y(geom), 4326) WHERE id < 100;
        UPDATE t SET geom = NULL, code = DEFAULT WHERE id BETWEEN 10 AND 15 RETURNING *;
        UPDATE t SET (n, code) = (SELECT count(*), 'k' || t.id FROM zone z WHERE z.geom && t.geom);
        UPDATE t SET id = id + 5000 WHERE n > 0;
        SELECT * FROM t WHERE id IN (5000, 7, 1007, 6000);
        DELETE FROM t WHERE id % 7 = 0;
        DELETE FROM t WHERE geom && ST_MakeEnvelope(0, -3, 4, 0, 4326) RETURNING *;
        DELETE FROM t WHERE false;
        !INSERT INTO t VALUES (200), (101);
        !INSERT INTO t VALUES (200, 'k101');
        !UPDATE t SET code = 'same';
        !UPDATE t SET n = NULL WHERE id = 101;
        !UPDATE t SET n = 1 / (id - 101)""",
    )
    for centre in ((50, 50), (2, -7), (5, 5)):
        assert places.check(NEAR, centre)


def test_joins_views_rules_and_ctes(places):
    run_script(
        places,
        """
        CREATE TABLE log (id int, what text);
        UPDATE t SET code = z.label || t.id FROM zone z WHERE ST_Within(t.geom, z.geom)
            RETURNING t.id, z.id;
        UPDATE t SET n = -1 FROM zone z WHERE ST_DWithin(t.geom, z.geom, 2) AND t.id < 50;
        UPDATE t SET n = v.n FROM (VALUES (1, 11), (2, 22), (900, 0)) v (id, n) WHERE v.id = t.id;
        UPDATE t SET n = other.n FROM t other WHERE other.id = t.id + 1 AND t.id > 80;
        DELETE FROM t USING zone z WHERE ST_Intersects(t.geom, z.geom) AND z.id = 1 RETURNING t.*;
        DELETE FROM t WHERE id > 90 AND NOT EXISTS (SELECT FROM zone z WHERE z.geom && t.geom);
        UPDATE t SET n = 5 WHERE EXISTS (SELECT FROM zone z WHERE ST_Covers(z.geom, t.geom));
        WITH gone AS (DELETE FROM t WHERE id < 5 RETURNING *),
             back AS (INSERT INTO t SELECT id + 500, code || '+', n, geom FROM gone RETURNING id),
             unread AS (UPDATE t SET n = 77 WHERE id BETWEEN 3 AND 8)
        SELECT (SELECT count(*) FROM t), id FROM back;
        WITH moved AS (DELETE FROM t WHERE id = 20 RETURNING id) INSERT INTO log TABLE moved;
        CREATE VIEW small AS SELECT id, n AS m, geom FROM t WHERE n < 10 WITH CHECK OPTION;
        INSERT INTO small VALUES (600, 1, ST_Point(1, 1, 4326)) RETURNING *;
        UPDATE small SET m = m + 1 WHERE m < 5;
        DELETE FROM small WHERE id > 70 RETURNING *;
        !INSERT INTO small VALUES (601, 10);
        !UPDATE small SET m = 50 WHERE id = 21;
        CREATE RULE logs AS ON UPDATE TO t DO ALSO INSERT INTO log VALUES (old.id, new.code);
        CREATE RULE forwards AS ON INSERT TO log WHERE new.what = 'drop'
            DO INSTEAD DELETE FROM t WHERE id = new.id;
        UPDATE t SET code = 'r' || id WHERE id BETWEEN 60 AND 63;
        INSERT INTO log VALUES (61, 'drop');
        UPDATE log SET what = t.code FROM t WHERE t.id = log.id;
        TABLE log""",
    )


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE t SET n = z.id FROM zone z WHERE ST_Within(t.geom, z.geom)",
        "UPDATE t SET n = l.id FROM local l WHERE ST_Within(t.geom, l.geom)",
        "UPDATE t SET n = v.n FROM (VALUES (1, 11), (2, 22)) v (id, n) WHERE v.id = t.id",
        "UPDATE t SET n = v.n FROM unnest('{4, 5}'::int[], '{6, 7}'::int[]) v (id, n) WHERE v.id = t.id",
        "DELETE FROM t WHERE EXISTS (SELECT FROM zone z WHERE ST_Intersects(z.geom, t.geom))",
        "DELETE FROM t WHERE NOT EXISTS (SELECT FROM local l WHERE ST_Intersects(l.geom, t.geom))",
        "SELECT t.id FROM t JOIN local l ON ST_Within(t.geom, l.geom) FOR UPDATE",
    ],
)
def test_the_nodes_find_the_rows(module_proxy_pair, many_places, statement):
    assert module_proxy_pair.subject.plan(statement).find("GeoshardJoin")
    run_script(module_proxy_pair, f"BEGIN;\n{statement};\nSELECT id, n FROM t;\nROLLBACK")


def test_on_conflict(places):
    run_script(
        places,
        """
        INSERT INTO t VALUES (1, 'new'), (200, 'c2'), (201, 'x'), (201, 'y')
            ON CONFLICT DO NOTHING RETURNING *;
        INSERT INTO t SELECT i, 'u' || i, 5, ST_Point(-i, i, 4326) FROM generate_series(95, 105) i
            ON CONFLICT (id) DO UPDATE SET n = t.n + excluded.n, geom = excluded.geom
            WHERE t.id <> 96 RETURNING *, xmax = 0;
        INSERT INTO t VALUES (300, 'c3') ON CONFLICT ON CONSTRAINT t_code_key
            DO UPDATE SET id = excluded.id, code = t::text RETURNING *;
        !INSERT INTO t VALUES (400, 'c4') ON CONFLICT (id) DO NOTHING;
        !INSERT INTO t VALUES (5), (5) ON CONFLICT (id) DO UPDATE SET n = 1;
        !INSERT INTO t VALUES (401), (401) ON CONFLICT (id) DO UPDATE SET n = 1;
        !INSERT INTO t VALUES (5) ON CONFLICT (id) DO UPDATE SET code = 'c6'""",
    )
    assert places.check(NEAR, (-97, 97))


def test_a_row_keeps_its_identity_when_it_moves(places):
    subject = places.subject
    before = subject.value("SELECT ctid FROM t WHERE id = 0")
    move = "UPDATE t SET geom = ST_Point(9, 9, 4326) WHERE {} RETURNING ctid"
    places.oracle.run(move.format("id = 0"))
    assert subject.value(move.format(f"ctid = '{before}'")) == before
    assert subject.value("SELECT ctid FROM t WHERE id = 0") == before


def test_a_read_only_transaction_does_not_write(places):
    run_script(
        places,
        """
        BEGIN;
        UPDATE t SET n = 5;
        SET TRANSACTION READ ONLY;
        SELECT sum(n) FROM t;
        COMMIT;
        SET default_transaction_read_only = on;
        !INSERT INTO t VALUES (500) ON CONFLICT DO NOTHING;
        !UPDATE t SET n = 0;
        !WITH gone AS (DELETE FROM t RETURNING id) TABLE gone;
        !EXPLAIN ANALYZE DELETE FROM t;
        !SELECT * FROM t FOR SHARE;
        !COPY t FROM '/dev/null';
        !TRUNCATE t""",
    )
    for call in "SELECT geoshard.undistribute('t')", "CALL geoshard.split_fragment('zone', 1)":
        assert places.subject.error(call).sqlstate == "25006"
    places.run("RESET default_transaction_read_only")


def test_locking_clauses(places):
    run_script(
        places,
        f"""
        SELECT *, ctid IS NULL FROM t WHERE id < 9 FOR UPDATE;
        SELECT id FROM t ORDER BY n DESC LIMIT 3 FOR NO KEY UPDATE SKIP LOCKED;
        {JOIN} FOR SHARE;
        {JOIN} FOR KEY SHARE OF z NOWAIT;
        SELECT t.id, z.id FROM t LEFT JOIN zone z ON z.geom && t.geom FOR UPDATE OF t;
        UPDATE t SET n = 0 WHERE id IN (SELECT id FROM t ORDER BY id DESC LIMIT 2 FOR UPDATE)""",
    )


def test_refusals(places):
    subject = places.subject
    subject.run("BEGIN; DECLARE c CURSOR FOR SELECT * FROM t FOR UPDATE; FETCH c")
    for feature, statement in (
        ("WHERE CURRENT OF", "DELETE FROM t WHERE CURRENT OF c"),
        ("MERGE", "MERGE INTO t USING zone z ON z.id = t.id WHEN MATCHED THEN DELETE"),
        (
            "SERIALIZABLE",
            "ROLLBACK; BEGIN ISOLATION LEVEL SERIALIZABLE; INSERT INTO t VALUES (200)",
        ),
    ):
        subject.run("SAVEPOINT a")
        error = subject.error(statement)
        assert (error.sqlstate, feature in error.message_primary) == ("0A000", True)
        assert error.message_hint
        subject.run("ROLLBACK" if feature == "SERIALIZABLE" else "ROLLBACK TO a")
    run_script(places, "BEGIN READ ONLY;\n!DELETE FROM t;\nROLLBACK")
    run_script(places, "BEGIN READ ONLY;\n!COPY t FROM STDIN;\nROLLBACK")


def random_statement(dice, shapes):
    key, other = dice.randrange(150), dice.randrange(150)
    shape = shapes.geometry()
    shape = f"'{shape}'::geometry" if shape else "NULL::geometry"
    window = f"ST_Expand(ST_Point({dice.randrange(20)}, {dice.randrange(20)}, 4326), 2)"
    return dice.choice(
        [
            f"INSERT INTO t VALUES ({key}, 'c{other}', 1, {shape})",
            f"INSERT INTO t VALUES ({key}, NULL, 1, {shape}) ON CONFLICT (id)"
            " DO UPDATE SET geom = excluded.geom, n = t.n + 1 RETURNING *",
            f"INSERT INTO t SELECT id + {key}, NULL, n, geom FROM t WHERE geom && {window}"
            " AND id < 150 ON CONFLICT DO NOTHING",
            f"UPDATE t SET geom = {shape} WHERE id = {key} RETURNING *",
            f"UPDATE t SET id = {other} WHERE id = {key}",
            f"UPDATE t SET geom = ST_Translate(geom, 3, -2), n = n + 1 WHERE geom && {window}",
            "UPDATE t SET n = n + 1 FROM zone z WHERE z.geom && t.geom",
            f"UPDATE zone SET geom = {window} WHERE id = {key % 4}",
            f"DELETE FROM t WHERE geom && {window} AND id % 3 = {key % 3} RETURNING id",
            f"SELECT * FROM t WHERE geom && {window} OR id = {key}",
            f"SELECT * FROM t WHERE geom && {window}",
            "SELECT t.id, z.id FROM t JOIN zone z ON z.geom && t.geom",
        ]
    )


def test_random_workload(places):
    dice, shapes = random.Random(4), Geometries(4)
    for _ in range(25):
        places.run(f"BEGIN ISOLATION LEVEL {dice.choice(['READ COMMITTED', 'REPEATABLE READ'])}")
        for _ in range(dice.randrange(1, 16)):
            places.run("SAVEPOINT a")
            failed = places.check(random_statement(dice, shapes), may_fail=True) is None
            if failed or dice.random() < 0.1:
                places.run("ROLLBACK TO a")
        places.run("ROLLBACK" if dice.random() < 0.2 else "COMMIT")
