"""Docker's command, and the containers and images that a test makes with it."""

import contextlib
import json
import os
import secrets
import subprocess

from tools.cluster import wait_until
from tools.cluster.system import REPOSITORY

# What a shell, psql or a connection string might take for syntax.
PASSWORD = """it's a "pass" \\ $word `é` :x #&"""


def run(*command, check=True, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert not (check and done.returncode), (
        f"{command}\n{done.stdout[-5000:]}\n{done.stderr[-5000:]}"
    )
    return done


def docker(*arguments, **options):
    return run("docker", *arguments, **options).stdout.strip()


def unique_name():
    return f"geoshard-test-{secrets.token_hex(4)}"


def build(base_image, tag, *options):
    options = ("--force-rm", "--build-arg", f"BASE_IMAGE={base_image}", "--tag", tag, *options)
    inherited = f"--build-arg=DEB_BUILD_OPTIONS={os.environ.get('DEB_BUILD_OPTIONS', '')}"
    docker("build", *options, inherited, "--file", "docker/Dockerfile", ".", cwd=REPOSITORY)
    return tag


class Container:
    def __init__(self, name):
        self.name = name

    def inspect(self):
        return json.loads(docker("inspect", self.name))[0]

    def log(self):
        done = run("docker", "logs", self.name)
        return done.stdout + done.stderr

    def execute(self, *command, user=None, **options):
        as_user = ["--user", user] if user else []
        return docker("exec", "--interactive", *as_user, self.name, *command, **options)

    def await_health(self):
        def is_healthy():
            state = self.inspect()["State"]
            assert state["Running"], self.log()
            return state["Health"]["Status"] == "healthy"

        wait_until(is_healthy, f"{self.name} to be healthy", timeout=300)

    def await_log(self, text):
        wait_until(lambda: text in self.log(), f"{self.name} to say {text}", timeout=300)

    def stop(self):
        """Return the exit status."""
        docker("stop", "--timeout=120", self.name)
        return self.inspect()["State"]["ExitCode"]


@contextlib.contextmanager
def running(*arguments):
    """Takes the arguments of `docker run`."""
    name = unique_name()
    try:
        docker("run", "--detach", "--name", name, *arguments)
        yield Container(name)
    finally:
        docker("rm", "--force", "--volumes", name, check=False)
