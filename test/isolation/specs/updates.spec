# A writer that has waited for a row goes on with its latest version, wherever that now lies.

setup {
    CREATE TABLE t (id int PRIMARY KEY, n int, geom geometry);
    INSERT INTO t SELECT i, 0, ST_Point(i * 10, i * 10) FROM generate_series(1, 6) i;
    INSERT INTO t SELECT i, 0, ST_Point(30 + i % 20, i % 70) FROM generate_series(100, 999) i;
    CREATE TABLE zone (id int PRIMARY KEY, bonus int, geom geometry);
    INSERT INTO zone VALUES (1, 100, ST_MakeEnvelope(0, 0, 25, 25)),
                            (2, 200, ST_MakeEnvelope(55, 55, 65, 65));
    CREATE TABLE local AS TABLE zone;
    ANALYZE local;
    CALL spread('t');
    CALL spread('zone');
}
teardown { DROP TABLE t, zone, local; }

session a
setup { BEGIN; SET LOCAL deadlock_timeout = '100s'; }
step a_add { UPDATE t SET n = n + 1 WHERE id = 1; }
step a_move { UPDATE t SET n = n + 1, geom = ST_Point(60, 60) WHERE id = 1; }
step a_nudge { UPDATE t SET n = n + 1, geom = ST_Point(1, 24) WHERE id = 1; }
step a_rekey { UPDATE t SET id = 7 WHERE id = 1; }
step a_delete { DELETE FROM t WHERE id = 1; }
step a_bonus { UPDATE zone SET bonus = 0; }
step a_second { UPDATE t SET n = n + 1 WHERE id = 6; }
step a_commit { COMMIT; }
step a_abort { ROLLBACK; }

session b
setup { SET deadlock_timeout = '10ms'; }
step b_begin { BEGIN; }
step b_repeatable { BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM t; }
step b_add { UPDATE t SET n = n + 10 WHERE id = 1 RETURNING n, ST_AsText(geom); }
step b_window { UPDATE t SET n = n + 10 WHERE geom && ST_MakeEnvelope(0, 0, 25, 25); }
step b_join { UPDATE t SET n = n + bonus FROM zone z WHERE ST_Intersects(z.geom, t.geom); }
step b_local { UPDATE t SET n = n + bonus FROM local l WHERE ST_Intersects(l.geom, t.geom); }
step b_exists {
    DELETE FROM t WHERE EXISTS (SELECT FROM zone z WHERE z.id = 1 AND ST_Covers(z.geom, t.geom));
}
step b_values { UPDATE t SET n = n + v FROM (VALUES (1, 30), (2, 40)) v (id, v) WHERE v.id = t.id; }
step b_delete { DELETE FROM t WHERE id = 1 RETURNING n, ST_AsText(geom); }
step b_second { UPDATE t SET n = n + 10 WHERE id = 6; }
step b_trigger {
    CREATE OR REPLACE FUNCTION double() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN new.n := new.n * 2 + old.n; RETURN new; END';
    CREATE TRIGGER double BEFORE UPDATE ON t FOR EACH ROW EXECUTE FUNCTION double();
}
step b_end { COMMIT; }
step show { SELECT id, n, ST_AsText(geom) FROM t WHERE n <> 0 OR id IN (1, 2) ORDER BY id; }

permutation a_move b_add a_commit show
permutation a_move b_add a_abort show
permutation a_move b_window a_commit show
permutation a_move b_delete a_commit show
permutation a_rekey b_add a_commit show
permutation a_delete b_add a_commit show
permutation b_trigger a_move b_add a_commit show

# The other table's row is the one that was joined, as it was then.
permutation a_nudge a_bonus b_join a_commit show
permutation a_move b_join a_commit show
permutation a_nudge b_local a_commit show
permutation a_move b_local a_commit show
permutation a_nudge b_exists a_commit show
permutation a_move b_exists a_commit show
permutation a_move b_values a_commit show

permutation b_repeatable a_move b_add a_commit b_end show
permutation b_repeatable a_delete a_commit b_delete b_end show

# a checks for a deadlock only after b has.
permutation b_begin a_add b_second a_second(b_add) b_add(*) b_end a_commit show
