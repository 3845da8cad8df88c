"""Seeded random geometry, as EWKT, made to hit the cases where engines disagree.

Most vertices lie on a grid, so shapes share vertices and edges and points fall on boundaries.
Everything is valid by construction, except what `invalid` returns.
"""

import math
import random

SIMPLE = ("POINT", "LINESTRING", "POLYGON")
MULTI = ("MULTIPOINT", "MULTILINESTRING", "MULTIPOLYGON")
CURVED = ("CIRCULARSTRING", "COMPOUNDCURVE", "CURVEPOLYGON", "MULTICURVE", "MULTISURFACE")
SURFACES = ("TRIANGLE", "TIN", "POLYHEDRALSURFACE")
LINEAR = SIMPLE + MULTI
# What the geography type accepts.
GEOGRAPHY = (*LINEAR, "GEOMETRYCOLLECTION")
# PostGIS's predicates raise errors for some of these, polyhedral surfaces above all.
ALL = GEOGRAPHY + CURVED + SURFACES

_INVALID = (
    "POLYGON((0 0,4 4,4 0,0 4,0 0))",
    "POLYGON((0 0,4 0,4 4,0 4,0 0),(5 5,6 5,6 6,5 5))",
    "POLYGON((0 0,4 0,8 0,0 0))",
    "POLYGON((0 0,4 0,4 4,4 8,4 4,0 4,0 0))",
    "MULTIPOLYGON(((0 0,4 0,4 4,0 4,0 0)),((2 2,6 2,6 6,2 6,2 2)))",
    "LINESTRING(2 2,2 2)",
    "LINESTRING(0 0,NaN 1,3 3)",
    "POINT(NaN 1)",
)


def _group(parts):
    return f"({','.join(parts)})"


class Geometries:
    """A source of geometries within a square of `grid` cells a side, each `step` wide.

    `size` is the largest side of a shape, in cells. `nulls`, `empties` and `off_grid` are
    shares. One of `srids` and of `dimensions` ("", "Z", "M", "ZM") is drawn for each geometry.
    With `globe`, coordinates are degrees, and shapes gather at the antimeridian, the poles and
    the origin.
    """

    def __init__(
        self,
        seed,
        kinds=LINEAR,
        *,
        srids=(4326,),
        dimensions=("",),
        nulls=0.03,
        empties=0.03,
        off_grid=0.25,
        grid=24,
        size=6,
        step=1.0,
        origin=(0.0, 0.0),
        globe=False,
    ):
        self.random = random.Random(seed)
        self.kinds, self.srids, self.dimensions = kinds, srids, dimensions
        self.nulls, self.empties, self.off_grid = nulls, empties, off_grid
        self.grid, self.size, self.step, self.origin, self.globe = grid, size, step, origin, globe
        self._dimension = ""
        self._offset = (0.0, 0.0)
        self._edges = []

    def rows(self, count):
        """(id, geometry) tuples for Database.copy."""
        return [(number, self.geometry()) for number in range(1, count + 1)]

    def geometry(self, kind=None):
        """One geometry, or None for NULL."""
        if self.random.random() < self.nulls:
            return None
        kind = kind or self.random.choice(self.kinds)
        self._dimension = self.random.choice(self.dimensions)
        self._offset = self._place()
        x, y = (self.random.randint(0, self.grid - self.size) for _ in "xy")
        return f"SRID={self.random.choice(self.srids)};{self._tagged(kind, x, y)}"

    def invalid(self):
        """A geometry that must be stored faithfully, but has no single right answer."""
        return f"SRID={self.random.choice(self.srids)};{self.random.choice(_INVALID)}"

    def _place(self):
        if not self.globe:
            return self.origin
        side = self.grid * self.step
        longitude = self.random.choice((-side / 2, 180 - side / 2, self.random.randint(-180, 150)))
        return longitude, self.random.choice((-side / 2, 90 - side, -90))

    def _vertex(self, x, y):
        coordinates = [self._offset[0] + x * self.step, self._offset[1] + y * self.step]
        if self.globe and coordinates[0] > 180:
            # Geography takes the short way round. As geometry, such a shape may be invalid.
            coordinates[0] -= 360
        # A function of the position, so that rings close in every dimension.
        coordinates += [x + y, x - y][: len(self._dimension)]
        return " ".join(repr(float(value)) for value in coordinates)

    def _path(self, points):
        self._edges = [*self._edges[-100:], (points[0], points[-1 if len(points) < 2 else 1])]
        return _group(self._vertex(x, y) for x, y in points)

    def _tagged(self, kind, x, y):
        empty = self.random.random() < self.empties
        body = "EMPTY" if empty else getattr(self, f"_{kind.lower()}")(x, y, self.size)
        return f"{self._tag(kind)} {body}"

    def _tag(self, kind):
        return f"{kind} {self._dimension}".rstrip()

    def _is_off_grid(self):
        return self.random.random() < self.off_grid

    def _quadrants(self, x, y, size):
        """Up to four squares that do not touch."""
        side = (size - 1) / 2 if size < 3 else (size - 1) // 2
        side = side or size / 4
        corners = [(x + i * (size - side), y + j * (size - side)) for i in (0, 1) for j in (0, 1)]
        return [(*c, side) for c in self.random.sample(corners, self.random.randint(1, 4))]

    def _length(self, size):
        return self.random.randint(1, int(size)) if size >= 1 else size

    def _point(self, x, y, size):
        if self._edges and self.random.random() < 0.3:
            # On an earlier edge: exactly, or as nearly as rounding allows.
            (ax, ay), (bx, by) = self.random.choice(self._edges)
            t = self.random.choice((0, 0.25, 0.5, self.random.random()))
            return f"({self._vertex(ax + t * (bx - ax), ay + t * (by - ay))})"
        return f"({self._vertex(*self._position(x, y, size, self._is_off_grid()))})"

    def _position(self, x, y, size, off_grid):
        if off_grid or size < 1:
            return x + self.random.uniform(0, size), y + self.random.uniform(0, size)
        return x + self.random.randint(0, int(size)), y + self.random.randint(0, int(size))

    def _linestring(self, x, y, size):
        off_grid = self._is_off_grid()
        count = self.random.choice((2, 2, 3, 4, 6, 20))
        points = [self._position(x, y, size, off_grid)]
        while len(points) < count or len(set(points)) < 2:
            points.append(self._position(x, y, size, off_grid))
        if count > 2 and self.random.random() < 0.1:
            points.append(points[0])
        return self._path(points)

    def _ring(self, points):
        start = self.random.randrange(len(points))
        points = (points[start:] + points[:start])[:: self.random.choice((1, -1))]
        return self._path([*points, points[0]])

    def _box(self, x, y, width, height):
        return self._ring([(x, y), (x + width, y), (x + width, y + height), (x, y + height)])

    def _star(self, x, y, radius):
        """A ring around (x, y), between half of `radius` and all of it away."""
        count = self.random.choice((6, 9, 17, 70))
        angles = [(i + self.random.uniform(0, 0.5)) * math.tau / count for i in range(count)]
        spokes = [(angle, radius * self.random.uniform(0.5, 1)) for angle in angles]
        return self._ring([(x + r * math.cos(a), y + r * math.sin(a)) for a, r in spokes])

    def _polygon(self, x, y, size):
        w, h = self._length(size), self._length(size)
        holed = self.random.random() < 0.3
        if self._is_off_grid():
            centre = x + w / 2, y + w / 2
            hole = [self._star(*centre, w / 8)] if holed else []
            return _group([self._star(*centre, w / 2), *hole])
        if holed:
            a, b = (1, 1) if min(w, h) > 2 else (w / 4, h / 4)
            inside = self._box(x + a, y + b, w - 2 * a, h - 2 * b)
            touching = self._ring([(x, y + h / 2), (x + w - a, y + b), (x + w - a, y + h - b)])
            return _group([self._box(x, y, w, h), self.random.choice((inside, inside, touching))])
        outline = self.random.choice(
            (
                [(0, 0), (1, 0), (1, 1), (0, 1)],
                [(0, 0), (0.5, 0), (1, 0), (1, 1), (1, 1), (0, 1)],
                [(0, 0), (1, 0), (0, 1)],
                [(1, 0), (1, 1), (0, 1)],
                [(0.5, 0), (1, 0.5), (0.5, 1), (0, 0.5)],
                [(0, 0), (1, 0), (1, 0.5), (0.5, 0.5), (0.5, 1), (0, 1)],
            )
        )
        return _group([self._ring([(x + i * w, y + j * h) for i, j in outline])])

    def _members(self, make, x, y, size):
        return _group(make(*square) for square in self._quadrants(x, y, size))

    def _multipoint(self, x, y, size):
        return self._members(self._point, x, y, size)

    def _multilinestring(self, x, y, size):
        return _group(self._linestring(x, y, size) for _ in range(self.random.randint(1, 3)))

    def _multipolygon(self, x, y, size):
        return self._members(self._polygon, x, y, size)

    def _geometrycollection(self, x, y, size):
        def member(*square):
            kind = self.random.choice((*SIMPLE, "MULTIPOINT", "MULTILINESTRING"))
            empty = self.random.random() < self.empties
            body = "EMPTY" if empty else getattr(self, f"_{kind.lower()}")(*square)
            return f"{self._tag(kind)} {body}"

        return self._members(member, x, y, size)

    def _circularstring(self, x, y, size):
        w = self._length(size)
        return self._path([(x, y), (x + w / 2, y + w / 2), (x + w, y)])

    def _compoundcurve(self, x, y, size):
        w = self._length(size)
        arc = self._path([(x, y), (x + w / 2, y + w / 2), (x + w, y)])
        line = self._path([(x + w, y), (x + w, y + w)])
        return _group([f"{self._tag('CIRCULARSTRING')} {arc}", line])

    def _curvepolygon(self, x, y, size):
        r = self._length(size) / 2
        circle = [(x, y + r), (x + r, y + 2 * r), (x + 2 * r, y + r), (x + r, y), (x, y + r)]
        return f"({self._tag('CIRCULARSTRING')} {self._path(circle)})"

    def _multicurve(self, x, y, size):
        arc = f"{self._tag('CIRCULARSTRING')} {self._circularstring(x, y, size)}"
        return _group([arc, self._linestring(x, y, size)])

    def _multisurface(self, x, y, size):
        def member(*square):
            if self.random.random() < 0.5:
                return self._polygon(*square)
            return f"{self._tag('CURVEPOLYGON')} {self._curvepolygon(*square)}"

        return self._members(member, x, y, size)

    def _triangle(self, x, y, size):
        w, h = self._length(size), self._length(size)
        return _group([self._ring([(x, y), (x + w, y), (x, y + h)])])

    def _tin(self, x, y, size):
        w = self._length(size)
        halves = [(x, y), (x + w, y), (x, y + w)], [(x + w, y), (x + w, y + w), (x, y + w)]
        return _group(_group([self._path([*half, half[0]])]) for half in halves)

    def _polyhedralsurface(self, x, y, size):
        return self._tin(x, y, size)
