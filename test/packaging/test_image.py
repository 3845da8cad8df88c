"""One container of the image, which has the Debian packages and no checkout."""

import pytest
from containers import PASSWORD, docker, run, running
from main_job import check_main_job

from tools.cluster import wait_until

WITH_PASSWORD = ("--env", f"GEOSHARD_PASSWORD={PASSWORD}")
EXTENSIONS = "SELECT string_agg(extname, ' ' ORDER BY extname) FROM pg_extension"


def over_tcp(container, sql):
    return container.execute("env", f"PGPASSWORD={PASSWORD}", "psql", "-h127.0.0.1", "-Atc", sql)


def test_the_packages_do_the_main_job(image, oracle_server):
    with running(image, "sleep", "infinity") as container:
        container.execute("test", "!", "-e", "/usr/src/geoshard")
        assert container.execute("dpkg", "--search", "/usr/bin/geoshard").startswith("geoshard:")
        check_main_job(container, oracle_server)


@pytest.mark.parametrize(
    ("variables", "role", "message"),
    [
        ([], "node", "there is no password"),
        (["GEOSHARD_PASSWORD_FILE=/missing"], "node", "cannot read GEOSHARD_PASSWORD_FILE"),
        (["GEOSHARD_PASSWORD=a", "GEOSHARD_PASSWORD_FILE=/b"], "proxy", "set only one of"),
        (["GEOSHARD_PASSWORD=a\nb"], "proxy", "line break"),
        (["GEOSHARD_PASSWORD=a"], "-c", "must be proxy, node or a command"),
    ],
)
def test_refusals(image, variables, role, message):
    options = [f"--env={variable}" for variable in variables]
    refusal = run("docker", "run", "--rm", *options, image, role, check=False)
    assert refusal.returncode == 1
    assert message in refusal.stderr


def test_a_node_with_a_secret_and_a_setting(image, tmp_path):
    secret = tmp_path / "password"
    secret.write_text(PASSWORD + "\n")
    secret.chmod(0o644)
    options = (f"--volume={secret}:/run/secret:ro", "--env=GEOSHARD_PASSWORD_FILE=/run/secret")
    with running(*options, image, "node", "-c", "work_mem=12MB") as node:
        node.await_health()
        assert over_tcp(node, "SHOW work_mem") == "12MB"
        assert node.execute("stat", "--format=%U", "/proc/1") == "postgres"

        docker("exec", "--detach", node.name, "psql", "-c", "SELECT pg_sleep(600)")
        sleepers = "SELECT pid FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
        wait_until(lambda: over_tcp(node, sleepers))
        assert node.stop() == 0
        assert "database system is shut down" in node.log().splitlines()[-1]


def test_an_interrupted_first_start(image):
    with running(*WITH_PASSWORD, image, "node") as node:
        node.await_log("ready to accept connections")
        docker("kill", node.name)
        docker("start", node.name)
        node.await_health()
        assert over_tcp(node, EXTENSIONS) == "geoshard_node plpgsql postgis"
