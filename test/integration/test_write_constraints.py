"""Constraints, triggers and policies act on a write as they do on one server."""

from harness.audit import audit
from harness.places import run_script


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


def test_triggers(places):
    places.run("""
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
        places,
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
    places.copy("t", [(104, "d", 1, None), (105, "e", 13, None), (106, "f", 2, None)])
    assert len(places.check("TABLE log")) > 50
    shell = places.subject.value("SELECT 't'::regclass::oid")
    places.subject.run("CREATE EXTENSION pgstattuple")
    assert places.subject.value("SELECT tuple_count FROM pgstattuple(%s::regclass)", [shell]) == 0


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


def test_privileges_and_policies(places, schema):
    role = f"writer_{schema}"
    places.run(f"""
        CREATE ROLE {role};
        GRANT USAGE ON SCHEMA {schema} TO {role};
        GRANT SELECT (id, n), INSERT (id, n), UPDATE (n), DELETE ON t TO {role};
        ALTER TABLE t ENABLE ROW LEVEL SECURITY;
        CREATE POLICY low ON t USING (n < 50) WITH CHECK (n < 40);
        SET ROLE {role}""")
    try:
        run_script(
            places,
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
        assert places.check_error("COPY t (id) FROM 'rows.csv'") == "42501"
    finally:
        places.run(f"RESET ROLE; DROP OWNED BY {role}; DROP ROLE {role}")
