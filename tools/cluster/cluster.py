"""A proxy, its nodes and any other servers, in one private directory."""

import json
import os
import secrets
import shutil
from pathlib import Path

from tools.cluster import installation, system
from tools.cluster.server import Server, Settings
from tools.cluster.system import REPOSITORY, ClusterError

_DEFAULTS: Settings = {
    "fsync": "off",
    "shared_buffers": "32MB",
    "timezone": "UTC",
    "default_text_search_config": "pg_catalog.english",
}
_EXTENSIONS = {"proxy": "geoshard", "node": "geoshard_node", "standalone": "geoshard_node"}


def default_build() -> Path | None:
    """The build that the environment names, or None for the installed extensions."""
    if os.environ.get("GEOSHARD_INSTALLED"):
        return None
    return REPOSITORY / os.environ.get("GEOSHARD_BUILD", "build")


def default_command() -> Path:
    """The geoshard command of that build, or the installed one."""
    build = default_build()
    return build / "cli" / "geoshard" if build else Path(shutil.which("geoshard") or "geoshard")


class Cluster:
    """Use it in a `with` block, or end it with `destroy`."""

    def __init__(self, directory: Path) -> None:
        """Take over the cluster in `directory`."""
        self.directory = directory
        self._state_path = directory / "cluster.json"
        if not self._state_path.exists() or directory.stat().st_uid != os.geteuid():
            raise ClusterError(f"{directory} holds no cluster of this user")
        self._state = json.loads(self._state_path.read_text())
        self.binaries = Path(self._state["binaries"])
        self.servers = {name: self._server(name) for name in self._state["roles"]}

    @classmethod
    def empty(cls) -> "Cluster":
        """A cluster with no servers yet, and a copy of the build as it is now."""
        directory = system.make_private_directory()
        try:
            build = default_build()
            if build:
                binaries = installation.relocate(build, directory / "postgresql")
            else:
                binaries = installation.pg_config("bindir")
            state = {"binaries": str(binaries), "password": secrets.token_hex(12), "roles": {}}
            (directory / "cluster.json").touch(0o600)
            (directory / "cluster.json").write_text(json.dumps(state))
        except BaseException:
            shutil.rmtree(directory)
            raise
        return cls(directory)

    @classmethod
    def start(
        cls, nodes: int = 2, settings: Settings | None = None, register: bool = True
    ) -> "Cluster":
        """Start a proxy and the nodes n1, n2, ..., all with `settings`."""
        cluster = cls.empty()
        try:
            cluster.start_proxy(settings)
            for _ in range(nodes):
                node = cluster.start_node(settings)
                if register:
                    cluster.register(node)
        except BaseException:
            cluster.destroy()
            raise
        return cluster

    def __enter__(self) -> "Cluster":
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()

    @property
    def proxy(self) -> Server:
        return self.servers["proxy"]

    @property
    def nodes(self) -> list[Server]:
        return [self.servers[name] for name, role in self._state["roles"].items() if role == "node"]

    def start_proxy(self, settings: Settings | None = None, data: Path | None = None) -> Server:
        """Start the proxy. Here and below, `data` is a saved data directory to start from."""
        return self._start("proxy", "proxy", settings, data)

    def start_node(self, settings: Settings | None = None) -> Server:
        """Start one more node, which the proxy does not know of until `register`."""
        return self._start(f"n{len(self.nodes) + 1}", "node", settings, None)

    def start_standalone(
        self, settings: Settings | None = None, data: Path | None = None
    ) -> Server:
        """Start a server outside the cluster that has geoshard_node, for the operator alone."""
        return self._start("standalone", "standalone", settings, data)

    def start_postgis(self, settings: Settings | None = None, data: Path | None = None) -> Server:
        """Start a plain PostGIS server, which loads nothing of ours."""
        return self._start("postgis", "postgis", settings, data)

    def start_replica(self, primary: Server, backup: Path) -> Server:
        """Start a streaming replica from what `pg_basebackup -R` has made of `primary`."""
        name = f"{primary.name}_replica"
        self._state["roles"][name] = "replica"
        self._state_path.write_text(json.dumps(self._state))
        server = self.servers[name] = self._server(name)
        own = ("cluster_name", "unix_socket_directories", "port")
        server.create(backup, {k: v for k, v in primary.settings.items() if k not in own})
        return server

    def register(self, node: Server) -> None:
        # In the script rather than a variable, which would show the password in the process list.
        conninfo = f"$conninfo${node.conninfo()}$conninfo$"
        self.proxy.psql(f"SELECT geoshard.add_node(:'name', {conninfo})", name=node.name)

    def destroy(self) -> None:
        """Stop every server and delete all data."""
        for server in self.servers.values():
            server.stop("immediate")
        self.servers = {}
        shutil.rmtree(self.directory, ignore_errors=True)

    def _server(self, name: str) -> Server:
        return Server(self.directory / name, self.binaries, self._state["password"])

    def _start(self, name: str, role: str, settings: Settings | None, data: Path | None) -> Server:
        data = data or installation.template(for_node=role == "node")
        self._state["roles"][name] = role
        self._state_path.write_text(json.dumps(self._state))
        server = self.servers[name] = self._server(name)
        needed: Settings = {}
        if extension := _EXTENSIONS.get(role):
            needed = {"shared_preload_libraries": extension, "max_prepared_transactions": 100}
        server.create(data, {**_DEFAULTS, **needed, **(settings or {})})
        if extension:
            server.psql(f"CREATE EXTENSION {extension} CASCADE")
        return server
