"""The last commit, installed from source in a container, works when the sources are gone."""

import pytest
from containers import docker, run, running
from main_job import check_main_job

from tools.cluster.system import REPOSITORY


@pytest.fixture(scope="module")
def builder(toolchain_image, tmp_path_factory):
    """Both tests compile in one place, so that ccache serves the second."""
    origin = tmp_path_factory.mktemp("origin")
    run("git", "clone", "--bare", "--no-local", REPOSITORY, origin)
    with running("--init", toolchain_image, "sleep", "infinity") as container:
        docker("cp", origin, f"{container.name}:/origin.git")
        shell(
            container,
            "apt-get update && apt-get install --yes --no-install-recommends"
            " ccache git pgxnclient unzip",
        )
        yield container


@pytest.fixture
def checkout(builder):
    """A container with a clone in /checkout, and nothing of it installed."""
    shell(
        builder,
        """
        rm -rf /checkout /usr/local/bin/geoshard "$(pg_config --pkglibdir)"/geoshard* \
            "$(pg_config --sharedir)"/extension/geoshard*
        git clone file:///origin.git /checkout
        make -C /checkout deps-build""",
    )
    return builder


def shell(container, script):
    container.execute("env", "CMAKE_FLAGS=-DGEOSHARD_UNITY=ON", "bash", "-ec", script)


def test_from_a_clone(checkout, oracle_server):
    shell(checkout, "make -C /checkout; make -C /checkout install; rm -r /checkout")
    check_main_job(checkout, oracle_server)


def test_from_the_pgxn_archive(checkout, oracle_server):
    shell(
        checkout,
        """
        make -C /checkout dist
        unzip -q /checkout/dist/geoshard-*.zip -d /unpacked
        rm -r /checkout
        mv /unpacked/geoshard-* /checkout
        pgxn install /checkout/
        rm -r /checkout""",
    )
    check_main_job(checkout, oracle_server)
