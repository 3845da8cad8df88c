"""DDL on distributed tables, against the same on plain PostGIS."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import Database, wait_until
from harness.audit import audit

TABLES = """
    CREATE TYPE mood AS ENUM ('sad', 'glad');
    CREATE TYPE feeling AS (moods mood[], strength int);
    CREATE DOMAIN small AS int;
    CREATE FUNCTION twice(int) RETURNS int IMMUTABLE RETURN $1 * 2;
    CREATE TABLE kinds (k int PRIMARY KEY);
    INSERT INTO kinds SELECT generate_series(0, 6);
    CREATE TABLE t (id serial PRIMARY KEY, k int, name varchar(9), m mood, f feeling, s small,
                    geom geometry(Point, 4326));
    INSERT INTO t (k, name, m, f, s, geom)
    SELECT i % 7, nullif('n' || i, 'n50'), 'sad', ROW('{sad,glad}', i)::feeling, i,
           ST_Point(i % 10, i / 10, 4326)
    FROM generate_series(1, 90) i;
    CREATE INDEX by_place ON t USING gist (geom)"""
ENTRY = "geoshard_internal.distributed_table WHERE shell = 't'::regclass"
STORAGE = f"""SELECT storage FROM geoshard_internal.fragment
              WHERE table_id = (SELECT table_id FROM {ENTRY}) ORDER BY fragment"""

# These leave the rows where they are. Some must fail.
IN_PLACE = [
    "ALTER TABLE t ADD a int",
    "ALTER TABLE t ADD b text NOT NULL DEFAULT 'it''s \\', ADD c float8 DEFAULT 1 / 3.0",
    "ALTER TABLE t ADD d mood[] DEFAULT '{glad}', ADD e regclass DEFAULT 'pg_am'",
    "ALTER TABLE t ADD g geography DEFAULT 'POINT(1 2)', ADD h char(3) DEFAULT 'x'",
    "ALTER TABLE t ADD i date DEFAULT to_date('2020-02-03', 'YYYY-MM-DD'), ALTER i SET DEFAULT NULL",
    "ALTER TABLE t ADD IF NOT EXISTS id serial",
    "ALTER TABLE t ADD j int NOT NULL",
    "ALTER TABLE t ADD l int DEFAULT 1 CHECK (l < id)",
    "ALTER TABLE t ADD n int DEFAULT 1 UNIQUE",
    "ALTER TABLE t ADD o int UNIQUE REFERENCES kinds",
    "ALTER TABLE t DROP b",
    "ALTER TABLE t DROP a, ADD a text DEFAULT 'again'",
    'ALTER TABLE t RENAME c TO "Ц ""c""; --"',
    "ALTER TABLE t RENAME geom TO shape; ALTER TABLE t RENAME shape TO geom",
    "ALTER TABLE t ALTER k SET NOT NULL",
    "ALTER TABLE t ALTER name SET NOT NULL",
    "ALTER TABLE t ADD CHECK (ST_X(geom) < 10), ADD CHECK (name <> 'n50')",
    "ALTER TABLE t ADD CHECK (twice(id) < 180)",
    "ALTER TABLE t ADD CHECK (m = 'glad')",
    "ALTER TABLE t ADD CONSTRAINT later CHECK (id < 90) NOT VALID",
    "ALTER TABLE t VALIDATE CONSTRAINT later",
    "ALTER TABLE t DROP CONSTRAINT later",
    "ALTER TABLE t ADD UNIQUE (k)",
    "ALTER TABLE t ADD UNIQUE (name) DEFERRABLE, ADD UNIQUE (f)",
    "ALTER TABLE t ALTER name TYPE varchar(20)",
    "ALTER TABLE t DROP CONSTRAINT t_pkey, ADD PRIMARY KEY (name)",
    "ALTER TABLE t DROP CONSTRAINT t_pkey, ADD PRIMARY KEY (k, id)",
    "ALTER TABLE t ADD FOREIGN KEY (k) REFERENCES kinds",
    "ALTER TABLE t ADD FOREIGN KEY (id) REFERENCES kinds",
    "ALTER TABLE t ADD CONSTRAINT loose FOREIGN KEY (id) REFERENCES kinds NOT VALID",
    "ALTER TABLE t VALIDATE CONSTRAINT loose",
    "ALTER TABLE t DROP CONSTRAINT loose",
    "CREATE INDEX IF NOT EXISTS by_place ON t (k)",
    "CREATE INDEX CONCURRENTLY by_name ON t (lower(name))",
    "CREATE INDEX ON t ((1 / k))",
    "CREATE UNIQUE INDEX ON t ((id / 2))",
    "CREATE UNIQUE INDEX ON t ((id / 2)) WHERE id % 2 = 0",
    "CREATE UNIQUE INDEX CONCURRENTLY by_id ON t (id)",
    "ALTER TABLE t ADD UNIQUE USING INDEX by_id",
    "CREATE INDEX by_twice ON t (twice(id))",
    "CLUSTER t USING by_place",
    "CLUSTER",
    "REINDEX TABLE t",
    "REINDEX INDEX CONCURRENTLY by_id",
    "DROP INDEX CONCURRENTLY by_name",
    "VACUUM FULL t",
    "ALTER TABLE t SET (fillfactor = 50), SET UNLOGGED, ALTER name SET STORAGE PLAIN",
    "ALTER TYPE mood ADD VALUE 'odd'",
    "DROP FUNCTION twice CASCADE",
    "DROP DOMAIN small CASCADE",
    "DROP TYPE feeling CASCADE",
]
REWRITING = [
    "ALTER TABLE t ADD a float8 DEFAULT sign(random() + 1)",
    "ALTER TABLE t ADD b int GENERATED ALWAYS AS (id * k) STORED",
    "ALTER TABLE t ADD c int DEFAULT 9 REFERENCES kinds",
    "ALTER TABLE t ADD d int DEFAULT 5, SET UNLOGGED",
    "ALTER TABLE t ALTER name TYPE varchar(2)",
    "ALTER TABLE t ALTER name TYPE int USING substr(name, 2)::int, ADD e int DEFAULT 1, DROP a",
    "ALTER TABLE t ALTER s TYPE small USING s + 1, ALTER name SET NOT NULL",
    "ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'",
    "ALTER TYPE feeling ADD ATTRIBUTE since date, DROP ATTRIBUTE strength",
    "ALTER DOMAIN small ADD CHECK (VALUE < 90)",
    "ALTER DOMAIN small SET NOT NULL",
    "ALTER TABLE t ADD g small",
    "ALTER TABLE t ALTER geom TYPE geography",
    "ALTER TABLE t ALTER geom TYPE geometry(Point, 3857) USING ST_Transform(geom::geometry, 3857)",
]


@pytest.fixture
def tables(proxy_pair):
    proxy_pair.run(TABLES)
    proxy_pair.subject.run("SELECT geoshard.distribute('t', fragments => 3)")
    return proxy_pair


@pytest.fixture
def nodes(cluster):
    sessions = [Database(node) for node in cluster.nodes]
    yield sessions
    for session in sessions:
        session.close()


def apply(pair, command):
    if ";" in command:
        pair.run(command)
    else:
        pair.check(command, may_fail=True)
    assert pair.subject.plan("TABLE t").find("GeoshardScan"), command
    assert len(pair.check("SELECT t::text FROM t")) == 90, command
    assert pair.check("SELECT * FROM t WHERE id = 77"), command


def try_writes(pair):
    """Each kind, whatever the columns now are, and then a rollback."""
    columns = pair.oracle.value("""
        SELECT string_agg(quote_ident(attname), ', ') FROM pg_attribute
        WHERE attrelid = 't'::regclass AND attnum > 0 AND NOT attisdropped AND attgenerated = ''""")
    pair.run("BEGIN")
    for write in (
        f"""WITH gone AS (DELETE FROM t WHERE id < 9 RETURNING *)
            INSERT INTO t ({columns}) SELECT {columns} FROM gone RETURNING t::text""",
        "UPDATE t SET geom = (SELECT geom FROM t o WHERE o.id = 91 - t.id) WHERE id % 4 = 0",
        f"""INSERT INTO t ({columns}) SELECT {columns} FROM t WHERE id IN (5, 6)
            ON CONFLICT ON CONSTRAINT t_pkey DO UPDATE SET m = 'glad' RETURNING t::text""",
        f"INSERT INTO t ({columns}) SELECT {columns} FROM t WHERE id = 5",
    ):
        pair.run("SAVEPOINT s")
        pair.check(write, may_fail=True)
        if pair.oracle.connection.info.transaction_status.name == "INERROR":
            pair.run("ROLLBACK TO s")
    pair.check("SELECT t::text FROM t")
    pair.run("ROLLBACK")


def indexes_on(nodes, proxy):
    query = """SELECT regexp_replace(pg_get_indexdef(indexrelid), '.* USING ', '')
               FROM pg_index WHERE indrelid = %s::regclass"""
    found = [
        sorted(node.column(query, [f"geoshard_data.fragment_{storage}"]))
        for node, storage in zip(nodes, proxy.column(STORAGE), strict=True)
    ]
    assert found[0] == found[1] == found[2]
    return [index for index in found[0] if "geoshard_row_id" not in index]


@pytest.mark.parametrize("function", ["distribute", "replicate"])
@pytest.mark.parametrize("commands", [IN_PLACE, REWRITING], ids=["in_place", "rewriting"])
def test_commands_do_what_they_do_to_a_local_table(proxy_pair, function, commands):
    proxy_pair.run(TABLES)
    proxy_pair.subject.run(f"SELECT geoshard.{function}('t')")
    storage = proxy_pair.subject.column(STORAGE)
    for command in commands:
        apply(proxy_pair, command)
        try_writes(proxy_pair)
    assert (proxy_pair.subject.column(STORAGE) == storage) == (commands is IN_PLACE)
    proxy_pair.subject.run("SELECT geoshard.undistribute('t')")
    proxy_pair.check("SELECT t::text FROM t")


def test_commands_in_any_order_in_one_transaction(tables):
    commands = [c for c in IN_PLACE + REWRITING if c.startswith("ALTER TABLE") and ";" not in c]
    chooser = random.Random(1)
    tables.run("BEGIN")
    for command in chooser.sample(commands, 20):
        tables.run("SAVEPOINT s")
        if tables.check(command, may_fail=True) is None or chooser.random() < 0.3:
            tables.run("ROLLBACK TO s")
        tables.check("SELECT t::text FROM t")
    tables.run("ROLLBACK")
    tables.check("SELECT t::text FROM t")


def test_sequences_fill_a_new_column(tables):
    tables.run("ALTER TABLE t ADD a bigserial UNIQUE, ADD b int GENERATED ALWAYS AS IDENTITY")
    tables.check("SELECT a, b FROM t")
    assert tables.check("SELECT a FROM t WHERE a = 90")


def test_a_duplicate_is_reported_under_the_users_names(tables):
    command = "CREATE UNIQUE INDEX half ON t (least(id, 89), m)"
    errors = [side.error(command) for side in (tables.oracle, tables.subject)]
    assert len({(e.sqlstate, e.message_primary, e.message_detail) for e in errors}) == 1


def test_indexes_reach_the_nodes(tables, nodes, schema):
    proxy = tables.subject
    proxy.run("CREATE INDEX by_name ON t (lower(name)); ALTER TABLE t ADD UNIQUE (k, id)")
    expected = ["btree (id)", "btree (k, id)", "btree (lower((name)::text))", "gist (geom)"]
    assert indexes_on(nodes, proxy) == expected
    fragment = f"geoshard_data.fragment_{proxy.column(STORAGE)[0]}"
    files = f"""SELECT pg_relation_filenode(indexrelid) FROM pg_index
                WHERE indrelid = '{fragment}'::regclass"""
    for command, rebuilt in [
        ("REINDEX INDEX by_name", 1),
        ("REINDEX TABLE CONCURRENTLY t", 5),
        (f"REINDEX SCHEMA CONCURRENTLY {schema}", 5),
        ("CLUSTER t USING by_name", 5),
        ("VACUUM FULL t", 5),
    ]:
        before = set(nodes[0].column(files))
        proxy.run(command)
        assert len(set(nodes[0].column(files)) - before) == rebuilt, command
        assert indexes_on(nodes, proxy) == expected
    names = nodes[0].column(f"SELECT name FROM {fragment} WHERE name IS NOT NULL ORDER BY ctid")
    assert names == sorted(names)

    proxy.run("DROP INDEX by_name; ALTER TABLE t DROP CONSTRAINT t_pkey, DROP k")
    assert indexes_on(nodes, proxy) == ["gist (geom)"]
    proxy.run("VACUUM t")
    counted = "SELECT vacuum_count FROM pg_stat_all_tables WHERE relid = %s::regclass"
    assert nodes[0].value(counted, [fragment]) == 1
    assert proxy.value(counted, [proxy.value(f"SELECT directory::text FROM {ENTRY}")]) == 1


def test_a_rewrite_keeps_options_and_colocation(proxy):
    proxy.run(TABLES)
    proxy.run("""
        CREATE TABLE u AS SELECT id, geom FROM t WHERE id % 3 = 0;
        SELECT geoshard.distribute('t', fragments => 5, method => 'scanline', weight => 'bytes',
                                   fill_factor => 60);
        SELECT geoshard.distribute('u', colocate_with => 't')""")
    options = f"SELECT method, weight, fill_factor FROM {ENTRY}"
    groups = """SELECT count(DISTINCT colocation) FROM geoshard.tables
                WHERE table_name IN ('t'::regclass, 'u'::regclass)"""
    parts = """SELECT fragment, node, rows FROM geoshard.global_index
               WHERE table_name = 't'::regclass ORDER BY 1"""
    before = proxy.rows(options), proxy.rows(parts)
    proxy.run("ALTER TABLE t ALTER k TYPE bigint, ALTER geom TYPE geometry")
    assert (proxy.rows(options), proxy.rows(parts)) == before
    assert proxy.value(groups) == 1

    proxy.run("DROP TABLE u; ALTER TABLE t ALTER geom TYPE geometry USING ST_Transform(geom, 3857)")
    assert proxy.rows(options) == before[0]
    assert [15 < rows < 21 for _, _, rows in proxy.rows(parts)] == [True] * 5


def test_truncate(tables):
    tables.run("""
        ALTER TABLE t ADD FOREIGN KEY (k) REFERENCES kinds;
        CREATE TABLE seen (n bigint);
        CREATE FUNCTION look() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN INSERT INTO seen SELECT count(*) FROM t; RETURN NULL; END';
        CREATE TRIGGER z BEFORE TRUNCATE ON t EXECUTE FUNCTION look();
        CREATE TRIGGER "A" AFTER TRUNCATE ON t EXECUTE FUNCTION look()""")
    for command in ("TRUNCATE t", "ALTER TABLE t DISABLE TRIGGER ALL; TRUNCATE t"):
        tables.run(f"BEGIN; {command}")
        assert tables.check("TABLE t") == []
        tables.run("ROLLBACK")
        assert len(tables.check("SELECT id FROM t")) == 90
    assert tables.check_error("TRUNCATE kinds") == "0A000"
    tables.run("TRUNCATE kinds RESTART IDENTITY CASCADE")
    assert sorted(tables.check("TABLE seen")) == [(0,), (90,)]
    assert tables.check("SELECT count(*), nextval('t_id_seq') FROM t") == [(0, 1)]
    directory = tables.subject.value(f"SELECT directory::text FROM {ENTRY}")
    assert not tables.subject.rows(f"TABLE {directory}")


def test_truncate_loses_no_row_that_a_trigger_inserts(tables):
    tables.run("""
        CREATE FUNCTION seed() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN INSERT INTO t (id) VALUES (0); RETURN NULL; END';
        CREATE TRIGGER seed AFTER TRUNCATE ON kinds EXECUTE FUNCTION seed()""")
    assert tables.subject.error("TRUNCATE kinds, t").sqlstate == "55006"
    tables.run("INSERT INTO t (id) VALUES (-1); TRUNCATE t, kinds")
    assert tables.check("SELECT id FROM t") == [(0,)]


def test_names_and_schemas_change(tables, nodes, schema):
    moved = f'"{schema} Ü""x"'
    tables.run(f"""
        CREATE SCHEMA {schema}_2;
        ALTER TABLE t SET SCHEMA {schema}_2;
        ALTER TABLE {schema}_2.t RENAME TO "T 1";
        ALTER SCHEMA {schema}_2 RENAME TO {moved}""")
    assert len(tables.check(f'SELECT id FROM {moved}."T 1"')) == 90
    assert sum(node.value(f'SELECT count(*) FROM {moved}."T 1"') for node in nodes) == 90
    tables.run(f"DROP SCHEMA {moved} CASCADE")
    left = "SELECT nspname FROM pg_namespace WHERE nspname LIKE %s"
    assert [node.column(left, [f"{schema}_%"]) for node in nodes] == [[]] * 3


@pytest.mark.parametrize(
    ("command", "named"),
    [
        ("CREATE TABLE u (id int REFERENCES t)", "foreign key"),
        ("ALTER TABLE t ADD FOREIGN KEY (k) REFERENCES t", "foreign key"),
        ("ALTER TABLE t ADD up serial REFERENCES t", "foreign key"),
        ("CREATE TABLE u () INHERITS (t)", "inherit"),
        ("CREATE TABLE u (k int); ALTER TABLE t INHERIT u", "child"),
        (
            "CREATE TABLE u (LIKE t) PARTITION BY LIST (k); ALTER TABLE u ATTACH PARTITION t DEFAULT",
            "partition",
        ),
        ("CREATE PUBLICATION p FOR TABLE t", "publication"),
        ("CREATE PUBLICATION p FOR ALL TABLES", "publication"),
        ("ALTER TABLE t ADD EXCLUDE USING gist (geom WITH &&)", "exclusion constraint"),
        ("ALTER TABLE t DROP geom", "distribution column"),
        ("ALTER TABLE t DROP geom, ALTER k TYPE bigint", "distribution column"),
        ("DROP INDEX by_place; ALTER TABLE t ALTER geom TYPE text", "distribution column"),
        ("ALTER TABLE t RENAME k TO geoshard_row_id", "reserved"),
        ("ALTER TABLE t DROP m; DROP TYPE mood CASCADE", "row type"),
        ("CREATE INDEX own ON t (twice(k)); CLUSTER t USING own", "index that the nodes lack"),
    ],
)
def test_what_cannot_be_is_refused_by_name(module_tables, command, named):
    error = module_tables.error(f"BEGIN; {command}")
    module_tables.run("ROLLBACK")
    assert error.sqlstate == "0A000"
    assert named in error.message_primary
    assert error.message_hint


@pytest.fixture(scope="module")
def module_tables(module_proxy):
    module_proxy.run(TABLES + "; SELECT geoshard.distribute('t')")
    return module_proxy


def test_a_replicated_table_may_lose_its_geometry(proxy_pair):
    proxy_pair.run(TABLES)
    proxy_pair.subject.run("SELECT geoshard.replicate('t')")
    for command in ("ALTER TABLE t DROP geom", "ALTER TABLE t ADD UNIQUE (name)"):
        apply(proxy_pair, command)


def test_other_sessions(tables):
    proxy = tables.subject
    with proxy.another() as other, ThreadPoolExecutor() as pool:
        other.run("PREPARE by_key AS SELECT name FROM t WHERE id = 5; EXECUTE by_key")
        proxy.run("BEGIN; ALTER TABLE t DROP k, ADD UNIQUE (name)")
        waiting = pool.submit(other.value, "EXECUTE by_key")
        wait_until(lambda: proxy.value("SELECT count(*) FROM pg_locks WHERE NOT granted"))
        proxy.run("COMMIT")
        assert waiting.result() == "n5"

        # An older snapshot still finds a row that the new directory lacks, but may not write.
        other.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT")
        proxy.run("CALL geoshard.move_fragment('t', 1, 'n2')")
        proxy.run("DELETE FROM t WHERE id = 5; ALTER TABLE t ADD x int DEFAULT 1, ADD UNIQUE (s)")
        assert other.value("SELECT sum(x) FROM t") == 90
        assert other.value("EXECUTE by_key") == "n5"
        assert other.error("DELETE FROM t WHERE id = 88").sqlstate == "40001"
        other.run("ROLLBACK")
    proxy.run("CALL geoshard.move_fragment('t', 3, 'n1')")
    assert proxy.rows("SELECT name, x FROM t WHERE id = 88") == [("n88", 1)]


def test_writes_obey_the_new_definition(tables, cluster):
    insert = (
        "INSERT INTO t (id, name, geom) VALUES (%s, %s, 'SRID=4326;POINT(3 3)') RETURNING t::text"
    )
    for number, change in enumerate(
        [
            "ALTER TABLE t ADD a int DEFAULT 4, DROP k",
            "ALTER TABLE t ADD UNIQUE (name)",
            "ALTER TABLE t ALTER a TYPE text",
            "ALTER TABLE t DROP CONSTRAINT t_name_key",
            "ALTER TABLE t ADD UNIQUE (s) DEFERRABLE",
            "TRUNCATE t",
        ]
    ):
        tables.run("BEGIN")
        tables.check(insert, [100 + number, f"x{number}"])
        tables.run(change)
        tables.check("UPDATE t SET geom = ST_FlipCoordinates(geom), a = a WHERE id % 2 = 0")
        tables.run("COMMIT")
        tables.check(insert, [200 + number, "n1" if number else "y"], may_fail=True)
        tables.check(insert, [1, "z"], may_fail=True)
        tables.check("SELECT t::text FROM t")
        audit(cluster, tables.subject, "t")


def test_a_node_that_is_down_changes_nothing(private_cluster):
    cluster = private_cluster(nodes=2)
    with Database(cluster.proxy) as proxy:
        proxy.run(TABLES + "; SELECT geoshard.distribute('t')")
        before = sorted(proxy.column("SELECT t::text FROM t"))
        cluster.nodes[1].stop()
        for command in (
            "ALTER TABLE t DROP k",
            "ALTER TABLE t ALTER k TYPE text",
            "CREATE INDEX ON t (k)",
            "TRUNCATE t",
            "ANALYZE t",
            "VACUUM t",
        ):
            assert 'node "n2"' in proxy.error(command).message_primary
        proxy.run("ALTER TABLE t ALTER k SET DEFAULT 1; ALTER TABLE kinds ADD x int")
        cluster.nodes[1].start()
        assert sorted(proxy.column("SELECT t::text FROM t")) == before
