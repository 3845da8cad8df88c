"""Seeded trees of joins and subqueries, with conditions that only the proxy can evaluate."""

import itertools
import os
import random

import pytest

from harness.remote import forced, remote_nodes, uses_rtree

# Raise it for a longer search.
SEEDS = range(int(os.environ.get("GEOSHARD_QUERY_SEEDS", "3")))
QUERIES_PER_SEED = 50

# Rows, and how they are laid out.
TABLES = {
    "many": (40, "distribute('many', fragments => 6)"),
    "some_": (20, "distribute('some_', fragments => 3)"),
    "few": (4, "distribute('few', fragments => 1)"),
    "copied": (9, "replicate('copied')"),
    "local": (7, None),
}


@pytest.fixture(scope="module")
def pair(module_proxy_pair):
    pair = module_proxy_pair
    pair.run("""CREATE FUNCTION here(int) RETURNS int STABLE LANGUAGE plpgsql
                AS 'BEGIN RETURN $1; END'""")
    for name, (count, layout) in TABLES.items():
        pair.run(f"""
            CREATE TABLE {name} AS SELECT i AS id, nullif(i * 7 % 13, 1) AS kind,
                   ST_Expand(ST_Point(i * 37 % 23, i * {count + 1} % 19), nullif(i % 5, 4) * 0.6) AS geom
            FROM generate_series(1, {count}) i;
            ALTER TABLE {name} ADD PRIMARY KEY (id); ANALYZE {name}""")
        if layout:
            pair.subject.run(f"SELECT geoshard.{layout}")
    return pair


class Generator:
    """Every FROM item has the columns id, kind and geom."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.pick = self.random.choice
        self.aliases = (f"t{i}" for i in itertools.count())

    def table(self):
        return self.pick(["many", *TABLES])

    def number(self, aliases):
        a, b = self.pick(aliases), self.pick(aliases)
        plain = [f"{a}.id", f"{a}.kind"] * 3
        computed = [
            f"coalesce({a}.kind, 3)",
            f"coalesce({a}.id, {b}.id)",
            f"here({a}.kind)",
            "2 + 1",
        ]
        return self.pick([*plain, *computed, f"{a}.id + {b}.kind"])

    def filter(self, aliases):
        a, inner = self.pick(aliases), next(self.aliases)
        exists = f"EXISTS (SELECT FROM {self.table()} {inner} WHERE {self.match([a], [inner])})"
        return self.pick(
            [
                *["true"] * 3,
                exists,
                f"NOT {exists}",
                f"{self.number(aliases)} > 2",
                f"{self.number(aliases)} IS NULL",
                f"{self.number(aliases)} IN (SELECT kind FROM {self.table()})",
                f"({a}.id < 9 OR {a}.kind NOT IN (SELECT id FROM {self.table()}))",
                f"{a}.geom && ST_MakeEnvelope(0, 0, 14, 12)",
                f"{a}.id = 3",
                "now() IS NOT NULL",
            ]
        )

    def match(self, left, right, is_full=False):
        a, b = self.pick(left), self.pick(right)
        equal = f"{a}.{self.pick(['id', 'kind'])} = {b}.{self.pick(['id', 'kind'])}"
        near = [f"{a}.geom && {b}.geom", f"ST_DWithin({a}.geom, {b}.geom, 1.5)"]
        main = equal if is_full else self.pick([equal, *near])
        extra = f"{self.number(left)} <> {self.number(right)}"
        return self.pick([main, main, f"{main} AND {extra}"])

    def nearest(self, outer):
        a, inner = self.pick(outer), next(self.aliases)
        source = f"""LATERAL (SELECT id, {self.number([a, "n"])} AS kind, geom FROM {self.table()} n
                     ORDER BY n.geom <-> {a}.geom, n.id LIMIT 2) {inner}"""
        return source, [inner]

    def source(self, size):
        if size == 1:
            aliases = [next(self.aliases)]
            source = f"{self.table()} {aliases[0]}"
        else:
            left_size = self.random.randrange(1, size)
            left, outer = self.source(left_size)
            if size - left_size == 1 and self.random.random() < 0.15:
                right, inner = self.nearest(outer)
                join, condition = self.pick(["INNER", "LEFT"]), "true"
            else:
                right, inner = self.source(size - left_size)
                join = self.pick(["INNER", "INNER", "LEFT", "LEFT", "RIGHT", "FULL"])
                condition = self.match(outer, inner, join == "FULL")
            source, aliases = f"({left} {join} JOIN {right} ON {condition})", outer + inner
        if self.random.random() < 0.65:
            return source, aliases
        alias = next(self.aliases)
        columns = (
            f"{self.number(aliases)} id, {self.number(aliases)} kind, {self.pick(aliases)}.geom"
        )
        return f"(SELECT {columns} FROM {source} WHERE {self.filter(aliases)}) {alias}", [alias]

    def query(self):
        source, aliases = self.source(self.pick([2, 2, 3, 3, 4]))
        rest = f"FROM {source} WHERE {self.filter(aliases)}"
        a, b = self.number(aliases), self.number(aliases)
        return self.pick(
            [
                f"SELECT {a}, {b}, {self.pick(aliases)}::text {rest}",
                f"SELECT {a}, {b} {rest} ORDER BY 1, 2 DESC LIMIT 7",
                f"SELECT DISTINCT {a}, {b} {rest}",
                f"SELECT {a}, count(*), sum({b}) {rest} GROUP BY 1",
                f"SELECT {a}, count(DISTINCT {b}) {rest} GROUP BY 1",
                f"SELECT count(*), count({a}), avg({b}) {rest}",
            ]
        )


@pytest.mark.parametrize("seed", SEEDS)
def test_trees_agree_with_postgis(pair, seed):
    generator = Generator(seed)
    joins = 0
    for _ in range(QUERIES_PER_SEED):
        query = generator.query()
        if pair.check(query, may_fail=True) is not None:
            parts = remote_nodes(pair.subject.plan(query))
            joins += any(part["Custom Plan Provider"] == "GeoshardJoin" for part in parts)
    assert joins > QUERIES_PER_SEED / 2


@pytest.mark.parametrize("seed", SEEDS[::3])
def test_the_rtree_join_agrees_too(pair, seed):
    generator = Generator(f"R-tree {seed}")
    joined = 0
    for number in range(2 * QUERIES_PER_SEED):
        query = generator.query()
        with pair.subject.settings(forced(number % 7)):
            if uses_rtree(pair.subject.plan(query)):
                joined += pair.check(query, may_fail=True) is not None
    assert joined > QUERIES_PER_SEED / 10
