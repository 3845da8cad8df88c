"""Users' functions on the nodes, through PL/Proxy."""

import pytest

from harness import Database, Geometries
from harness.bank import in_background

ROADS = """
    CREATE TYPE surface AS ENUM ('paved', 'a,"b');
    CREATE TABLE roads (id int PRIMARY KEY, kind surface, built timestamptz, geom geometry);
    INSERT INTO roads
    SELECT i, (enum_range(NULL::surface))[i % 3], '2020-02-03 23:00+00'::timestamptz + i * '1h'::interval,
           ST_Point(i % 30, i / 30, 4326)
    FROM generate_series(0, 899) i"""
ROADS_IN = """
    CREATE OR REPLACE FUNCTION roads_in(area geometry) RETURNS SETOF roads
    LANGUAGE sql STABLE AS 'SELECT * FROM roads WHERE geom && area'"""
CORNER = "ST_MakeEnvelope(0, 0, 2, 2, 4326)"
HALF = "ST_MakeEnvelope(0, 0, 30, 15, 4326)"
PORT = "current_setting('port')::int"


@pytest.fixture
def roads(proxy_pair):
    proxy_pair.run(ROADS)
    proxy_pair.subject.run("SELECT geoshard.distribute('roads', fragments => 6)")
    return proxy_pair


def functions_on(cluster, schema):
    count = f"SELECT count(*) FROM pg_proc WHERE pronamespace = to_regnamespace('{schema}')"
    return [int(node.psql(count)) for node in cluster.nodes]


def test_a_hand_written_function_follows_the_nodes(private_cluster):
    cluster = private_cluster(nodes=1)
    with Database(cluster.proxy) as proxy:
        proxy.run(ROADS)
        proxy.run(f"""
            SELECT geoshard.replicate('roads');
            CREATE FUNCTION ports() RETURNS SETOF int LANGUAGE plproxy
                AS $$ CLUSTER 'geoshard'; RUN ON ALL; SELECT {PORT}; $$;
            CREATE FUNCTION ids(area geometry) RETURNS SETOF int LANGUAGE plproxy AS $$
                CLUSTER 'geoshard'; RUN ON geoshard.nodes_for('roads', area);
                SELECT id FROM roads WHERE geom && area; $$;
            CREATE FUNCTION counts() RETURNS SETOF bigint AS 'SELECT count(*) FROM roads'
                LANGUAGE sql;
            SELECT geoshard.distribute_function('counts()')""")

        def assert_reaches(*nodes):
            assert sorted(proxy.column("SELECT ports()")) == sorted(n.port for n in nodes)
            assert len(proxy.column(f"SELECT ids({CORNER})")) == 9

        n1, n2, n3 = cluster.nodes[0], cluster.start_node(), cluster.start_node()
        assert_reaches(n1)
        cluster.register(n2)
        n3.psql("CREATE ROLE gis LOGIN PASSWORD 'its own'; SELECT geoshard_node.authorize('gis')")
        proxy.run(
            "SELECT geoshard.add_node('n3', %s)", [n3.conninfo(user="gis", password="its own")]
        )
        assert_reaches(n1, n2, n3)
        assert proxy.column("SELECT counts()") == [900] * 3

        proxy.run("SELECT geoshard.remove_node('n1')")
        assert n1.psql("SELECT to_regclass('roads'), to_regproc('counts')") == "|"
        proxy.run("SELECT geoshard.undistribute('roads'), geoshard.distribute('roads')")
        assert_reaches(n2, n3)
        n3.psql("ALTER ROLE gis PASSWORD 'changed'")
        n3.restart()
        proxy.run(
            "SELECT geoshard.update_node('n3', %s)", [n3.conninfo(user="gis", password="changed")]
        )
        assert_reaches(n2, n3)
        assert sum(proxy.column("SELECT counts()")) == 900


@pytest.mark.parametrize(
    ("column", "argument", "distances"),
    [
        ("geometry", "geometry", (0, 7)),
        ("geometry", "geography", (0, 9e5)),
        ("geography", "geography", (0, 9e5)),
    ],
)
def test_routing_loses_no_row(proxy_pair, column, argument, distances):
    kinds = ("POINT", "LINESTRING")
    proxy_pair.run(f"""
        CREATE TABLE t (id int, geom {column});
        CREATE FUNCTION near(shape {argument}, d numeric) RETURNS SETOF int LANGUAGE sql
            AS 'SELECT id FROM t WHERE ST_DWithin(geom::{argument}, shape, d)'""")
    proxy_pair.copy("t", Geometries(1, kinds, globe=True).rows(300))
    proxy_pair.subject.run("""
        SELECT geoshard.distribute('t', fragments => 6),
               geoshard.distribute_function(to_regproc('near')::oid, 't', 'shape', 'd')""")
    found, asked = 0, []
    # Not lines: PostGIS finds that two arcs on opposite sides of the globe cross.
    for _, shape in Geometries(3, ("POINT",), globe=True, nulls=0.1, empties=0.1).rows(15):
        for distance in distances:
            arguments = f"%s::{argument}, {distance}"
            found += len(proxy_pair.check(f"SELECT near({arguments})", [shape]))
            nodes = f"SELECT count(*) FROM geoshard.nodes_for('t', {arguments})"
            asked.append(proxy_pair.subject.value(nodes, [shape]))
    assert found > 50
    assert {1, 2} & set(asked)


def test_nodes_for(roads):
    proxy = roads.subject

    def nodes(arguments):
        return proxy.column(f"SELECT geoshard.nodes_for({arguments})")

    holders = f"""
        SELECT DISTINCT right(node, 1)::int - 1 FROM geoshard.global_index
        WHERE table_name = 'roads'::regclass AND extent && {CORNER}"""
    assert nodes(f"'roads', {CORNER}") == proxy.column(holders) != [0, 1, 2]
    assert nodes("'roads', 'POINT(1 1)'") == proxy.column(holders)
    for everything in ("", ", NULL", f", {CORNER}, 99", ", 'SRID=3857;POINT(-9 -9)'"):
        assert nodes(f"'roads'{everything}") == [0, 1, 2]
    assert nodes("'roads', 'POINT EMPTY'") == nodes("'roads', 'POINT(-9 -9)', 5") == []
    assert proxy.error(f"SELECT geoshard.nodes_for('roads', {CORNER}, -1)").sqlstate == "22023"
    proxy.run("CREATE TABLE r (id int)")
    assert proxy.error("SELECT geoshard.nodes_for('r')").sqlstate == "55000"
    proxy.run("SELECT geoshard.replicate('r')")
    assert len(nodes(f"'r', {CORNER}")) == 1


def test_kinds_of_arguments_and_results(roads):
    roads.run(ROADS_IN)
    roads.run(r"""
        CREATE FUNCTION "Дни; ""$1"" "(since timestamptz, VARIADIC ids int[] DEFAULT '{1,2}')
        RETURNS TABLE ("a b" date, third float8, note text, shape geometry, gap interval)
        LANGUAGE plpgsql AS $$ BEGIN
            RETURN QUERY EXECUTE $q$
                SELECT built::date, id / 3.0::float8, nullif(repeat(e'(\\",\n', id - 1), ''), geom,
                       $2 - built - '-1 day'::interval
                FROM roads WHERE id = ANY ($1) $q$ USING ids, since;
        END $$;
        CREATE FUNCTION atomic(geometry) RETURNS SETOF geometry STRICT
        BEGIN ATOMIC SELECT r.geom FROM roads_in($1) r; END""")
    roads.subject.run(r"""
        SELECT geoshard.distribute_function('roads_in(geometry)', 'roads', 'area');
        SELECT geoshard.distribute_function('"Дни; ""$1"" "(timestamptz, int[])');
        SELECT geoshard.distribute_function('atomic(geometry)', 'roads', '$1')""")
    roads.run("SET TimeZone = 'Asia/Tokyo'; SET DateStyle = 'SQL, DMY'")
    roads.run("SET IntervalStyle = sql_standard")
    assert len(roads.check(f"SELECT r::text FROM roads_in({HALF}) r")) == 480
    assert roads.check('SELECT d::text FROM "Дни; ""$1"" "(\'03/02/2020\') d')
    assert roads.check('SELECT d::text FROM "Дни; ""$1"" "(NULL, 5, 700) d')
    assert roads.check(f"SELECT atomic({CORNER})")
    assert roads.check("SELECT atomic(NULL)") == []
    assert roads.check(f"SELECT a.id FROM roads_in({CORNER}) a, roads_in(a.geom) b")


def test_only_the_nodes_of_the_area_run_and_duplicates_go(roads, cluster):
    proxy = roads.subject
    proxy.run(f"""
        CREATE FUNCTION ports(area geometry) RETURNS TABLE (port int, one int)
            LANGUAGE sql AS $$ SELECT {PORT}, 1 $$;
        SELECT geoshard.distribute_function('ports(geometry)', 'roads', 'area')""")
    partition = proxy.value(f"SELECT geoshard.nodes_for('roads', {CORNER})")
    assert proxy.rows(f"SELECT * FROM ports({CORNER})") == [(cluster.nodes[partition].port, 1)]
    assert len(proxy.rows("SELECT * FROM ports(NULL)")) == 3
    for key, rows in (("{one}", 1), ("{one,port}", 3)):
        proxy.run(
            "SELECT geoshard.distribute_function('ports(geometry)', distinct_on => %s)", [key]
        )
        assert len(proxy.rows(f"SELECT * FROM ports({CORNER})")) == rows


def test_a_function_stays_right_as_its_table_changes(roads, schema):
    roads.run(ROADS_IN)
    roads.subject.run("SELECT geoshard.distribute_function('roads_in(geometry)', 'roads', 'area')")
    for change in (
        "ALTER TABLE roads ADD lanes int DEFAULT 2",
        "ALTER TABLE roads DROP built",
        "ALTER TABLE roads RENAME lanes TO width",
        "ALTER TABLE roads ALTER geom TYPE geometry USING ST_FlipCoordinates(geom)",
        "ALTER TABLE roads RENAME TO ways; ALTER TABLE ways RENAME TO roads",
        f"ALTER TABLE roads SET SCHEMA public; ALTER TABLE public.roads SET SCHEMA {schema}",
        "UPDATE roads SET geom = ST_Translate(geom, 0, -20) WHERE id > 800",
        "TRUNCATE roads",
    ):
        roads.run(change)
        assert roads.check(f"SELECT * FROM roads_in({HALF})") or change == "TRUNCATE roads"

    roads.subject.run("BEGIN; ALTER TABLE roads DROP width")
    assert roads.subject.error(f"SELECT roads_in({HALF})").sqlstate == "55006"
    roads.subject.run("ROLLBACK")


def test_a_function_follows_fragments_that_move(roads):
    proxy = roads.subject
    roads.run(ROADS_IN)
    proxy.run("SELECT geoshard.distribute_function('roads_in(geometry)', 'roads', 'area')")
    query = f"SELECT * FROM roads_in({HALF})"
    with proxy.another() as mover:
        moves = in_background(
            lambda: [
                mover.run(f"CALL geoshard.move_fragment('roads', {fragment}, 'n3')")
                for fragment in (1, 2, 4, 5)
            ]
        )
        while not moves.done():
            roads.check(query)
        moves.result()
    assert proxy.column("SELECT geoshard.nodes_for('roads')") == [2]
    assert roads.check(query)


def test_replacing_listing_and_undoing(roads, cluster, schema):
    proxy = roads.subject
    roads.run(ROADS_IN)
    definition = "SELECT pg_get_functiondef('roads_in'::regproc)"
    distribute = "SELECT geoshard.distribute_function('roads_in(geometry)', 'roads', 'area')"
    listed = "SELECT table_name::text, area_argument, definition FROM geoshard.functions"
    proxy.run(f"BEGIN; {distribute}; ROLLBACK")
    assert functions_on(cluster, schema) == [0] * 3
    proxy.run(distribute)
    assert functions_on(cluster, schema) == [1] * 3

    roads.run(ROADS_IN.replace("WHERE", "WHERE id % 2 = 0 AND"))
    assert roads.check(definition)
    assert len(roads.check(f"SELECT * FROM roads_in({HALF})")) == 240
    ((table, area, source),) = proxy.rows(listed)
    assert (table, area, "id % 2 = 0" in source) == ("roads", 1, True)
    assert proxy.error("ALTER FUNCTION roads_in RENAME TO other").sqlstate == "0A000"

    proxy.run("SELECT geoshard.undistribute_function('roads_in(geometry)')")
    assert roads.check(definition)
    assert (proxy.rows(listed), functions_on(cluster, schema)) == ([], [0] * 3)
    proxy.run(f"{distribute}; DROP FUNCTION roads_in")
    assert (proxy.rows(listed), functions_on(cluster, schema)) == ([], [0] * 3)

    proxy.run(f"{ROADS_IN}; {distribute}; DROP SCHEMA {schema} CASCADE")
    assert [node.psql(f"SELECT to_regnamespace('{schema}')") for node in cluster.nodes] == [""] * 3


def test_a_function_that_could_be_inlined_or_parallel_runs_on_the_nodes(roads, cluster):
    proxy = roads.subject
    proxy.run(f"""
        CREATE FUNCTION ports() RETURNS SETOF int LANGUAGE sql STABLE PARALLEL SAFE
            AS $$ SELECT {PORT} $$;
        PREPARE ask AS SELECT * FROM ports();
        SET force_parallel_mode = on""")
    label = "SELECT proparallel FROM pg_proc WHERE oid = 'ports'::regproc"
    assert proxy.column("EXECUTE ask") == [cluster.proxy.port]
    for _ in range(2):
        proxy.run("SELECT geoshard.distribute_function('ports()')")
        assert sorted(proxy.column("EXECUTE ask")) == sorted(n.port for n in cluster.nodes)
    proxy.run("SELECT geoshard.undistribute_function('ports()')")
    assert (proxy.column("EXECUTE ask"), proxy.value(label)) == ([cluster.proxy.port], "s")


def test_what_cannot_be_distributed_is_refused(roads):
    proxy = roads.subject
    proxy.run("CREATE TABLE local (id int)")
    for head, body, options, sqlstate in [
        ("(a int) RETURNS int", "SELECT 1", "", "0A000"),
        ("(a anyelement) RETURNS SETOF int", "SELECT 1", "", "0A000"),
        ("(a int) RETURNS SETOF record", "SELECT 1, 2", "", "0A000"),
        ("(a int) RETURNS SETOF int", "TABLE local", "", "42P01"),
        ("(a surface) RETURNS SETOF int", "SELECT 1", "", "42704"),
        ("(a int) RETURNS SETOF int", "SELECT 1", ", 'local'", "55000"),
        ("(a int) RETURNS SETOF int", "SELECT 1", ", 'roads', 'a'", "42804"),
        ("(a int) RETURNS SETOF int", "SELECT 1", ", 'roads', 'b'", "22023"),
        ("(a geometry) RETURNS SETOF int", "SELECT 1", ", area => 'a'", "22023"),
        ("(a int) RETURNS SETOF int", "SELECT 1", ", distinct_on => '{b}'", "42703"),
    ]:
        proxy.run(f"CREATE FUNCTION f{head} LANGUAGE sql AS '{body}'")
        error = proxy.error(f"SELECT geoshard.distribute_function('f'::regproc::oid{options})")
        assert error.sqlstate == sqlstate, error.message_primary
        assert proxy.value("SELECT prosrc FROM pg_proc WHERE oid = 'f'::regproc") == body
        proxy.run("DROP FUNCTION f")


def test_errors_keep_their_sqlstate_and_a_timeout_stops_the_nodes(roads):
    proxy = roads.subject
    proxy.run("""
        CREATE FUNCTION f(n int) RETURNS SETOF int LANGUAGE sql
            AS 'SELECT 1 / n FROM pg_sleep(n - 1)';
        SELECT geoshard.distribute_function('f(int)')""")
    assert proxy.error("SELECT f(0)").sqlstate == "22012"
    with proxy.settings({"statement_timeout": "300ms"}):
        assert proxy.error("SELECT f(600)").sqlstate == "57014"
    assert proxy.column("SELECT f(1)") == [1] * 3


def test_a_databases_own_configuration_is_left_alone(private_cluster):
    with Database(private_cluster(nodes=0).proxy) as proxy:
        proxy.run("""
            DROP EXTENSION geoshard;
            CREATE SCHEMA plproxy;
            CREATE FUNCTION plproxy.get_cluster_version(text) RETURNS int RETURN 7;
            CREATE EXTENSION geoshard""")
        assert proxy.notices == [
            "this database already has its own PL/Proxy configuration functions"
        ]
        assert proxy.value("SELECT plproxy.get_cluster_version('mine')") == 7
