"""Servers and sessions for the tests. Each server starts when a test first needs it."""

import contextlib
import itertools
import os
import shutil
import signal

import pytest

pytest.register_assert_rewrite("harness")

from harness import Database, Pair, Relay  # noqa: E402
from harness.bank import open_accounts  # noqa: E402
from harness.command import geoshard  # noqa: E402
from harness.layers import LAYERS, owned_layer  # noqa: E402
from harness.places import LAYOUTS, placed  # noqa: E402
from harness.programs import Programs  # noqa: E402
from tools.cluster import Cluster, ClusterError, installation, system, wait_until  # noqa: E402
from tools.cluster.cluster import default_build, default_command  # noqa: E402

# Autovacuum would change plans at random, and the timeout ends a test that hangs.
SETTINGS = {"autovacuum": "off", "jit": "off", "statement_timeout": "120s"}

_LOG_STARTS = pytest.StashKey()
_clusters = []
_schema_numbers = itertools.count(1)


def pytest_configure():
    for name in [name for name in os.environ if name.startswith("PG") and name != "PG_CONFIG"]:
        del os.environ[name]
    os.environ["PGCLIENTENCODING"] = "UTF8"
    # A terminated run must still stop its servers.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # A run in the background ignores this, and so would the programs that the tests interrupt.
    signal.signal(signal.SIGINT, signal.default_int_handler)


def _servers():
    return [server for cluster in _clusters for server in cluster.servers.values()]


def _accepts_connections(server):
    with contextlib.suppress(ClusterError):
        return server.psql("SELECT 1")


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item, call):
    """Fail a test during which any server crashed, and show the logs of a failed test."""
    report = (yield).get_result()
    starts = item.stash.setdefault(_LOG_STARTS, {})
    for server in _servers():
        if crashes := server.take_crashes():
            report.sections.append((f"{server.name} crashed", "\n".join(crashes)))
            if not report.failed:
                report.outcome, report.longrepr = "failed", f"{server.name} crashed: {crashes[0]}"
            if server.is_running():
                wait_until(lambda s=server: _accepts_connections(s), "recovery from a crash")
        if report.failed and (log := server.log(starts.get(server, 0))):
            report.sections.append((f"log of {server.name}", log[-3000:]))
        if call.when == "setup":
            starts[server] = server.log_size()


@contextlib.contextmanager
def _watched(cluster):
    _clusters.append(cluster)
    with cluster:
        try:
            yield cluster
            crashes = [line for s in cluster.servers.values() for line in s.take_crashes()]
            assert not crashes, "a server crashed"
        finally:
            _clusters.remove(cluster)


@pytest.fixture(scope="session")
def shared_cluster():
    """A proxy with the nodes n1, n2 and n3. Tests share it, so leave it as you found it."""
    with _watched(Cluster.start(3, SETTINGS)) as started:
        yield started


def _private_clusters():
    with contextlib.ExitStack() as stack:

        def start(nodes=2, settings=None, register=True):
            started = Cluster.start(nodes, {**SETTINGS, **(settings or {})}, register)
            return stack.enter_context(_watched(started))

        yield start


@pytest.fixture
def private_cluster():
    """A function that starts a cluster which the test may damage."""
    yield from _private_clusters()


@pytest.fixture(scope="module")
def module_private_cluster():
    yield from _private_clusters()


@pytest.fixture(scope="module")
def relayed_cluster(request, module_private_cluster):
    """A private cluster of two nodes, and the relay through which n2 is reached."""
    settings = request.node.get_closest_marker("relayed").kwargs
    started = module_private_cluster(settings=settings, register=False)
    with Relay(started.nodes[1]) as relay:
        started.register(started.nodes[0])
        with Database(started.proxy) as database:
            database.run("SELECT geoshard.add_node('n2', %s)", [relay.conninfo()])
        yield started, relay


@pytest.fixture(scope="module")
def cluster(request):
    if request.node.get_closest_marker("relayed"):
        return request.getfixturevalue("relayed_cluster")[0]
    return request.getfixturevalue("shared_cluster")


@pytest.fixture(scope="module")
def relay(relayed_cluster):
    return relayed_cluster[1]


@pytest.fixture(scope="module")
def accounts(cluster):
    with Database(cluster.proxy) as database:
        open_accounts(database)


@pytest.fixture
def session(cluster):
    """Unlike `proxy`, it has no schema to drop afterwards, so a test may cut it off."""
    with Database(cluster.proxy) as database:
        yield database


@pytest.fixture(scope="session")
def lone_servers():
    with _watched(Cluster.empty()) as started:
        yield started


@pytest.fixture(scope="session")
def oracle_server(lone_servers):
    return lone_servers.start_postgis(SETTINGS)


@pytest.fixture(scope="session")
def standalone_server(lone_servers):
    return lone_servers.start_standalone(SETTINGS)


@contextlib.contextmanager
def _session(server, schema, rest_of_path):
    with Database(server, f"{schema}, {rest_of_path}") as database:
        database.run(f"CREATE SCHEMA {schema}")
        yield database
    with Database(server) as cleaner:
        cleaner.run(f"DROP SCHEMA IF EXISTS {schema} CASCADE")


@pytest.fixture(scope="module")
def module_schema():
    return f"module_{next(_schema_numbers)}"


@pytest.fixture
def schema():
    """The name of the test's own schema, which is the same on every server."""
    return f"test_{next(_schema_numbers)}"


@pytest.fixture(scope="module")
def module_proxy(cluster, module_schema):
    with _session(cluster.proxy, module_schema, "public") as database:
        yield database


@pytest.fixture(scope="module")
def module_oracle(oracle_server, module_schema):
    with _session(oracle_server, module_schema, "public") as database:
        yield database


@pytest.fixture(scope="module")
def module_standalone(standalone_server, module_schema):
    with _session(standalone_server, module_schema, "public") as database:
        yield database


@pytest.fixture
def proxy(cluster, schema, module_schema):
    with _session(cluster.proxy, schema, f"{module_schema}, public") as database:
        yield database


@pytest.fixture
def oracle(oracle_server, schema, module_schema):
    with _session(oracle_server, schema, f"{module_schema}, public") as database:
        yield database


@pytest.fixture
def standalone(standalone_server, schema, module_schema):
    with _session(standalone_server, schema, f"{module_schema}, public") as database:
        yield database


@pytest.fixture(scope="module")
def module_proxy_pair(module_oracle, module_proxy):
    return Pair(module_oracle, module_proxy)


@pytest.fixture(scope="module")
def module_standalone_pair(module_oracle, module_standalone):
    return Pair(module_oracle, module_standalone)


@pytest.fixture
def proxy_pair(oracle, proxy):
    return Pair(oracle, proxy)


@pytest.fixture
def standalone_pair(oracle, standalone):
    return Pair(oracle, standalone)


@pytest.fixture(params=LAYOUTS)
def layout(request):
    return LAYOUTS[request.param]


@pytest.fixture
def places(proxy_pair, cluster, layout):
    """`proxy_pair` with the tables of harness.places, in each layout in turn."""
    with placed(proxy_pair, cluster, layout) as pair:
        yield pair


@pytest.fixture(params=LAYERS)
def layer(request, proxy_pair, schema):
    """Each kind of table in turn, on both sides of `proxy_pair`. They must end up equal."""
    with owned_layer(LAYERS[request.param], proxy_pair, schema) as created:
        yield created


@pytest.fixture
def programs(proxy_pair, tmp_path):
    return Programs(proxy_pair, tmp_path)


@pytest.fixture(scope="module")
def installed_command():
    """A directory with the command in it, and the options that make it use the build."""
    root = system.make_private_directory()
    root.chmod(0o755)
    shutil.copy(default_command(), root)
    build = default_build()
    bindir = ["--bindir", installation.relocate(build, root / "postgresql")] if build else []
    yield root, [*bindir, "-c", "fsync=off", "-c", "shared_buffers=16MB"]
    for marker in root.glob("**/geoshard_cluster"):
        geoshard("stop", "-D", marker.parent)
    shutil.rmtree(root)
