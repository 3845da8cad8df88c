"""COPY of pings into an empty table with a primary key and a spatial index"""

import tempfile
import time
from pathlib import Path

from bench import report
from bench.testbed import Testbed
from bench.timing import Connection, Row, connect

_TABLE = """
CREATE TABLE loaded (id bigint PRIMARY KEY, speed real, geom geometry(Point, 4326));
CREATE INDEX ON loaded USING gist (geom)"""
_DIGEST = """
SELECT count(*), sum(hashtext(loaded::text)),
       (SELECT count(*) FROM loaded WHERE geom && ST_MakeEnvelope(8, 53, 10, 55, 4326))
FROM loaded"""
_CHUNK_BYTES = 1 << 16


def run(testbed: Testbed) -> None:
    with (
        connect(testbed.postgis) as postgis,
        connect(testbed.proxy_with([])) as proxy,
        tempfile.TemporaryDirectory() as directory,
    ):
        data = Path(directory, "pings")
        export = f"COPY pings TO STDOUT \\g '{data}'"
        testbed.postgis.psql(export)
        runs = [
            (_load(postgis, data, distribute=False), _load(proxy, data, distribute=True))
            for _ in range(testbed.options.runs)
        ]
    if any(expected != actual for (_, expected), (_, actual) in runs):
        testbed.fault("the rows that were loaded through the proxy differ")
        return
    plain, ours = (min(seconds for seconds, _ in engine) for engine in zip(*runs, strict=True))
    rows = runs[0][0][1][0]
    times = map(report.duration, (plain, ours))
    report.table(
        ["Rows", "PostGIS", "Proxy", "Speed-up", "Target"],
        [[f"{rows:,}", *times, f"{plain / ours:.2f}x", report.verdict(ours <= plain)]],
    )


def _load(connection: Connection, data: Path, distribute: bool) -> tuple[float, Row]:
    """The seconds that it takes, commit included, and a digest of the rows."""
    connection.execute(_TABLE)
    if distribute:
        connection.execute("SELECT geoshard.distribute('loaded')")
    start = time.perf_counter()
    with data.open("rb") as source, connection.cursor().copy("COPY loaded FROM STDIN") as copy:
        while chunk := source.read(_CHUNK_BYTES):
            copy.write(chunk)
    seconds = time.perf_counter() - start
    (digest,) = connection.execute(_DIGEST).fetchall()
    connection.execute("DROP TABLE loaded")
    return seconds, digest
