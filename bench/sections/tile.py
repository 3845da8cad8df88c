"""A vector tile of shores around the mouth of the Elbe"""

from collections import Counter
from collections.abc import Iterator

from bench import report
from bench.testbed import Testbed
from bench.timing import Runs, connect, warm_runs

_TILES = ((4, 8, 5), (7, 67, 41), (10, 536, 329))
_QUERY = """
SELECT ST_AsMVT(tile, 'shores', 4096, 'geom', 'id') FROM (
  SELECT id, ST_AsMVTGeom(ST_Transform(geom, 3857), ST_TileEnvelope({0}, {1}, {2})) AS geom
  FROM shores WHERE geom && ST_Transform(ST_TileEnvelope({0}, {1}, {2}), 4326)) tile"""

# Field numbers in the Mapbox Vector Tile specification.
_LAYER, _FEATURE = 3, 2


def run(testbed: Testbed) -> None:
    rows = []
    proxy_server = testbed.proxy_with(["shores"])
    with connect(testbed.postgis) as postgis, connect(proxy_server) as proxy:
        for tile in _TILES:
            name = "/".join(map(str, tile))
            plain, ours = (
                warm_runs(connection, _QUERY.format(*tile), testbed.options.runs)
                for connection in (postgis, proxy)
            )
            features = _features(plain)
            if _features(ours) != features:
                testbed.fault(f"the features of tile {name} differ")
            times = map(report.duration, (plain.seconds, ours.seconds))
            ratio = plain.seconds / ours.seconds
            rows.append([name, str(features.total()), *times, f"{ratio:.2f}x"])
    report.table(["Tile", "Features", "PostGIS", "Proxy", "Speed-up"], rows)


def _features(runs: Runs) -> Counter[bytes]:
    """The features in a tile. Their order depends on the plan, so whole tiles do not compare."""
    ((tile,),) = runs.timings[0].rows
    return Counter(item for layer in _fields(tile, _LAYER) for item in _fields(layer, _FEATURE))


def _fields(message: bytes, number: int) -> Iterator[bytes]:
    """One field's values, from a protocol buffer that holds only integers and byte strings."""
    position = 0

    def varint() -> int:
        nonlocal position
        start = position
        while message[position] & 0x80:
            position += 1
        position += 1
        return sum((byte & 0x7F) << 7 * i for i, byte in enumerate(message[start:position]))

    while position < len(message):
        key, value = varint(), varint()
        if key & 7 == 2:
            position += value
            if key >> 3 == number:
                yield message[position - value : position]
