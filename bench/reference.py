"""The reference queries, one file each in queries/."""

import re
from dataclasses import dataclass
from pathlib import Path

from bench import world


@dataclass(frozen=True)
class Query:
    name: str
    sql: str

    @property
    def tables(self) -> set[str]:
        return set(re.findall(r"\w+", re.sub("--.*", "", self.sql))) & set(world.TABLES)

    @property
    def index_to_hide(self) -> str | None:
        """The table whose GiST index misleads PostGIS's planner, if the file names one."""
        found = re.search(
            r"^-- PostGIS is fastest without the GiST index of: (\w+)", self.sql, re.M
        )
        return found[1] if found else None


QUERIES = {
    path.stem: Query(path.stem, path.read_text())
    for path in sorted((Path(__file__).parent / "queries").glob("*.sql"))
}
