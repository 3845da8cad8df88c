"""A cluster of the previous release is upgraded to this one, one server after another.

Until there is a previous release, this one is upgraded to an invented next one.
"""

import pytest

from harness import Database, Relay, town
from harness.audit import audit
from harness.bank import await_true, in_background
from harness.dumps import dumped_lines
from harness.releases import build_previous_release, invent_next_release, version_of
from harness.remote import only_remote

# All that the install scripts make, and nothing that is made later.
OBJECTS = """
    SELECT concat_ws(' ', name, obj_description(objid, classid::regclass::name), CASE classid
        WHEN 'pg_proc'::regclass THEN (
            SELECT concat(proacl, CASE WHEN prokind <> 'a' THEN pg_get_functiondef(oid) END,
                          (SELECT to_jsonb(a) - '{aggtranstype,aggmtranstype}'::text[]
                           FROM pg_aggregate a WHERE aggfnoid = oid))
            FROM pg_proc WHERE oid = objid)
        WHEN 'pg_namespace'::regclass THEN (SELECT nspacl::text FROM pg_namespace WHERE oid = objid)
        WHEN 'pg_type'::regclass THEN (SELECT typbasetype::regtype::text FROM pg_type WHERE oid = objid)
        WHEN 'pg_class'::regclass THEN (
            SELECT concat(relacl, reloptions, pg_get_viewdef(c.oid),
                ARRAY(SELECT (attname, format_type(atttypid, atttypmod), attnotnull, attidentity,
                              pg_get_expr(adbin, adrelid))::text
                      FROM pg_attribute LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
                      WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum),
                ARRAY(SELECT pg_get_indexdef(indexrelid) FROM pg_index
                      WHERE indrelid = c.oid ORDER BY 1),
                ARRAY(SELECT conname || pg_get_constraintdef(oid) FROM pg_constraint
                      WHERE conrelid = c.oid ORDER BY 1))
            FROM pg_class c WHERE oid = objid) END)
    FROM pg_depend JOIN pg_extension e ON e.oid = refobjid, pg_describe_object(classid, objid, 0) name
    WHERE deptype = 'e' AND extname LIKE 'geoshard%' AND name !~ '^server |_[0-9]+'
    ORDER BY 1"""
AUTHORIZE = "CREATE ROLE gis LOGIN PASSWORD 'its own'; SELECT geoshard_node.authorize('gis')"
AS_GIS = "user=gis password='its own'"
SCAN = "SELECT count(*) FROM roads"
APART = "CREATE TABLE west AS TABLE bands; CREATE TABLE east AS TABLE zones;"


@pytest.fixture
def releases(lone_servers, private_cluster, monkeypatch):
    """A cluster of the older release with no node registered, and the binaries of the newer."""
    current = lone_servers.binaries
    if previous := build_previous_release(version_of(current)):
        monkeypatch.delenv("GEOSHARD_INSTALLED", raising=False)
        monkeypatch.setenv("GEOSHARD_BUILD", str(previous))
    cluster = private_cluster(nodes=2, register=False)
    return cluster, current if previous else invent_next_release(current, cluster.directory / "new")


def swap_files(server, binaries):
    server.binaries = binaries
    server.restart()


def objects(server, **options):
    with Database(server, **options) as database:
        return database.column(OBJECTS)


def check_stage(cluster, dump, refusal, remedy, problems):
    """Queries are refused, and all that an upgrade needs still works."""
    proxy = cluster.proxy
    with Database(proxy) as session:
        assert session.column("SELECT problem FROM geoshard.node_health") == problems
        for statement in SCAN, "DELETE FROM zones":
            error = session.error(statement)
            assert (error.sqlstate, error.message_primary) == ("55000", refusal)
            assert remedy in error.message_hint
        assert refusal in session.error("SELECT a_count()").message_primary
        assert dumped_lines(proxy, "--data-only") == dump

        update_node = ("SELECT geoshard.update_node('n1', %s)", [cluster.nodes[0].conninfo()])
        session.run(*update_node)
        session.run("BEGIN")
        session.run(*update_node)
        assert session.error(SCAN).message_primary == refusal
    await_true(proxy, "SELECT NOT EXISTS (TABLE geoshard.in_doubt_transactions)")


def fill(cluster, relay):
    """It leaves n2 stopped, with a transaction in doubt."""
    n1, n2 = cluster.nodes
    n2.psql(AUTHORIZE)
    cluster.register(n1)
    with Database(cluster.proxy) as session:
        session.run("SELECT geoshard.add_node('n2', %s)", [f"{relay.conninfo()} {AS_GIS}"])
        session.run(town.CREATE + APART + town.DISTRIBUTE)
        session.run(
            "SELECT geoshard.distribute(t, fragments => 1) FROM unnest(%s::regclass[]) t",
            ["{west,east}"],
        )
        session.run("CALL geoshard.move_fragment('west', 1, 'n1')")
        session.run("CALL geoshard.move_fragment('east', 1, 'n2')")
        session.run("CALL geoshard.split_fragment('roads', 1)")
        trap = relay.before("COMMIT PREPARED")
        change = in_background(session.run, town.CHANGE)
        trap.wait()
        n2.stop()
        trap.cut()
        change.result()


def test_upgrade(releases):
    cluster, binaries = releases
    proxy, (n1, n2) = cluster.proxy, cluster.nodes
    old, new = version_of(cluster.binaries), version_of(binaries)
    oracle = cluster.start_postgis()
    oracle.psql(town.CREATE + APART + town.CHANGE)
    dump = dumped_lines(oracle, "--data-only")
    n2_ahead = f'node "n2" runs geoshard {new}, but its caller runs {old}'
    n2_behind = f'node "n2" runs geoshard {new}, but its extension is at {old}'
    proxy_behind = f"the proxy runs geoshard {new}, but its extension is at {old}"

    with Relay(n2) as relay:
        fill(cluster, relay)
        swap_files(n2, binaries)
        check_stage(cluster, dump, n2_ahead, "Install the same version", [None, n2_ahead])
        with Database(proxy) as session:
            join = "SELECT count(e.id) FROM west w LEFT JOIN east e ON w.geom && e.geom"
            assert only_remote(session.plan(join))["Nodes"] == ["n1"]
            error = session.error(join)
            assert (error.message_primary, 'on node "n1"' in error.context) == (n2_ahead, True)

        swap_files(n1, binaries)
        n1.psql("ALTER EXTENSION geoshard_node UPDATE")
        swap_files(proxy, binaries)
        check_stage(cluster, dump, proxy_behind, "geoshard UPDATE", [proxy_behind, n2_behind])
        proxy.psql("ALTER EXTENSION geoshard UPDATE")
        check_stage(cluster, dump, n2_behind, "geoshard_node UPDATE", [None, n2_behind])

        cluster.binaries = binaries
        n3 = cluster.start_node()
        with Database(proxy) as session, Database(oracle) as plain:
            session.error(SCAN)
            n2.psql("ALTER EXTENSION geoshard_node UPDATE")
            assert town.answers(session) == town.answers(plain)

            assert objects(n1) == objects(n3)
            n3.psql(AUTHORIZE)
            assert objects(n2) == objects(n3)
            proxy.psql("CREATE DATABASE fresh; \\connect fresh\nCREATE EXTENSION geoshard CASCADE")
            assert objects(proxy) == objects(proxy, dbname="fresh")

            cluster.register(n3)
            session.run("CALL geoshard.drain_node('n2')")
            for database in session, plain:
                database.run("DELETE FROM roads WHERE name = 'NEW';" + town.CHANGE)
            assert town.answers(session) == town.answers(plain)
            for table in "roads", "parcels", "zones":
                audit(cluster, session, table)
