"""Private PostgreSQL servers that run a build of geoshard without installing it."""

from tools.cluster.cluster import Cluster
from tools.cluster.server import Server, Settings
from tools.cluster.system import CACHE, REPOSITORY, ClusterError, wait_until

__all__ = ["CACHE", "REPOSITORY", "Cluster", "ClusterError", "Server", "Settings", "wait_until"]
