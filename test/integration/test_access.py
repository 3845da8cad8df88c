"""Grants, column privileges and row security, on a cluster that uses no superuser."""

import subprocess

import pytest

from harness import Database, Pair
from harness.remote import remote_nodes
from tools.cluster import system

SECRET = "p'w \\ secret_5521"
NODE_ROLE = "Gis Узел"
SCHEMA = '"Städte ""A"""'
PLACES = f'{SCHEMA}."места; --"'
ZONES = f"{SCHEMA}.zones"
SETUP = f"""
    CREATE ROLE "Owner" LOGIN; CREATE ROLE reader LOGIN; CREATE ROLE stranger LOGIN;
    CREATE ROLE tenant LOGIN; CREATE ROLE clerk LOGIN;
    CREATE SCHEMA {SCHEMA} AUTHORIZATION "Owner";
    GRANT USAGE ON SCHEMA {SCHEMA} TO PUBLIC;
    SET ROLE "Owner";
    CREATE TABLE {PLACES} (id int PRIMARY KEY, "Wer?" text, secret text, geom geometry);
    INSERT INTO {PLACES}
    SELECT i, CASE WHEN i % 3 = 0 THEN 'tenant' END,
           CASE WHEN i % 3 = 0 THEN i::text ELSE 'hidden' END, ST_Point(i % 20, i / 20)
    FROM generate_series(0, 399) i;
    CREATE TABLE {ZONES} AS SELECT id AS zone, ST_Expand(geom, 1) AS geom FROM {PLACES};
    ALTER TABLE {ZONES} ADD PRIMARY KEY (zone);
    ALTER TABLE {PLACES} ENABLE ROW LEVEL SECURITY;
    CREATE POLICY own ON {PLACES} TO tenant
        USING (md5(md5(md5("Wer?"))) = md5(md5(md5(current_user::text))));
    CREATE POLICY every ON {PLACES} TO reader, clerk USING (true);
    CREATE VIEW {SCHEMA}.barrier WITH (security_barrier) AS
        SELECT * FROM {PLACES} WHERE md5(md5(md5("Wer?"))) IS NOT NULL;
    GRANT SELECT ON {SCHEMA}.barrier TO PUBLIC;
    GRANT SELECT ON {PLACES}, {ZONES} TO reader;
    GRANT SELECT, INSERT, UPDATE, DELETE ON {PLACES}, {ZONES} TO tenant;
    GRANT SELECT (id), UPDATE ("Wer?") ON {PLACES} TO clerk;
    GRANT SELECT (zone) ON {ZONES} TO clerk;
    RESET ROLE"""
JOIN = f"{PLACES} p JOIN {ZONES} z ON ST_Intersects(p.geom, z.geom)"


@pytest.fixture(scope="module")
def secure(module_private_cluster):
    """Nodes that take only TLS with SCRAM, added by an admin who is no superuser."""
    cluster = module_private_cluster(nodes=2, register=False)
    key, certificate = cluster.directory / "key.pem", cluster.directory / "certificate.pem"
    request = "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=node"
    subprocess.run(
        [*request.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True
    )
    for file in (key, certificate):
        file.chmod(0o600)
        system.give_to_server(file)
    cluster.proxy.psql("CREATE ROLE geoshard_admin; CREATE ROLE admin LOGIN IN ROLE geoshard_admin")
    with Database(cluster.proxy, user="admin") as admin:
        for node in cluster.nodes:
            hba = "local all all trust\nhostssl all all 127.0.0.1/32 scram-sha-256\n"
            (node.data / "pg_hba.conf").write_text(hba)
            node.restart({"ssl": "on", "ssl_key_file": str(key), "ssl_cert_file": str(certificate)})
            node.psql(
                f"""CREATE ROLE "{NODE_ROLE}" LOGIN PASSWORD :'secret';
                    SELECT geoshard_node.authorize('"{NODE_ROLE}"');
                    CREATE ROLE local LOGIN;
                    ALTER DEFAULT PRIVILEGES FOR ROLE "{NODE_ROLE}" GRANT SELECT ON TABLES TO local""",
                secret=SECRET,
            )
            address = node.conninfo(
                user=NODE_ROLE,
                password=SECRET,
                sslmode="verify-ca",
                sslrootcert=certificate,
                channel_binding="require",
            )
            admin.run("SELECT geoshard.add_node(%s, %s)", [f"Knoten '{node.name}' ü", address])
    cluster.proxy.psql(SETUP)
    with Database(cluster.proxy, user="Owner") as owner:
        owner.run("SELECT geoshard.distribute(%s), geoshard.distribute(%s)", [PLACES, ZONES])
    return cluster


@pytest.fixture(scope="module")
def pair_for(secure):
    """A function that gives a role's sessions on plain PostGIS and on the proxy."""
    plain = secure.start_postgis()
    plain.psql(f"{SETUP}; ANALYZE {PLACES}, {ZONES}")
    pairs = {
        role: Pair(Database(plain, user=role), Database(secure.proxy, user=role))
        for role in ("Owner", "reader", "tenant", "clerk", "stranger", "postgres")
    }
    yield pairs.get
    for pair in pairs.values():
        pair.oracle.close()
        pair.subject.close()


@pytest.mark.parametrize("role", ["Owner", "reader", "tenant", "clerk", "stranger"])
def test_each_role_can_do_what_it_can_on_one_server(pair_for, role):
    pair = pair_for(role)
    for statement in (
        f"TABLE {PLACES}",
        f"SELECT id FROM {PLACES} WHERE id < 9",
        f"SELECT p FROM {PLACES} p WHERE id = 4",
        f"SELECT count(*), max(id) FROM {PLACES} TABLESAMPLE BERNOULLI (100)",
        f"SELECT zone, count(*) FROM {JOIN} GROUP BY zone",
        f"SELECT zone FROM {ZONES} z WHERE NOT EXISTS "
        f"(SELECT FROM {PLACES} p WHERE p.geom = ST_Centroid(z.geom) AND p.geom && z.geom)",
        f"SELECT id FROM {PLACES} ORDER BY geom <-> 'POINT(4.1 7.3)' LIMIT 3",
        f"SELECT zone, d FROM {ZONES} z, LATERAL (SELECT p.geom <-> ST_Centroid(z.geom) AS d "
        f"FROM {PLACES} p ORDER BY 1 LIMIT 1) n",
        f"SELECT id FROM {PLACES} WHERE id < 9 FOR UPDATE",
        "SELECT attname FROM pg_stats WHERE schemaname LIKE 'Städte%'",
        f"""UPDATE {PLACES} SET "Wer?" = 'tenant' WHERE id < 9 RETURNING id""",
        f"""UPDATE {PLACES} SET "Wer?" = 'other' WHERE id = 3""",
        f"UPDATE {PLACES} SET secret = NULL",
        f"DELETE FROM {PLACES} p USING {ZONES} z WHERE p.geom && z.geom AND zone = 50",
        f"INSERT INTO {PLACES} VALUES (1000, 'other')",
        f"INSERT INTO {PLACES} VALUES (1, 'tenant') ON CONFLICT (id) DO UPDATE SET secret = ''",
        f"TRUNCATE {PLACES}",
        f"ALTER TABLE {PLACES} ADD x int DEFAULT 1, ADD CHECK (id >= 0)",
        f"ALTER TABLE {PLACES} ALTER id TYPE bigint",
        f"CREATE UNIQUE INDEX ON {PLACES} ((id + 1))",
        f"REINDEX TABLE {PLACES}",
        f"ANALYZE {PLACES}",
        f"DROP TABLE {ZONES}",
    ):
        pair.run("BEGIN")
        try:
            pair.check(statement, may_fail=True)
        finally:
            pair.run("ROLLBACK")


def test_copy_obeys_policies(pair_for):
    tenant = pair_for("tenant").subject
    with tenant.connection.cursor().copy(f"COPY {PLACES} (secret) TO STDOUT") as copy:
        assert sorted(int(secret) for (secret,) in copy.rows()) == list(range(0, 400, 3))
    assert pair_for("clerk").check_error(f"COPY {PLACES} TO STDOUT") == "42501"
    assert pair_for("tenant").check_error(f"COPY {PLACES} FROM STDIN") == "0A000"
    assert pair_for("reader").check_error(f"COPY {ZONES} FROM STDIN") == "42501"


@pytest.mark.parametrize(
    "query",
    [
        f"SELECT id FROM {PLACES} WHERE secret::int > 5",
        f"SELECT id FROM {PLACES} WHERE 1 / (id % 3 - 1) < 0",
        f"SELECT id FROM {PLACES} WHERE 1 / (id - 4) < 0 AND id = 4",
        f"SELECT sum(secret::int) FROM {PLACES}",
        f"SELECT id FROM {PLACES} GROUP BY id, secret::int "
        "HAVING secret::int > 0 OR (now() IS NULL AND count(*) > 0)",
        f"SELECT id FROM {JOIN} WHERE 1 / (id % 3 - 1) < zone",
        f"SELECT id FROM {JOIN} WHERE 1 / (id % 3 - 1) < 0",
        f"SELECT id FROM {PLACES} p JOIN {ZONES} z ON zone = 1 / (id % 3 - 1) + 1",
        f"SELECT id FROM {SCHEMA}.barrier WHERE 1 / (id % 3 - 1) < 0",
        f"SELECT zone FROM {ZONES} z, LATERAL (SELECT FROM {PLACES} p "
        "WHERE 1 / (id % 3 - 1) < 0 ORDER BY p.geom <-> z.geom LIMIT 1) n",
    ],
)
def test_no_condition_sees_a_hidden_row(pair_for, query):
    """On a hidden row, each of these would fail."""
    tenant = pair_for("tenant")
    assert remote_nodes(tenant.subject.plan(query))
    tenant.check(query)


def test_the_owner_checks_rows_that_policies_hide_from_it(pair_for):
    owner = pair_for("Owner")
    for change in (
        "ADD CHECK (secret <> 'hidden')",
        'ALTER "Wer?" SET NOT NULL',
        "ADD UNIQUE (secret)",
    ):
        owner.run(f"BEGIN; ALTER TABLE {PLACES} FORCE ROW LEVEL SECURITY")
        assert owner.check_error(f"ALTER TABLE {PLACES} {change}").startswith("23")
        owner.run("ROLLBACK")


def test_a_foreign_key_is_validated_without_the_right_to_read(pair_for):
    pair = pair_for("postgres")
    pair.run("""
        BEGIN; CREATE TABLE closed AS SELECT generate_series(0, 398) AS id;
        ALTER TABLE closed ADD PRIMARY KEY (id);
        GRANT REFERENCES ON closed TO "Owner"; SET LOCAL ROLE "Owner" """)
    assert (
        pair.check_error(f"ALTER TABLE {ZONES} ADD FOREIGN KEY (zone) REFERENCES closed") == "23503"
    )
    pair.run("ROLLBACK")


def test_managing_takes_the_owner_or_an_admin(pair_for, secure):
    tenant = pair_for("tenant").subject
    tenant.run("CREATE FUNCTION pg_temp.f() RETURNS SETOF int LANGUAGE sql AS 'SELECT 1'")
    for call in (
        f"undistribute('{ZONES}')",
        f"distribute('{ZONES}')",
        f"replicate('{ZONES}')",
        "add_node('x', '')",
        "update_node('x', '')",
        "remove_node('x')",
        "distribute_function('pg_temp.f()')",
        f"join_tasks('{ZONES}', '{PLACES}')",
    ):
        assert tenant.error(f"SELECT geoshard.{call}").sqlstate == "42501", call
    with Database(secure.proxy, user="admin") as admin:
        assert admin.error(f"SELECT geoshard.undistribute('{ZONES}')").sqlstate == "42501"
    pair_for("Owner").subject.run(f"VACUUM ANALYZE {PLACES}")
    assert not pair_for("Owner").subject.notices


def test_the_functions_and_views_tell_no_more_than_the_tables(pair_for):
    tenant, stranger = pair_for("tenant").subject, pair_for("stranger").subject
    pairs = f"SELECT r_key::int % 3 FROM geoshard.spatial_join('{PLACES}', '{ZONES}')"
    assert set(tenant.column(pairs)) == {0}
    assert set(tenant.column("SELECT table_name::text FROM geoshard.global_index")) == {ZONES}
    assert tenant.column(f"SELECT geoshard.nodes_for('{PLACES}', 'POINT(-9 -9)')") == [0, 1]
    assert tenant.column(f"SELECT geoshard.nodes_for('{ZONES}', 'POINT(-9 -9)')") == []
    assert stranger.rows("SELECT DISTINCT rows, bytes FROM geoshard.tables") == [(None, None)]
    closed = stranger.column("""
        SELECT 'TABLE geoshard_internal.' || relname FROM pg_class
        WHERE relnamespace = 'geoshard_internal'::regnamespace AND relkind IN ('r', 'v')""")
    for statement in (
        pairs,
        f"SELECT geoshard.nodes_for('{ZONES}')",
        "TABLE geoshard.in_doubt_transactions",
        "SELECT plproxy.get_cluster_partitions('geoshard')",
        *closed,
    ):
        assert stranger.error(statement).sqlstate == "42501", statement


def test_a_distributed_function_has_only_its_callers_privileges(pair_for):
    superuser = pair_for("postgres").subject
    superuser.run(f"""
        SET search_path = {SCHEMA}, public;
        CREATE FUNCTION public.ask(query text) RETURNS SETOF text LANGUAGE plpgsql
            AS 'BEGIN RETURN QUERY EXECUTE query; END';
        ALTER FUNCTION ask OWNER TO reader;
        GRANT CREATE ON SCHEMA public TO reader;
        SELECT geoshard.distribute_function('ask(text)');
        CREATE FUNCTION public.by_hand() RETURNS SETOF text LANGUAGE plproxy
            AS $$ CLUSTER 'geoshard'; RUN ON ALL; SELECT user::text; $$;
        RESET search_path""")
    reader, tenant = pair_for("reader").subject, pair_for("tenant").subject
    zones, places = (f"SELECT count(*)::text FROM {table}" for table in (ZONES, PLACES))
    assert sum(map(int, reader.column("SELECT ask(%s)", [zones]))) == 400
    assert sum(map(int, pair_for("Owner").subject.column("SELECT ask(%s)", [places]))) == 400
    assert tenant.column("SELECT ask('SELECT user::text')") == ["geoshard_caller"] * 2
    for role, query in [
        ("tenant", places),
        ("clerk", zones),
        ("stranger", zones),
        ("reader", "SELECT name FROM geoshard_node.member"),
        ("reader", "SELECT umoptions::text FROM pg_user_mapping"),
        ("reader", "SELECT set_config('geoshard.hidden_views', '', true)"),
        ("reader", "SELECT set_config('role', 'none', true)"),
    ]:
        assert pair_for(role).subject.error("SELECT ask(%s)", [query]).sqlstate == "42501", query

    replace = """CREATE OR REPLACE FUNCTION ask(query text) RETURNS SETOF text
                 LANGUAGE sql AS 'SELECT query'"""
    assert reader.error(replace).sqlstate == "42501"
    reader.run("REVOKE ALL ON FUNCTION ask FROM PUBLIC")
    assert tenant.error("SELECT ask('SELECT user::text')").sqlstate == "42501"

    # The session has now reached the cluster as a superuser, which must not open it to others.
    assert superuser.column("SELECT by_hand()") == [NODE_ROLE] * 2
    with superuser.settings({"role": "reader"}):
        assert superuser.error("SELECT by_hand()").sqlstate == "42501"
    superuser.run("ALTER FUNCTION by_hand SECURITY DEFINER")
    assert len(reader.rows("SELECT by_hand()")) == 2
    reader.run("DROP FUNCTION ask")


def test_a_nodes_own_users_get_the_operator_and_nothing_else(secure):
    node = secure.nodes[0]
    node.psql(f"GRANT USAGE ON SCHEMA {SCHEMA} TO local")
    with Database(node, user="local") as local:
        fragment = local.column(
            "SELECT relname FROM pg_class WHERE relname ~ '^fragment_\\d+$' ORDER BY 1"
        )[0]
        for statement in (
            f"TABLE geoshard_data.{fragment}",
            f"TABLE {ZONES}",
            "TABLE geoshard_node.global_index",
            "SELECT geoshard_node.instance()",
        ):
            assert local.error(statement).sqlstate == "42501", statement
        assert not local.column("""
            SELECT proname FROM pg_proc WHERE pronamespace = 'geoshard_node'::regnamespace
            AND has_function_privilege(oid, 'EXECUTE')""")
        local.run("""
            CREATE TEMPORARY TABLE own AS SELECT ST_Point(i, 0) AS g FROM generate_series(1, 999) i;
            ANALYZE own""")
        join = "SELECT count(*) FROM own a JOIN own b ON ST_DWithin(a.g, b.g, 1)"
        assert local.plan(join).find("Custom Scan")
        assert local.value(join) == 999 * 3 - 2
        shown = str(local.rows("TABLE pg_foreign_server") + local.rows("TABLE pg_user_mappings"))
    for text in (shown, *(server.log() for server in secure.servers.values())):
        assert "secret_5521" not in text
