"""Images, and plain PostGIS on this machine to compare their answers with."""

import os
import signal

import pytest

pytest.register_assert_rewrite("containers", "harness", "main_job")

from containers import build, docker, run, unique_name  # noqa: E402

from tools.cluster import Cluster  # noqa: E402
from tools.cluster.system import REPOSITORY  # noqa: E402


def pytest_configure():
    # Plain PostGIS needs no build of ours.
    os.environ["GEOSHARD_INSTALLED"] = "1"
    # A terminated run must still remove its containers.
    signal.signal(signal.SIGTERM, signal.default_int_handler)


@pytest.fixture(scope="session")
def base_image():
    docker("info")
    named = os.environ.get("GEOSHARD_BASE_IMAGE")
    return named or run(REPOSITORY / "docker/base-image").stdout.strip()


@pytest.fixture(scope="session")
def toolchain_image(base_image):
    """It has nothing of geoshard, and stays for the next run."""
    return build(base_image, "geoshard-test:toolchain", "--target", "toolchain")


@pytest.fixture(scope="session")
def image(base_image, toolchain_image):
    name = unique_name()
    try:
        # A stage without a name could not be removed.
        for stage in ("source", "packages"):
            build(base_image, f"{name}:{stage}", "--target", stage)
        yield build(base_image, f"{name}:latest")
    finally:
        docker("rmi", *(f"{name}:{tag}" for tag in ("latest", "packages", "source")), check=False)


@pytest.fixture(scope="session")
def oracle_server():
    with Cluster.empty() as servers:
        yield servers.start_postgis()
