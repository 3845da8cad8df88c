"""Run a private geoshard cluster on loopback, from the build in this checkout."""

import argparse
import sys

from tools.cluster import Cluster, ClusterError, named


def setting(text: str) -> tuple[str, str]:
    name, value = text.split("=", 1)
    return name, value


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python3 -m tools.cluster", description=__doc__)
    common = argparse.ArgumentParser(add_help=False)
    common.add_argument("--name", default="default", help="which cluster, if you run several")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, parents=[common], help=summary, description=summary)

    start = command("start", "start a new cluster, in place of any of the same name")
    start.add_argument("--nodes", type=int, default=2, help="how many nodes (default: 2)")
    start.add_argument("--postgis", action="store_true", help="add a plain PostGIS server")
    start.add_argument("--standalone", action="store_true", help="add a lone geoshard_node server")
    start.add_argument("--fsync", action="store_true", help="make commits durable")
    start.add_argument(
        "-c",
        dest="settings",
        metavar="NAME=VALUE",
        type=setting,
        action="append",
        default=[],
        help="a setting for every server",
    )
    command("stop", "stop the servers and delete their data")
    command("status", "say how to connect to each server")
    conninfo = command("conninfo", "print one server's connection string")
    conninfo.add_argument("server", nargs="?", default="proxy")
    return parser.parse_args()


def start_cluster(arguments: argparse.Namespace) -> None:
    named.stop(arguments.name)
    settings = {"fsync": "on" if arguments.fsync else "off", **dict(arguments.settings)}
    cluster = Cluster.start(arguments.nodes, settings)
    named.remember(arguments.name, cluster)
    if arguments.postgis:
        cluster.start_postgis(settings)
    if arguments.standalone:
        cluster.start_standalone(settings)


def main() -> None:
    arguments = parse_arguments()
    if arguments.command == "stop":
        print("Stopped." if named.stop(arguments.name) else "Nothing to stop.")
        return
    if arguments.command == "start":
        start_cluster(arguments)
    cluster = named.find(arguments.name)
    if cluster is None:
        raise ClusterError(f"no cluster named {arguments.name} has been started")
    if arguments.command != "conninfo":
        print(f"Data and logs are in {cluster.directory}\n{named.describe(cluster)}")
    elif arguments.server in cluster.servers:
        print(cluster.servers[arguments.server].conninfo())
    else:
        raise ClusterError(f"the servers are {', '.join(cluster.servers)}")


if __name__ == "__main__":
    try:
        main()
    except ClusterError as error:
        sys.exit(f"error: {error}")
