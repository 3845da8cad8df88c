"""One module a section. Its docstring is the heading, and `run(testbed)` prints the rest."""

from bench.sections import (
    balance,
    bounds,
    choice,
    joins,
    load,
    rtree_build,
    rtree_join,
    scale_out,
    spatialbench,
    tile,
    window,
)

SECTIONS = {
    "joins": joins,
    "spatialbench": spatialbench,
    "choice": choice,
    "bounds": bounds,
    "window": window,
    "tile": tile,
    "scale-out": scale_out,
    "load": load,
    "balance": balance,
    "rtree-build": rtree_build,
    "rtree-join": rtree_join,
}
