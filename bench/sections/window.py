"""Latency of a small window on pings, by pgbench"""

import re
import tempfile
from collections import Counter
from pathlib import Path

from bench import report
from bench.testbed import Testbed
from bench.timing import Row, connect
from tools.cluster import Server, system
from tools.cluster.installation import DATABASE, SUPERUSER

_QUERY = """
SELECT id, speed, geom FROM pings
WHERE geom && ST_Expand(ST_Point({x}::float8 / 1000, {y}::float8 / 1000, 4326), 0.025)"""
# In thousandths of a degree, since pgbench draws integers.
_CENTRES = """
SELECT (ST_X(geom) * 1000)::int, (ST_Y(geom) * 1000)::int FROM cities
ORDER BY hashint4(id) LIMIT 100"""

_ALLOWED_SECONDS = 0.0005
_ALLOWED_FACTOR = 1.2


def run(testbed: Testbed) -> None:
    servers = testbed.postgis, testbed.proxy_with(["pings"])
    with connect(servers[0]) as postgis, connect(servers[1]) as proxy:
        centres = postgis.execute(_CENTRES).fetchall()
        for x, y in centres:
            query = _QUERY.format(x=x, y=y)
            if Counter(proxy.execute(query)) != Counter(postgis.execute(query)):
                testbed.fault(f"the proxy's answer differs for {query}")
                return

    rows = []
    with tempfile.TemporaryDirectory() as directory:
        script = Path(directory, "window.sql")
        script.write_text(_script(centres))
        for server in servers:
            _latency(server, script, "simple", clients=2, seconds=1)  # To warm the caches.
        for protocol in ("simple", "prepared"):
            for clients in (1, 16):
                plain, ours = (
                    _latency(server, script, protocol, clients, testbed.options.seconds)
                    for server in servers
                )
                allowed = _ALLOWED_SECONDS + _ALLOWED_FACTOR * plain
                times = map(report.duration, (plain, ours, allowed))
                rows.append([protocol, str(clients), *times, report.verdict(ours <= allowed)])
    report.table(["Protocol", "Clients", "PostGIS", "Proxy", "0.5 ms + 1.2x", "Target"], rows)


def _script(centres: list[Row]) -> str:
    """A window near a random one of `centres`, as one statement that is prepared only once."""
    lines = [f"\\set city random(0, {len(centres) - 1})"]
    for axis, name in enumerate("xy"):
        cases = " ".join(f"when :city = {i} then {xy[axis]}" for i, xy in enumerate(centres))
        lines.append(f"\\set {name} random(-200, 200) + case {cases} end")
    return "\n".join([*lines, _QUERY.format(x="(:x)", y="(:y)")])


def _latency(server: Server, script: Path, protocol: str, clients: int, seconds: int) -> float:
    """The mean, in seconds."""
    output = system.run(
        [
            server.binaries / "pgbench",
            "--no-vacuum",
            "--random-seed=1",
            f"--protocol={protocol}",
            f"--client={clients}",
            f"--time={seconds}",
            f"--file={script}",
            "--host=127.0.0.1",
            f"--port={server.port}",
            f"--username={SUPERUSER}",
            DATABASE,
        ],
        env=system.clean_environment() | {"PGPASSWORD": server.password},
    )
    return float(re.findall(r"^latency average = ([\d.]+) ms", output, re.MULTILINE)[0]) / 1000
