"""A transaction sees its own writes, and only when it would on one server."""

from harness import Database, Pair
from harness.places import JOIN, LAYOUTS, NEAR, PLACES, run_script


def test_own_writes_and_savepoints(places):
    assert places.subject.plan(JOIN).find("GeoshardJoin")
    run_script(
        places,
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


def test_functions_see_the_rows_so_far(places):
    places.run("""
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
        places,
        """
        INSERT INTO t SELECT i, i || '/' || before(), near(g), g
            FROM generate_series(100, 120) i, ST_Point(i, 0, 4326) g RETURNING *;
        INSERT INTO t SELECT i, NULL, spawn(i) FROM generate_series(200, 205) i RETURNING *;
        !UPDATE t SET n = meddle(id) WHERE id = 1;
        CALL retry()""",
    )


def test_cursors_among_writes(places):
    places.run("""
        CREATE FUNCTION peek(c refcursor) RETURNS int LANGUAGE plpgsql AS $$ DECLARE got int; BEGIN
            FETCH c INTO got;
            RETURN got + (SELECT count(*) FROM t);
        EXCEPTION WHEN division_by_zero THEN RETURN 0;
        END $$""")
    run_script(
        places,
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
