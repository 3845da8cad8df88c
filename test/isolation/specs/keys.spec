# Keys are unique, and foreign keys hold, although the rows lie on different nodes.

setup {
    CREATE TABLE kind (id int PRIMARY KEY);
    INSERT INTO kind VALUES (1);
    CREATE TABLE t (id int PRIMARY KEY, n int, geom geometry, kind int REFERENCES kind,
                    late int UNIQUE INITIALLY DEFERRED);
    INSERT INTO t SELECT i, 0, ST_Point(i * 10, i * 10) FROM generate_series(1, 6) i;
    CALL spread('t');
}
teardown { DROP TABLE t, kind; }

session a
setup { BEGIN; }
step a_insert { INSERT INTO t VALUES (7, 1, ST_Point(10, 10), 1, 1); }
step a_move { UPDATE t SET n = 1, geom = ST_Point(60, 60) WHERE id = 1; }
step a_delete { DELETE FROM t WHERE id = 1; }
step a_commit { COMMIT; }
step a_abort { ROLLBACK; }

session b
step b_repeatable { BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM t; }
step b_insert { INSERT INTO t VALUES (7, 10, ST_Point(60, 60)); }
step b_late { INSERT INTO t (id, late) VALUES (8, 1); }
step b_skip { INSERT INTO t VALUES (7, 10, ST_Point(60, 60)) ON CONFLICT DO NOTHING; }
step b_upsert {
    INSERT INTO t VALUES (1, 10, NULL), (7, 10, NULL) ON CONFLICT (id) DO UPDATE SET n = t.n + 10;
}
step b_drop_kind { DELETE FROM kind; }
step b_end { COMMIT; }
step show { SELECT id, n, ST_AsText(geom) FROM t WHERE id IN (1, 7, 8) ORDER BY id; }

permutation a_insert b_insert a_commit show
permutation a_insert b_insert a_abort show
permutation a_insert b_late a_commit show
permutation a_insert b_skip a_commit show
permutation a_insert b_upsert a_commit show
permutation a_move b_upsert a_commit show
permutation a_delete b_upsert a_commit show
permutation b_repeatable a_insert a_commit b_skip b_end
permutation b_repeatable a_move a_commit b_upsert b_end
permutation a_insert b_drop_kind a_commit
permutation b_repeatable a_insert a_commit b_drop_kind b_end
