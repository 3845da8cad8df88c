"""What the integration tests share. CONTRIBUTING.md describes it."""

from harness.compare import Pair, assert_same_rows
from harness.database import Database, Plan
from harness.geometry import Geometries
from tools.cluster import wait_until

__all__ = ["Database", "Geometries", "Pair", "Plan", "assert_same_rows", "wait_until"]
