"""A private PostgreSQL tree with our build in it, and the data directory that servers copy."""

import hashlib
import os
import shutil
import tempfile
from pathlib import Path

from tools.cluster import system
from tools.cluster.system import CACHE, ClusterError

SUPERUSER = "postgres"
DATABASE = "postgres"

_INITDB_OPTIONS = (
    f"--username={SUPERUSER}",
    "--encoding=UTF8",
    "--locale=C.UTF-8",
    "--auth-local=trust",
    "--auth-host=scram-sha-256",
    "--no-sync",
)


def pg_config(item: str) -> Path:
    return Path(system.run([os.environ.get("PG_CONFIG", "pg_config"), f"--{item}"]).strip())


def mirror(root: Path, without: tuple[str, ...] = ("geoshard",)) -> Path:
    """Mirror PostgreSQL under `root`, less the files that begin so. Return the new bin directory.

    The server looks for libraries and extensions relative to its own executable, after resolving
    links. So that one file is copied, and everything else is a link.
    """

    def mirrored(path: Path) -> Path:
        return root / path.relative_to("/")

    binaries, share = pg_config("bindir"), pg_config("sharedir")
    directories = (binaries, pg_config("pkglibdir"), share, share / "extension")
    for directory in directories:
        system.make_directory(mirrored(directory))
    shutil.copy(binaries / "postgres", mirrored(binaries))
    for directory in directories:
        for entry in directory.iterdir():
            if not entry.name.startswith(without) and not mirrored(entry).exists():
                mirrored(entry).symlink_to(entry)
    return mirrored(binaries)


def relocate(build: Path, root: Path) -> Path:
    """Install `build` in a mirror of PostgreSQL under `root`, and return the new bin directory."""
    if not (build / "cmake_install.cmake").exists():
        raise ClusterError(f"there is no build in {build}: run make first")
    binaries = mirror(root)
    environment = system.clean_environment() | {"DESTDIR": str(root)}
    command: list[str | Path] = ["cmake", "--install", build, "--component", "extensions"]
    system.run(command, env=environment, umask=0o022)
    return binaries


def cache_path(kind: str, recipe: object = None) -> Path:
    """Where to keep a data directory made by `recipe` with these versions of the servers."""
    control = pg_config("sharedir") / "extension" / "postgis.control"
    if not control.exists():
        raise ClusterError("PostGIS is not installed: run make deps")
    key = (str(pg_config("version")), control.read_text(), _INITDB_OPTIONS, os.geteuid(), recipe)
    return CACHE / f"{kind}-{hashlib.sha256(repr(key).encode()).hexdigest()[:12]}"


def save(data: Path, destination: Path) -> None:
    """Copy the data directory of a stopped server into the cache, all at once or not at all."""
    CACHE.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=CACHE) as staging:
        staged = Path(shutil.copytree(data, Path(staging) / "data", symlinks=True))
        try:
            staged.rename(destination)
        except OSError:
            if not destination.exists():  # Otherwise a concurrent run was quicker.
                raise


def template(for_node: bool) -> Path:
    """A stopped data directory with PostGIS in it.

    As in a real cluster, PostGIS's types and functions have other OIDs on a node than on the proxy.
    """
    first_oid = 30000 if for_node else 20000
    cached = cache_path("template", first_oid)
    if not cached.exists():
        _make_template(cached, first_oid)
    return cached


def _make_template(destination: Path, first_oid: int) -> None:
    binaries = pg_config("bindir")
    scratch = system.make_private_directory()
    try:
        data = scratch / "data"
        data.mkdir()
        system.give_to_server(data)
        as_server = {"cwd": data, **system.server_account()}
        system.run([binaries / "initdb", *_INITDB_OPTIONS, data], **as_server)
        # Single-user mode would otherwise hand out the OIDs that mark objects as built in.
        system.run([binaries / "pg_resetwal", f"--next-oid={first_oid}", data], **as_server)
        output = system.run(
            [binaries / "postgres", "--single", "-F", "-D", data, DATABASE],
            input="CREATE EXTENSION postgis\nSELECT postgis_lib_version()\n",
            **as_server,
        )
        if "postgis_lib_version" not in output:  # This mode exits with 0 after an error.
            raise ClusterError("CREATE EXTENSION postgis failed in a new database")
        save(data, destination)
    finally:
        shutil.rmtree(scratch)
