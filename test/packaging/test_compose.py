"""The cluster of docker/compose.yaml. Each test leaves it whole, with the same rows as PostGIS."""

import os
import shutil

import psycopg
import pytest
from containers import PASSWORD, Container, docker, run, unique_name
from psycopg.conninfo import make_conninfo

from harness import Database, Geometries, Pair
from harness.remote import only_remote, steps, total
from tools.cluster import wait_until
from tools.cluster.system import REPOSITORY, free_port

NODES = ["n1", "n2", "n3"]
JOIN = "SELECT a.id, b.id FROM parcels a JOIN wells b ON ST_Intersects(a.geom, b.geom)"


class Project:
    def __init__(self, base_image):
        self.name = unique_name()
        self.port = free_port()
        self.files = ["compose.yaml"]
        self.environment = os.environ | {
            "GEOSHARD_BASE_IMAGE": base_image,
            "GEOSHARD_PASSWORD": PASSWORD,
            "GEOSHARD_PORT": str(self.port),
        }

    def compose(self, *arguments, **options):
        program = ["docker-compose"] if shutil.which("docker-compose") else ["docker", "compose"]
        files = [f"--file={REPOSITORY / 'docker' / name}" for name in self.files]
        options.setdefault("env", self.environment)
        return run(*program, f"--project-name={self.name}", *files, *arguments, **options)

    def container(self, service):
        labels = {"project": self.name, "service": service}
        filters = [f"--filter=label=com.docker.compose.{k}={v}" for k, v in labels.items()]
        return Container(docker("ps", "--all", "--quiet", *filters))

    def up(self, *services):
        self.compose("up", "--detach", *services)
        for service in services or ["proxy"]:
            self.container(service).await_health()

    def socket_conninfo(self, password=PASSWORD):
        """The published port, for Database."""
        return make_conninfo(
            host="127.0.0.1", port=self.port, dbname="gis", user="postgres", password=password
        )


@pytest.fixture(scope="module")
def project(base_image, image):
    """With `image` built, Compose finds every layer in the cache."""
    project = Project(base_image)
    try:
        # A first start that is killed while it adds the nodes: n3 keeps it waiting.
        project.up(*NODES)
        project.compose("stop", "n3")
        project.compose("up", "--detach", "--no-deps", "proxy")
        project.container("proxy").await_log("Adding node n3")
        project.compose("kill", "proxy")
        project.up()
        yield project
    finally:
        print(project.compose("logs", "--no-color", "--tail=30", check=False).stdout)
        project.compose("down", "--volumes", "--rmi=local")


@pytest.fixture(scope="module")
def oracle(project, oracle_server):
    with Database(oracle_server) as oracle, Database(project) as proxy:
        pair = Pair(oracle, proxy)
        for seed, table in enumerate(["parcels", "wells"]):
            pair.run(f"CREATE TABLE {table} (id int PRIMARY KEY, geom geometry)")
            pair.copy(table, Geometries(seed, grid=100).rows(1500))
            proxy.run("SELECT geoshard.distribute(%s, fragments => 12)", [table])
        yield oracle


@pytest.fixture
def pair(project, oracle):
    with Database(project) as proxy:
        yield Pair(oracle, proxy)


def check_join(pair):
    remote = only_remote(pair.subject.plan(JOIN, analyze=True))
    assert "join" in steps(remote)
    assert sorted(remote["Nodes"]) == pair.subject.column("SELECT name FROM geoshard.nodes")
    assert total(remote, "Rows Fetched") > 0
    assert pair.check(JOIN)


def check_outage(pair, node):
    for statement in (JOIN, "DELETE FROM wells"):
        error = pair.subject.error(statement)
        assert error.sqlstate.startswith("08")
        assert f'"{node}"' in error.message_primary


def check_recovery(pair):
    check_join(pair)
    assert pair.check("UPDATE wells SET geom = ST_Translate(geom, 1, 0) RETURNING id, geom")
    wait_until(lambda: not pair.subject.rows("TABLE geoshard.in_doubt_transactions"))


def test_the_nodes_are_added_and_join(pair):
    assert pair.subject.column("SELECT name FROM geoshard.nodes") == NODES
    check_join(pair)


def test_only_the_proxy_is_published_and_on_loopback(project):
    published = docker("port", project.container("proxy").name)
    assert published == f"5432/tcp -> 127.0.0.1:{project.port}"
    for node in NODES:
        assert not docker("port", project.container(node).name)


def test_every_server_asks_for_the_password(project):
    with pytest.raises(psycopg.OperationalError, match="password authentication failed"):
        Database(project, password="wrong")
    methods = "SELECT DISTINCT auth_method FROM pg_hba_file_rules WHERE type <> 'local'"
    for service in ["proxy", *NODES]:
        container = project.container(service)
        assert container.execute("psql", "-Atc", methods) == "scram-sha-256"
        assert "$word" not in container.log()


def test_there_is_no_default_password(project):
    environment = project.environment | {"GEOSHARD_PASSWORD": ""}
    refusal = project.compose("config", env=environment, check=False)
    assert refusal.returncode and "choose a password" in refusal.stderr


def test_a_stopped_node(project, pair):
    check_join(pair)
    assert project.container("n2").stop() == 0
    check_outage(pair, "n2")
    project.up("n2")
    check_recovery(pair)


def test_a_node_that_is_cut_off(project, pair):
    check_join(pair)
    network, node = f"{project.name}_cluster", project.container("n3").name
    docker("network", "disconnect", network, node)
    try:
        with pair.subject.settings({"geoshard.node_timeout": "2s"}):
            check_outage(pair, "n3")
    finally:
        docker("network", "connect", "--alias=n3", network, node)
    check_recovery(pair)


def test_a_fourth_node_takes_its_share(project, pair):
    project.files.append("n4.yaml")
    project.compose("up", "--detach", "n4")
    project.container("proxy").execute("geoshard-add-node", "n4")
    for table in ("parcels", "wells"):
        assert pair.subject.value("SELECT geoshard.skew(%s)", [table]) >= 1
        pair.subject.run(f"CALL geoshard.rebalance('{table}', 0.1)")
        assert pair.subject.value("SELECT geoshard.skew(%s)", [table]) < 0.1
    check_join(pair)


def test_data_outlives_the_containers(project, oracle):
    project.compose("down")
    project.up()
    log = project.container("proxy").log()
    assert "database system was shut down at" in log and "Setting up" not in log
    with Database(project) as proxy:
        check_recovery(Pair(oracle, proxy))
