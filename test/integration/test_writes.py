"""INSERT, UPDATE and DELETE give what they give on one server."""

import random

import pytest

from harness import Database, Geometries, Pair, wait_until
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


@pytest.fixture(params=LAYOUTS)
def layout(request):
    return LAYOUTS[request.param]


@pytest.fixture
def pair(proxy_pair, cluster, layout):
    proxy_pair.run(PLACES)
    proxy_pair.subject.run(layout, ["t"])
    beside = "SELECT geoshard.distribute(%s, colocate_with => 't')"
    proxy_pair.subject.run(beside if "clone" in layout else LAYOUTS["distributed"], ["zone"])
    assert proxy_pair.subject.plan("UPDATE t SET n = 0").find("GeoshardScan")
    yield proxy_pair
    proxy_pair.check("TABLE t")
    audit(cluster, proxy_pair.subject, "t")


@pytest.fixture(scope="module")
def many_places(module_proxy_pair):
    module_proxy_pair.run(f"""{PLACES};
        INSERT INTO t SELECT i, NULL, 0, ST_Point(i % 50, i / 50, 4326)
        FROM generate_series(100, 2000) i;
        CREATE TABLE local AS TABLE zone;
        ANALYZE local""")
    for table in ("t", "zone"):
        module_proxy_pair.subject.run(LAYOUTS["distributed"], [table])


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


def test_plain_statements(pair):
    run_script(
        pair,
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
        assert pair.check(NEAR, centre)


def test_joins_views_rules_and_ctes(pair):
    run_script(
        pair,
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


def test_on_conflict(pair):
    run_script(
        pair,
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
    assert pair.check(NEAR, (-97, 97))


def test_a_row_keeps_its_identity_when_it_moves(pair):
    subject = pair.subject
    before = subject.value("SELECT ctid FROM t WHERE id = 0")
    move = "UPDATE t SET geom = ST_Point(9, 9, 4326) WHERE {} RETURNING ctid"
    pair.oracle.run(move.format("id = 0"))
    assert subject.value(move.format(f"ctid = '{before}'")) == before
    assert subject.value("SELECT ctid FROM t WHERE id = 0") == before


def test_own_writes_and_savepoints(pair):
    assert pair.subject.plan(JOIN).find("GeoshardJoin")
    run_script(
        pair,
        f"""
        BEGIN;
        DECLARE early CURSOR FOR TABLE t;
        INSERT INTO zone VALUES (9, 'far', ST_Expand(ST_Point(40, 40, 4326), 2));
        INSERT INTO t VALUES (100, 'far', 1, ST_Point(41, 41, 4326));
        {JOIN};
        SAVEPOINT a;
        UPDATE t SET geom = ST_Point(39, 39, 4326) WHERE id < 30;
        DELETE FROM zone WHERE id = 2;
        {JOIN};
        SAVEPOINT b;
        !INSERT INTO t VALUES (101, 'x', 1, ST_Point(-70, 0, 4326)), (1, 'y', 1, NULL);
        ROLLBACK TO b;
        {JOIN};
        ROLLBACK TO a;
        INSERT INTO t VALUES (101, 'x', 1, ST_Point(-70, 0, 4326));
        UPDATE t SET n = n + 1;
        UPDATE t SET n = n * 2;
        {NEAR % (-70, 0)};
        {JOIN};
        FETCH ALL early;
        COMMIT;
        {JOIN};
        BEGIN;
        DELETE FROM t;
        ROLLBACK""",
    )


def test_functions_see_the_rows_so_far(pair):
    pair.run("""
        CREATE FUNCTION near(g geometry) RETURNS int VOLATILE LANGUAGE plpgsql AS $$ BEGIN
            BEGIN PERFORM count(*) FROM t; PERFORM 1 / 0;
            EXCEPTION WHEN division_by_zero THEN NULL; END;
            RETURN (SELECT count(*) FROM t WHERE ST_DWithin(geom, g, 2.5));
        END $$;
        CREATE FUNCTION before() RETURNS int STABLE LANGUAGE plpgsql
            AS 'BEGIN RETURN (SELECT count(*) FROM t); END';
        CREATE FUNCTION spawn(i int) RETURNS int VOLATILE LANGUAGE sql
            AS 'INSERT INTO t VALUES (i + 1000) RETURNING (SELECT count(*)::int FROM t)';
        CREATE FUNCTION meddle(i int) RETURNS int VOLATILE LANGUAGE sql
            AS 'UPDATE t SET n = 0 WHERE id = i RETURNING 1';
        CREATE PROCEDURE retry() LANGUAGE plpgsql AS $$ DECLARE got int; BEGIN
            FOR i IN 95..104 LOOP
                BEGIN INSERT INTO t VALUES (i * 2) RETURNING id INTO got;
                EXCEPTION WHEN unique_violation THEN UPDATE t SET n = -5 WHERE id = i * 2; END;
                COMMIT;
            END LOOP;
        END $$""")
    run_script(
        pair,
        """
        INSERT INTO t SELECT i, i || '/' || before(), near(g), g
            FROM generate_series(100, 120) i, ST_Point(i, 0, 4326) g RETURNING *;
        INSERT INTO t SELECT i, NULL, spawn(i) FROM generate_series(200, 205) i RETURNING *;
        !UPDATE t SET n = meddle(id) WHERE id = 1;
        CALL retry()""",
    )


def test_cursors_among_writes(pair):
    pair.run("""
        CREATE FUNCTION peek(c refcursor) RETURNS int LANGUAGE plpgsql AS $$ DECLARE got int; BEGIN
            FETCH c INTO got;
            RETURN got + (SELECT count(*) FROM t);
        EXCEPTION WHEN division_by_zero THEN RETURN 0;
        END $$""")
    run_script(
        pair,
        f"""
        BEGIN;
        UPDATE t SET n = n + 1;
        DECLARE c200 CURSOR FOR SELECT sum(n) FROM t;
        DECLARE c201 CURSOR FOR SELECT sum(n) FROM t;
        INSERT INTO t SELECT i, NULL, peek(('c' || i)::refcursor) FROM generate_series(200, 201) i;
        DECLARE held SCROLL CURSOR WITH HOLD FOR SELECT id, n FROM t ORDER BY id;
        DECLARE joined NO SCROLL CURSOR WITH HOLD FOR {JOIN};
        DECLARE locking CURSOR FOR SELECT id, n FROM t ORDER BY id FOR UPDATE;
        FETCH 3 held;
        FETCH 2 locking;
        UPDATE t SET n = -1, geom = ST_Translate(geom, 3, 3) WHERE id % 3 = 0;
        FETCH 5 locking;
        COMMIT;
        DELETE FROM t WHERE id < 5;
        FETCH ALL held;
        FETCH BACKWARD 7 held;
        FETCH ALL joined""",
    )


def test_a_read_only_transaction_does_not_write(pair):
    run_script(
        pair,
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
        assert pair.subject.error(call).sqlstate == "25006"
    pair.run("RESET default_transaction_read_only")


def test_own_writes_in_parallel_plans(private_cluster, oracle):
    costless = ("parallel_setup_cost", "parallel_tuple_cost", "min_parallel_table_scan_size")
    cluster = private_cluster(settings=dict.fromkeys(costless, 0) | {"log_min_messages": "debug1"})
    with Database(cluster.proxy) as proxy:
        pair = Pair(oracle, proxy)
        pair.run(PLACES)
        for table in ("t", "zone"):
            proxy.run(LAYOUTS["distributed"], [table])
        starts = [(node, node.log_size()) for node in cluster.nodes]
        run_script(
            pair,
            f"""
            BEGIN;
            INSERT INTO t SELECT i, NULL, 1, ST_Point(i % 9, i % 7, 4326)
                FROM generate_series(100, 3000) i;
            UPDATE zone SET geom = ST_Translate(geom, 1, 0);
            SELECT count(*), sum(n) FROM t;
            {JOIN};
            UPDATE t SET n = (SELECT count(*) FROM t o WHERE o.n = t.n) WHERE id < 9 RETURNING n;
            COMMIT""",
        )
        for node, start in starts:
            assert 'starting background worker process "parallel worker' in node.log(start)


def test_columns_and_constraints(proxy_pair, cluster, layout):
    proxy_pair.run("""
        CREATE TYPE mood AS ENUM ('sad', 'glad');
        CREATE DOMAIN positive AS int CHECK (VALUE > 0);
        CREATE TABLE "T t" (
            id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, s serial, p positive DEFAULT 3,
            m mood[], big text, x float8 DEFAULT 1 CONSTRAINT small CHECK (x < 100), tag name,
            "g""m" geography(Point) GENERATED ALWAYS AS (ST_Point(x, x / 2)::geography) STORED,
            a int, b int, UNIQUE NULLS NOT DISTINCT (s, a),
            CONSTRAINT late UNIQUE (b) DEFERRABLE);
        CREATE UNIQUE INDEX folded ON "T t" (lower(tag)) WHERE p > 5""")
    proxy_pair.subject.run(layout, ['"T t"'])
    run_script(
        proxy_pair,
        """
        INSERT INTO "T t" DEFAULT VALUES RETURNING *;
        SELECT lastval();
        INSERT INTO "T t" (m, big, x, b, tag) SELECT '{sad,NULL}',
            (SELECT string_agg(md5(j::text), '') FROM generate_series(i, 3000) j), i, i, 'Tag'
            FROM generate_series(1, 20) i;
        UPDATE "T t" SET x = x + 50 RETURNING id, "g""m";
        UPDATE "T t" SET b = b + 1;
        UPDATE "T t" SET p = 6 WHERE id = 2;
        INSERT INTO "T t" (p, tag) VALUES (7, 'TAG')
            ON CONFLICT (lower(tag)) WHERE p > 5 DO UPDATE SET m = '{glad}' RETURNING *;
        !UPDATE "T t" SET p = 6, tag = 'TAG' WHERE id = 3;
        !INSERT INTO "T t" (id) VALUES (1);
        !INSERT INTO "T t" (p) VALUES (0);
        !INSERT INTO "T t" (x) VALUES (100);
        !INSERT INTO "T t" (s) VALUES (1);
        !INSERT INTO "T t" (b) VALUES (5);
        BEGIN;
        SET CONSTRAINTS late DEFERRED;
        UPDATE "T t" SET b = 5 WHERE id = 1;
        UPDATE "T t" SET b = 500 WHERE b = 5 AND id <> 1;
        COMMIT;
        BEGIN;
        SET CONSTRAINTS late DEFERRED;
        UPDATE "T t" SET b = 6 WHERE id = 1;
        !COMMIT;
        SELECT * FROM "T t" """,
    )
    audit(cluster, proxy_pair.subject, '"T t"')


def test_triggers(pair):
    pair.run("""
        CREATE TABLE log (seq serial, what text);
        CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            INSERT INTO log (what) VALUES (concat_ws(' ', tg_name, tg_op, old, new,
                CASE WHEN tg_when = 'AFTER' THEN (SELECT sum(n) FROM t) END));
            IF tg_op = 'DELETE' THEN RETURN CASE WHEN old.id <> 3 THEN old END; END IF;
            IF tg_level = 'STATEMENT' OR new.n = 13 THEN RETURN NULL; END IF;
            new.geom := ST_Translate(new.geom, 5, 5);
            RETURN new;
        END $$;
        CREATE FUNCTION sum_up() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            INSERT INTO log (what) SELECT tg_name || string_agg(r::text, ' ' ORDER BY id) FROM r;
            RETURN NULL;
        END $$;
        CREATE TRIGGER br BEFORE INSERT OR UPDATE OR DELETE ON t FOR EACH ROW EXECUTE FUNCTION note();
        CREATE TRIGGER ar AFTER INSERT OR UPDATE OR DELETE ON t FOR EACH ROW EXECUTE FUNCTION note();
        CREATE TRIGGER bs BEFORE INSERT OR UPDATE OR DELETE ON t EXECUTE FUNCTION note();
        CREATE TRIGGER "as" AFTER INSERT OR UPDATE OR DELETE ON t EXECUTE FUNCTION note();
        CREATE TRIGGER coded AFTER UPDATE OF code ON t FOR EACH ROW WHEN (old.code <> new.code)
            EXECUTE FUNCTION note();
        CREATE CONSTRAINT TRIGGER late AFTER INSERT OR UPDATE ON t INITIALLY DEFERRED
            FOR EACH ROW EXECUTE FUNCTION note();
        CREATE TRIGGER added AFTER INSERT ON t REFERENCING NEW TABLE r EXECUTE FUNCTION sum_up();
        CREATE TRIGGER was AFTER UPDATE ON t REFERENCING OLD TABLE r EXECUTE FUNCTION sum_up();
        CREATE TRIGGER now AFTER UPDATE ON t REFERENCING NEW TABLE r EXECUTE FUNCTION sum_up();
        CREATE TRIGGER gone AFTER DELETE ON t REFERENCING OLD TABLE r EXECUTE FUNCTION sum_up()""")
    run_script(
        pair,
        """
        INSERT INTO t VALUES (100, 'a', 1, ST_Point(0, 0, 4326)), (101, 'b', 13, NULL) RETURNING *;
        UPDATE t SET n = 13 WHERE id = 1;
        UPDATE t SET code = code WHERE id = 2 RETURNING *;
        DELETE FROM t WHERE id = 3;
        DELETE FROM t WHERE id = 4;
        BEGIN;
        UPDATE t SET code = 'x' WHERE id = 2;
        SAVEPOINT a;
        INSERT INTO t VALUES (102);
        ROLLBACK TO a;
        INSERT INTO t VALUES (2), (103) ON CONFLICT (id) DO UPDATE SET n = 1000;
        SET CONSTRAINTS ALL IMMEDIATE;
        SET CONSTRAINTS ALL DEFERRED;
        UPDATE t SET n = 2000 WHERE id = 103;
        DELETE FROM t WHERE id = 103;
        COMMIT""",
    )
    pair.copy("t", [(104, "d", 1, None), (105, "e", 13, None), (106, "f", 2, None)])
    assert len(pair.check("TABLE log")) > 50
    shell = pair.subject.value("SELECT 't'::regclass::oid")
    pair.subject.run("CREATE EXTENSION pgstattuple")
    assert pair.subject.value("SELECT tuple_count FROM pgstattuple(%s::regclass)", [shell]) == 0


def test_foreign_keys(proxy_pair, cluster, layout):
    proxy_pair.run("""
        CREATE TABLE kind (id int PRIMARY KEY);
        INSERT INTO kind SELECT generate_series(1, 9);
        CREATE TABLE t (id int PRIMARY KEY, geom geometry, big text,
            strict int REFERENCES kind,
            follows int REFERENCES kind ON DELETE CASCADE ON UPDATE CASCADE,
            forgets int REFERENCES kind ON DELETE SET NULL,
            late int REFERENCES kind INITIALLY DEFERRED, legacy int);
        INSERT INTO t SELECT i, ST_Point(i, i % 5), NULL, 1, 2 + i % 2, 4, 5, 99
        FROM generate_series(1, 30) i""")
    proxy_pair.run("ALTER TABLE t ADD FOREIGN KEY (legacy) REFERENCES kind NOT VALID")
    proxy_pair.subject.run(layout, ["t"])
    run_script(
        proxy_pair,
        """
        !INSERT INTO t (id, strict) VALUES (40, 10);
        !UPDATE t SET follows = 10 WHERE id = 1;
        !DELETE FROM kind WHERE id = 1;
        !UPDATE kind SET id = 10 WHERE id = 4;
        UPDATE t SET geom = ST_Point(0, 0) WHERE id < 5;
        UPDATE kind SET id = 20 WHERE id = 2;
        DELETE FROM kind WHERE id IN (3, 4);
        BEGIN;
        INSERT INTO t (id, late, big) SELECT i, i,
            (SELECT string_agg(md5(j::text), '') FROM generate_series(i, 900) j)
            FROM generate_series(41, 43) i;
        INSERT INTO kind VALUES (41);
        UPDATE t SET late = 6 WHERE id = 42;
        DELETE FROM t WHERE id = 43;
        COMMIT;
        BEGIN;
        INSERT INTO t (id, late) VALUES (44, 44);
        UPDATE t SET geom = ST_Point(1, 1) WHERE id = 44;
        !COMMIT;
        BEGIN;
        INSERT INTO t (id, late) VALUES (44, 44);
        SAVEPOINT a;
        DELETE FROM t WHERE id = 44;
        ROLLBACK TO a;
        !COMMIT;
        TABLE t""",
    )
    audit(cluster, proxy_pair.subject, "t")


def test_privileges_and_policies(pair, schema):
    role = f"writer_{schema}"
    pair.run(f"""
        CREATE ROLE {role};
        GRANT USAGE ON SCHEMA {schema} TO {role};
        GRANT SELECT (id, n), INSERT (id, n), UPDATE (n), DELETE ON t TO {role};
        ALTER TABLE t ENABLE ROW LEVEL SECURITY;
        CREATE POLICY low ON t USING (n < 50) WITH CHECK (n < 40);
        SET ROLE {role}""")
    try:
        run_script(
            pair,
            """
            INSERT INTO t (id, n) VALUES (100, 1) RETURNING id;
            UPDATE t SET n = n - 20 RETURNING id, n;
            DELETE FROM t WHERE id % 9 = 0;
            SELECT id FROM t WHERE id % 4 = 0 FOR UPDATE;
            !INSERT INTO t (id, n) VALUES (101, 45);
            !INSERT INTO t (id, n) VALUES (70, 1);
            !INSERT INTO t (id, n) VALUES (70, 1) ON CONFLICT (id) DO UPDATE SET n = 2;
            !INSERT INTO t (id, code) VALUES (101, 'x');
            !UPDATE t SET n = 45;
            !UPDATE t SET geom = NULL;
            !DELETE FROM t RETURNING code;
            !DELETE FROM zone;
            !SELECT FROM zone FOR SHARE;
            !COPY t (id) FROM STDIN;
            !COPY zone FROM STDIN""",
        )
        assert pair.check_error("COPY t (id) FROM 'rows.csv'") == "42501"
    finally:
        pair.run(f"RESET ROLE; DROP OWNED BY {role}; DROP ROLE {role}")


def test_locking_clauses(pair):
    run_script(
        pair,
        f"""
        SELECT *, ctid IS NULL FROM t WHERE id < 9 FOR UPDATE;
        SELECT id FROM t ORDER BY n DESC LIMIT 3 FOR NO KEY UPDATE SKIP LOCKED;
        {JOIN} FOR SHARE;
        {JOIN} FOR KEY SHARE OF z NOWAIT;
        SELECT t.id, z.id FROM t LEFT JOIN zone z ON z.geom && t.geom FOR UPDATE OF t;
        UPDATE t SET n = 0 WHERE id IN (SELECT id FROM t ORDER BY id DESC LIMIT 2 FOR UPDATE)""",
    )


def test_refusals(pair):
    subject = pair.subject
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
    run_script(pair, "BEGIN READ ONLY;\n!DELETE FROM t;\nROLLBACK")
    run_script(pair, "BEGIN READ ONLY;\n!COPY t FROM STDIN;\nROLLBACK")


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


def test_random_workload(pair):
    dice, shapes = random.Random(4), Geometries(4)
    for _ in range(25):
        pair.run(f"BEGIN ISOLATION LEVEL {dice.choice(['READ COMMITTED', 'REPEATABLE READ'])}")
        for _ in range(dice.randrange(1, 16)):
            pair.run("SAVEPOINT a")
            failed = pair.check(random_statement(dice, shapes), may_fail=True) is None
            if failed or dice.random() < 0.1:
                pair.run("ROLLBACK TO a")
        pair.run("ROLLBACK" if dice.random() < 0.2 else "COMMIT")


def test_growth_stays_small_and_is_folded(proxy_pair, cluster):
    subject = proxy_pair.subject
    proxy_pair.run("CREATE TABLE t (id int PRIMARY KEY, geom geometry(Point, 4326))")
    subject.run("SELECT geoshard.distribute('t', fragments => 3)")
    table = subject.value(
        "SELECT table_id FROM geoshard_internal.distributed_table WHERE shell = 't'::regclass"
    )
    backlog = f"SELECT count(*) FROM geoshard_internal.{{}} WHERE table_id = {table}"
    proxy_pair.run("""
        BEGIN;
        DO $$ BEGIN FOR i IN 1..1500 LOOP
            INSERT INTO t VALUES (i, ST_Point(hashint4(i) % 170, hashint4(-i) % 80, 4326));
        END LOOP; END $$""")
    assert 0 < subject.value(backlog.format("cover_growth")) < 300
    proxy_pair.run("INSERT INTO t SELECT i, ST_Point(1, 1) FROM generate_series(2001, 5000) i")
    assert subject.plan("TABLE t")["Plan Rows"] == 4500
    proxy_pair.run("COMMIT")

    for name in ("cover_growth", "size_change"):
        wait_until(lambda n=name: subject.value(backlog.format(n)) == 0, f"the fold of {name}")
    sizes = f"SELECT sum(rows), sum(bytes), min(load) > 0 FROM {{}} WHERE table_id = {table}"
    assert subject.rows(sizes.format("geoshard_internal.fragment")) == [(4500, 4500 * 36, True)]
    with Database(cluster.nodes[0]) as node:
        wait_until(lambda: node.rows(sizes.format("geoshard_node.global_index"))[0][0] == 4500)
    assert proxy_pair.check("SELECT count(*) FROM t a JOIN t b ON a.geom && b.geom AND a.id < 2002")
    audit(cluster, subject, "t")


@pytest.mark.parametrize("method", ["hilbert", "scanline", "by_latitude"])
def test_covers_follow_rows_all_over_the_globe(proxy_pair, cluster, method):
    """The table starts in one corner, and each row is a statement, so margins come into play."""
    proxy_pair.run("""
        CREATE TABLE t (id int PRIMARY KEY, geom geography);
        CREATE FUNCTION by_latitude(g geography) RETURNS bigint IMMUTABLE
            RETURN ST_YMin(g::geometry)::bigint;
        INSERT INTO t SELECT -i, ST_Point(i % 5, i / 5) FROM generate_series(1, 25) i;
        CREATE TABLE new (id int, geom geography)""")
    proxy_pair.copy("new", Geometries(5, globe=True).rows(400))
    proxy_pair.subject.run(
        "SELECT geoshard.distribute('t', fragments => 3, method => %s)", [method]
    )
    proxy_pair.run("""DO $$ DECLARE r new; BEGIN
                          FOR r IN TABLE new LOOP INSERT INTO t VALUES (r.*); END LOOP;
                      END $$""")
    near = "SELECT id FROM t WHERE ST_DWithin(geom, ST_Point(%s, %s)::geography, 800000)"
    for centre in ((180, 0), (-179, 3), (0, 90), (90, -88), (0, 0)):
        assert proxy_pair.check(near, centre)
    audit(cluster, proxy_pair.subject, "t")


def test_a_row_of_another_srid(pair):
    pair.run("INSERT INTO t VALUES (100, NULL, 0, ST_Point(1e6, 1e6, 3857))")
    pair.check_error("SELECT id FROM t WHERE ST_Distance(geom, ST_Point(0, 0, 4326)) < 1")
    assert pair.check("SELECT id FROM t WHERE geom && ST_Point(1e6, 1e6, 3857)") == [(100,)]
