"""What the integration tests share. CONTRIBUTING.md describes it."""

from harness.compare import Pair, assert_same_rows
from harness.database import Database, Plan
from harness.geometry import Geometries
from harness.relay import Relay
from tools.cluster import wait_until

__all__ = ["Database", "Geometries", "Pair", "Plan", "Relay", "assert_same_rows", "wait_until"]
