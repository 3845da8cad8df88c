"""One module a section. Its docstring is the heading, and `run(testbed)` prints the rest."""

from bench.sections import joins, tile, window

SECTIONS = {"joins": joins, "window": window, "tile": tile}
