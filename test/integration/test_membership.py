"""add_node, update_node and remove_node."""

import subprocess

from harness import Database
from tools.cluster import system

ADD = "SELECT geoshard.add_node(%s, %s)"
UPDATE = "SELECT geoshard.update_node(%s, %s)"
TABLES = """
    CREATE TYPE mood AS ENUM ('sad');
    CREATE TABLE d AS SELECT i, 'sad'::mood, ST_Point(i, i % 7) AS geom
    FROM generate_series(1, 99) i;
    CREATE TABLE r AS TABLE d;
    ALTER TABLE r ADD PRIMARY KEY (i);
    SELECT geoshard.distribute('d'), geoshard.replicate('r')"""


def members(node):
    return node.psql("""
        SELECT string_agg(name || CASE WHEN is_self THEN '*' ELSE '' END, ' ' ORDER BY node_id),
               (SELECT count(*) FROM pg_foreign_server)
        FROM geoshard_node.member""")


def test_add_node_says_what_to_fix(private_cluster):
    cluster = private_cluster(nodes=1, register=False)
    (node,) = cluster.nodes
    with Database(cluster.proxy) as proxy:

        def refusal(**options):
            error = proxy.error(ADD, ["n1", node.conninfo(**options)])
            assert not proxy.rows("TABLE pg_foreign_server")
            return f"{error.message_primary}. {error.message_hint}"

        node.psql("CREATE DATABASE other TEMPLATE template0 ENCODING 'LATIN1' LOCALE 'C'")
        assert "CREATE EXTENSION geoshard_node" in refusal(dbname="other")
        node.psql("\\c other\nCREATE EXTENSION geoshard_node CASCADE")
        assert "in its encoding" in refusal(dbname="other")

        node.psql("UPDATE spatial_ref_sys SET auth_srid = 1 WHERE srid = 4326")
        assert "in its spatial_ref_sys" in refusal()
        node.psql("UPDATE spatial_ref_sys SET auth_srid = 4326 WHERE srid = 4326")

        node.restart({"shared_preload_libraries": ""})
        assert "shared_preload_libraries" in refusal()
        node.restart({"shared_preload_libraries": "geoshard_node", "max_prepared_transactions": 0})
        assert "max_prepared_transactions" in refusal()
        standby = node.data / "standby.signal"
        standby.touch()
        system.give_to_server(standby)
        node.restart()
        assert "is a standby" in refusal()
        node.psql("SELECT pg_promote()")
        node.restart({"max_prepared_transactions": 10})

        uri = f"postgresql://postgres:{node.password}@127.0.0.1:{node.port}/postgres"
        proxy.run(ADD, ["n1", uri])
        assert proxy.rows("TABLE geoshard.nodes") == [
            ("n1", "127.0.0.1", str(node.port), "postgres")
        ]

        # With the extension made anew, this is another cluster.
        proxy.run("DROP EXTENSION geoshard; CREATE EXTENSION geoshard")
        assert "of another cluster" in refusal()


def test_nodes_come_move_and_go(private_cluster):
    cluster = private_cluster(nodes=2)
    n1, n2 = cluster.nodes
    with Database(cluster.proxy) as proxy:
        proxy.run(TABLES)
        replica = proxy.value(
            "SELECT 'geoshard_data.fragment_' || storage FROM geoshard_internal.fragment "
            "WHERE node_id IS NULL"
        )
        n3 = cluster.start_node()
        cluster.register(n3)
        assert [members(node) for node in cluster.nodes] == [
            "n1* n2 n3|2",
            "n1 n2* n3|2",
            "n1 n2 n3*|2",
        ]
        for query in (
            f"TABLE {replica}",
            "SELECT * FROM geoshard_node.global_index ORDER BY 1, 2",
            f"SELECT count(*) FROM pg_index WHERE indrelid = '{replica}'::regclass",
        ):
            assert n3.psql(query) == n1.psql(query) != ""

        # Two nodes move at once, so the first is repointed while the second is out of reach.
        for node in (n1, n2):
            node.restart({"port": system.free_port()})
        assert 'is not node "n1"' in proxy.error(UPDATE, ["n1", n2.conninfo()]).message_primary
        proxy.run(UPDATE, ["n1", n1.conninfo()])
        assert proxy.notices == ['could not connect to node "n2"']
        proxy.run(UPDATE, ["n2", n2.conninfo()])
        for node in (n2, n3):
            assert node.psql("SELECT geoshard_node.greet_peer('n1')")

        assert proxy.error("SELECT geoshard.remove_node('n1')").sqlstate == "2BP01"
        proxy.run("SELECT geoshard.undistribute('d'), geoshard.remove_node('n1')")
        assert [members(node) for node in cluster.nodes] == ["|0", "n2* n3|1", "n2 n3*|1"]
        assert n1.psql(f"SELECT to_regclass('{replica}')") == ""

        n2.stop()
        proxy.run("SELECT geoshard.remove_node('n2')")
        assert proxy.error("SELECT geoshard.remove_node('n3')").sqlstate == "2BP01"
        cluster.register(n1)

        n1.psql(f"DROP TABLE {replica} CASCADE")
        assert "lacks fragments" in proxy.error(UPDATE, ["n1", n1.conninfo()]).message_primary
        proxy.run("SELECT geoshard.undistribute('r')")
        assert proxy.value("SELECT count(*) FROM r JOIN d USING (i)") == 99


def test_no_superuser_is_needed_and_no_password_is_shown(private_cluster):
    cluster = private_cluster(nodes=2, register=False)
    secret = "it's a \\ secret_9137"
    for node in cluster.nodes:
        node.psql("CREATE ROLE gis LOGIN PASSWORD :'secret'", secret=secret)
        node.psql("ALTER ROLE gis SET log_statement = 'all'")
    cluster.proxy.psql("""
        CREATE ROLE geoshard_admin;
        CREATE ROLE admin LOGIN IN ROLE geoshard_admin;
        CREATE ROLE visitor LOGIN;
        GRANT ALL ON SCHEMA public TO visitor""")
    n1, n2 = cluster.nodes
    addresses = {n.name: n.conninfo(user="gis", password=secret) for n in cluster.nodes}

    def add(name, conninfo):
        return f"SELECT geoshard.add_node('{name}', $x${conninfo}$x$)"

    with Database(cluster.proxy, user="admin") as admin, admin.another(user="visitor") as visitor:
        errors = [
            visitor.error(add("n1", addresses["n1"])),
            admin.error(add("n1", n1.socket_conninfo(user="gis", password=secret))),
            admin.error(add("n1", n1.socket_conninfo())),
            admin.error(add("n1", "postgresql://gis:secret_9137%zz@127.0.0.1")),
            admin.error(f"DO $$ BEGIN {add('n1', addresses['n1'])} INTO STRICT found; END $$"),
        ]
        assert [e.sqlstate for e in errors] == ["42501", "2F003", "2F003", "22023", "42501"]
        assert "SELECT geoshard_node.authorize('gis')" in errors[-1].message_hint

        for node in cluster.nodes:
            node.psql("SELECT geoshard_node.authorize('gis')")
        admin.run(add("n1", addresses["n1"]))
        visitor.run(TABLES)
        # The proxy's superuser may use a socket that asks for no password, and n1's role may not.
        with admin.another() as superuser:
            error = superuser.error(add("n2", n2.socket_conninfo(user="gis", password=secret)))
        assert error.message_primary == 'node "n1" cannot reach node "n2"'
        errors.append(error)
        admin.run(add("n2", addresses["n2"]))
        visitor.run("SELECT geoshard.undistribute('d')")
        assert visitor.value("SELECT count(*) FROM d") == 99

        views = ("geoshard.nodes", "pg_foreign_server", "pg_user_mappings")
        shown = [str(visitor.rows(f"TABLE {view}")) for view in views]
    dump = subprocess.run(
        [cluster.binaries / "pg_dump", "--schema-only", cluster.proxy.socket_conninfo()],
        capture_output=True,
        check=True,
        encoding="utf-8",
    ).stdout
    assert "CREATE TABLE public.r" in dump
    assert "geoshard_" not in dump
    shown += [f"{e.message_primary} {e.message_detail} {e.context}" for e in errors]
    for text in (*shown, dump, cluster.proxy.log(), n1.log(), n2.log()):
        assert "secret_9137" not in text
