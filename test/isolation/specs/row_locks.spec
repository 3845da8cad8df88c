# SELECT ... FOR UPDATE and its kin.

setup {
    CREATE TABLE t (id int PRIMARY KEY, n int, geom geometry);
    INSERT INTO t SELECT i, 0, ST_Point(i * 10, i * 10) FROM generate_series(1, 6) i;
    CREATE TABLE zone (id int PRIMARY KEY, geom geometry);
    INSERT INTO zone VALUES (1, ST_MakeEnvelope(0, 0, 25, 25));
    CREATE TABLE note (id int PRIMARY KEY, body text);
    INSERT INTO note VALUES (1, 'old');
    CALL spread('t');
    CALL spread('zone');
}
teardown { DROP TABLE t, zone, note; }

session a
setup { BEGIN; }
step a_lock { SELECT id FROM t WHERE id < 3 ORDER BY id FOR UPDATE; }
step a_share { SELECT id FROM t WHERE id = 1 FOR SHARE; }
step a_key_share { SELECT id FROM t WHERE id = 1 FOR KEY SHARE; }
step a_move { UPDATE t SET n = 1, geom = ST_Point(60, 60) WHERE id = 1; }
step a_add { UPDATE t SET n = 1 WHERE id = 1; }
step a_note { UPDATE note SET body = 'new'; }
step a_commit { COMMIT; }

session b
step b_repeatable { BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM t; }
step b_lock { SELECT n, ST_AsText(geom) FROM t WHERE id = 1 FOR UPDATE; }
step b_share { SELECT n FROM t WHERE id = 1 FOR SHARE; }
step b_nowait { SELECT n FROM t WHERE id = 1 FOR NO KEY UPDATE NOWAIT; }
step b_take {
    UPDATE t SET n = 5 WHERE id = (SELECT id FROM t ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED)
    RETURNING id;
}
step b_join {
    SELECT t.id, n FROM t JOIN zone z ON ST_Intersects(z.geom, t.geom) ORDER BY 1 FOR UPDATE;
}
step b_local { SELECT n, body FROM t JOIN note USING (id) FOR UPDATE; }
step b_note { UPDATE note SET body = body || n FROM t WHERE t.id = note.id RETURNING body; }
step b_add { UPDATE t SET n = n + 10, id = id WHERE id = 1 RETURNING n; }
step b_rekey { UPDATE t SET id = 7 WHERE id = 1 RETURNING n; }
step b_end { COMMIT; }

permutation a_lock b_nowait b_take b_add a_commit
permutation a_share b_share b_add a_commit
permutation a_key_share b_nowait b_add b_rekey a_commit
permutation a_move b_lock a_commit
permutation a_move b_join a_commit
permutation a_add b_join a_commit
permutation a_add a_note b_local a_commit
permutation a_add a_note b_note a_commit
permutation b_repeatable a_move b_lock a_commit b_end
