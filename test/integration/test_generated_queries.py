"""Seeded queries over join kinds, predicates, filters, aggregates and layouts."""

import os
import random
from dataclasses import dataclass

import pytest

from harness import Geometries
from harness.compare import assert_same_rows
from harness.geometry import GEOGRAPHY, LINEAR, SIMPLE
from harness.remote import forced, only_remote, placements, steps, uses_rtree

# Raise it for a longer search.
SEEDS = range(int(os.environ.get("GEOSHARD_QUERY_SEEDS", "6")))
QUERIES_PER_SEED = 45

DISTRIBUTE = "SELECT geoshard.distribute('{}', geom_column => 'geom', %s)"
# Rows, and how they are laid out.
PLANE = {
    "hilbert": (150, DISTRIBUTE % "fragments => 9"),
    "scanline": (120, DISTRIBUTE % "fragments => 4, method => 'scanline'"),
    "single": (40, DISTRIBUTE % "fragments => 1"),
    "sparse": (5, DISTRIBUTE % "colocate_with => 'hilbert'"),
    "vacant": (0, DISTRIBUTE % "fragments => 3"),
    "twins": (60, DISTRIBUTE % "fragments => 5, weight => 'rows'"),
    "copied": (50, "SELECT geoshard.replicate('{}')"),
    "local": (12, None),
}
CLONED = {
    "cloned": (150, DISTRIBUTE % "fragments => 9, boundary => 'clone'"),
    "beside": (100, DISTRIBUTE % "colocate_with => 'cloned'"),
    "few_beside": (9, DISTRIBUTE % "colocate_with => 'cloned'"),
    "strips": (100, DISTRIBUTE % "fragments => 7, method => 'scanline', boundary => 'clone'"),
}
GLOBE = {
    "cast_a": (90, DISTRIBUTE % "fragments => 6"),
    "cast_b": (70, DISTRIBUTE % "fragments => 7"),
    "native": (80, DISTRIBUTE % "fragments => 6"),
    "cast_cloned": (70, DISTRIBUTE % "fragments => 6, boundary => 'clone'"),
}
TOPOLOGY = [
    "Intersects",
    "Contains",
    "Within",
    "Covers",
    "CoveredBy",
    "Touches",
    "Crosses",
    "Overlaps",
    "Equals",
]


@pytest.fixture(scope="module")
def pair(module_proxy_pair):
    pair = module_proxy_pair
    for seed, (name, (count, layout)) in enumerate({**PLANE, **GLOBE, **CLONED}.items()):
        if name in GLOBE:
            shapes = Geometries(seed, GEOGRAPHY[:2] + SIMPLE, globe=True, size=3, step=0.5)
        else:
            shapes = Geometries(seed, LINEAR, dimensions=("", "", "Z", "M"), grid=40, size=4)
        kind = "geography" if name == "native" else "geometry"
        pair.run(f"CREATE TABLE {name} (id int, kind int, name text, amount numeric, geom {kind})")
        rows = [
            (i, i % 5 if i % 11 else None, f"n{i % 3}", i * 1.25, shape)
            for i, shape in shapes.rows(count)
        ]
        # Wholly identical rows, which only their hidden identities tell apart.
        pair.copy(name, rows[:20] * 3 if name == "twins" else rows)
        if name != "twins":
            pair.run(f"ALTER TABLE {name} ADD PRIMARY KEY (id)")
        pair.run(f"CREATE INDEX ON {name} USING gist (geom); ANALYZE {name}")
        # An index scan would miss that two empty geometries are equal.
        pair.oracle.run(f"DROP INDEX {name}_geom_idx")
        if layout:
            pair.subject.run(layout.format(name))
    return pair


def within_metres(a, b, metres):
    """With the box test that an index adds: without it PostGIS lets antipodal shapes meet."""
    a, b = f"{a}::geography", f"{b}::geography"
    return f"ST_DWithin({a}, {b}, {metres}) AND {a} && _ST_Expand({b}, {metres})"


@dataclass
class Query:
    sql: str
    oracle_sql: str
    tables: list
    steps: set
    ordered: bool = False


class Generator:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.pick = self.random.choice

    def window(self):
        x, y, side = self.random.randint(0, 36), self.random.randint(0, 36), self.pick([1, 8, 25])
        return f"ST_MakeEnvelope({x}, {y}, {x + side}, {y + side}, 4326)"

    def filter(self, alias, on_globe):
        choices = ["true", "true", f"{alias}.kind < 3", f"{alias}.name <> 'n1'"]
        choices += [f"{alias}.id IN (1, 2, 3, 5, 8, 13, 21)", f"{alias}.kind IS NULL"]
        if on_globe:
            place = self.pick(["180 0", "-179.5 3", "0 90", "10 -89", "0 0"])
            choices.append(within_metres(f"{alias}.geom", f"'POINT({place})'", 700123))
        else:
            choices += [f"{alias}.geom && {self.window()}"]
            choices += [f"ST_{self.pick(TOPOLOGY[:5])}({self.window()}, {alias}.geom)"]
            choices += [f"ST_DWithin({alias}.geom, {self.window()}, 3.3)"]
        return self.pick(choices)

    def predicate(self, a, b, on_globe):
        left, right = self.random.sample([f"{a}.geom", f"{b}.geom"], 2)
        if on_globe:
            return within_metres(left, right, self.pick([1234, 98765, 456789]))
        spatial = self.pick(
            [
                f"ST_{self.pick(TOPOLOGY)}({left}, {right})",
                f"ST_{self.pick(TOPOLOGY)}({left}, {right})",
                f"ST_Intersects({left}, {right})",
                f"ST_DWithin({left}, {right}, {self.pick([0.3, 2.5])})",
                f"ST_DWithin({left}, {right}, {a}.id % 3 + 0.1)",
                f"ST_Intersects(ST_Centroid({left}), {right})",
                f"{left} && {right}",
                f"{a}.id = {b}.id",
            ]
        )
        return spatial + self.pick(["", "", f" AND {a}.id < {b}.id", f" AND {b}.kind > 0"])

    def join(self, tables, on_globe):
        """The aliases that can be seen, FROM with WHERE, and a list of those for PostGIS."""
        aliases = "abc"[: len(tables)]
        items = [
            f"(SELECT *, 7 AS seven FROM {table} {alias} WHERE {self.filter(alias, on_globe)}) {alias}"
            for table, alias in zip(tables, aliases, strict=True)
        ]
        source, halves = items[0], None
        visible, conditions = ["a"], ["true"]
        for alias, item in zip(aliases[1:], items[1:], strict=True):
            on = self.predicate(self.pick(visible), alias, on_globe)
            kinds = ["INNER", "INNER", "LEFT", "RIGHT", "EXISTS", "NOT EXISTS"]
            kind = self.pick(kinds + ["FULL"] * (len(tables) == 2))
            if "EXISTS" in kind:
                conditions.append(f"{kind} (SELECT FROM {item} WHERE {on})")
                continue
            visible.append(alias)
            if kind == "FULL":  # PostgreSQL itself cannot run it on such a condition.
                halves = [f"{source} {side} JOIN {item} ON {on}" for side in ("LEFT", "RIGHT")]
            source = f"{source} {kind} JOIN {item} ON {on}"
        if len(visible) > 1 and self.random.random() < 0.2:
            conditions.append(f"coalesce({visible[-1]}.kind, 1) <> 2")
        where = f"WHERE {' AND '.join(conditions)}"
        ours = f"{source} {where}"
        if halves is None:
            return visible, ours, [ours]
        return visible, ours, [f"{halves[0]} {where}", f"{halves[1]} {where} AND a.seven IS NULL"]

    def query(self):
        on_globe = self.random.random() < 0.2
        names = list(GLOBE if on_globe else PLANE | CLONED)
        if not on_globe and self.random.random() < 0.3:
            names = list(CLONED)
        tables = [self.pick(names[:2] + names) for _ in range(self.pick([1, 2, 2, 2, 2, 3]))]
        visible, ours, theirs = self.join(tables, on_globe)
        first, last = visible[0], visible[-1]
        needed = [f"{v}.{c}" for v in visible for c in ("id", "kind", "name", "amount", "seven")]
        flat = ", ".join(f"{column} AS {column.replace('.', '_')}" for column in needed)
        ids = ", ".join(f"{alias}_id" for alias in visible)
        head, tail, wanted = self.pick(
            [
                (f"{ids}, {last}_seven", "", set()),
                (f"count(*), sum({last}_id), avg({first}_amount), max({last}_name)", "", {"agg"}),
                (f"{last}_kind, count({last}_id), min({first}_id)", "GROUP BY 1", {"agg"}),
                (f"{first}_name, avg({last}_id)", "GROUP BY 1 HAVING count(*) > 2", {"agg"}),
                (f"count(DISTINCT {last}_kind)", "", set()),
                (f"DISTINCT {first}_kind, {last}_name", "", set()),
                (ids, f"ORDER BY {ids.replace(',', ' DESC,')} LIMIT 7 OFFSET 2", {"order"}),
            ]
        )
        inner = f"SELECT {flat} FROM {ours}"
        expected = " UNION ALL ".join(f"SELECT {flat} FROM {part}" for part in theirs)
        return Query(
            f"SELECT {head} FROM ({inner}) j {tail}",
            f"SELECT {head} FROM ({expected}) j {tail}",
            tables,
            wanted,
            "order" in wanted,
        )


def assert_pushed_down(query, plan):
    remote = only_remote(plan)
    on_nodes = steps(remote)
    reconciles = "COALESCE(id" in remote["Remote SQL"]
    by_row = "EXISTS" in remote["Remote SQL"] or "cloned" in placements(remote).values()
    if "agg" in query.steps and not (reconciles and by_row):
        assert "partial aggregate" in on_nodes, plan
    if "order" in query.steps and not reconciles:
        assert "limit" in on_nodes, plan


@pytest.mark.parametrize("seed", SEEDS)
def test_answers_equal_those_of_postgis(pair, seed):
    generator = Generator(seed)
    answered = 0
    for _ in range(QUERIES_PER_SEED):
        query = generator.query()
        if "local" not in query.tables:
            assert_pushed_down(query, pair.subject.plan(query.sql))
        expected = pair.oracle.rows(query.oracle_sql)
        assert_same_rows(pair.subject.rows(query.sql), expected, query.ordered, context=query.sql)
        answered += len(expected) > 1
    assert answered > QUERIES_PER_SEED / 4


@pytest.mark.parametrize("seed", SEEDS[::3])
def test_the_rtree_join_answers_alike(pair, seed):
    generator = Generator(f"R-tree {seed}")
    joined = 0
    for number in range(QUERIES_PER_SEED):
        query = generator.query()
        with pair.subject.settings(forced(number % 7)):
            if not uses_rtree(pair.subject.plan(query.sql)):
                continue
            actual = pair.subject.rows(query.sql)
        expected = pair.oracle.rows(query.oracle_sql)
        assert_same_rows(actual, expected, query.ordered, context=query.sql)
        joined += 1
    assert joined > QUERIES_PER_SEED / 6
