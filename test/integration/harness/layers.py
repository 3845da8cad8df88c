"""Tables as GIS clients meet them: outside `public`, and owned by an ordinary role."""

import contextlib
from dataclasses import dataclass, replace

import pytest

from harness.remote import only_remote

ROWS = 600  # more than GDAL fetches at once
# It meets the squares with the keys 1, 2, 31 and 32.
WINDOW = (0.1, 0.1, 1.2, 1.2)


def quoted(name):
    return '"' + name.replace('"', '""') + '"'


@dataclass(frozen=True)
class Layer:
    """Squares on a grid of 30 by 20, with the further columns `name` and `n`."""

    name: str
    key: str = "gid"
    column: str = "geom"
    type: str = "geometry"
    placement: str = "distribute(%s, fragments => 6)"
    schema: str = ""
    owner: str = ""

    @property
    def table(self):
        return f"{quoted(self.schema)}.{quoted(self.name)}"

    @property
    def full_name(self):
        """As programs take it, without quotes."""
        return f"{self.schema}.{self.name}"

    def sql(self, text):
        """Fills in {table}, {key} and {column}."""
        return text.format(table=self.table, key=quoted(self.key), column=quoted(self.column))


LAYERS = {
    "plain": Layer("parcels"),
    "odd": Layer(
        "Größe der Parzelle's",
        key="Feature ID",
        column="The Shape",
        placement="distribute(%s, fragments => 6, boundary => 'clone')",
    ),
    "geography": Layer("parcels", column="geog", type="geography"),
    "replicated": Layer("parcels", placement="replicate(%s)"),
}


def only(*kinds):
    """Marks a test that needs no other kinds of `layer` than these."""
    return pytest.mark.parametrize("layer", kinds, indirect=True)


@contextlib.contextmanager
def owned_layer(kind, pair, schema):
    layer = replace(kind, schema=schema, owner=f"owner_{schema}")
    pair.run(f"CREATE ROLE {layer.owner} LOGIN; GRANT ALL ON SCHEMA {schema} TO {layer.owner}")
    pair.run(f"SET ROLE {layer.owner}")
    pair.run(
        layer.sql(f"""
        CREATE TABLE {{table}} ({{key}} serial PRIMARY KEY, name varchar(40), n int,
                                {{column}} {layer.type}(MultiPolygon, 4326));
        INSERT INTO {{table}} (name, n, {{column}})
        SELECT 'Straße ' || i, nullif(i % 7, 0),
               ST_Multi(ST_Expand(ST_Point(i % 30 + 0.25, i / 30 + 0.25, 4326), 0.25))
        FROM generate_series(0, {ROWS - 1}) i;
        CREATE INDEX ON {{table}} USING gist ({{column}});
        ANALYZE {{table}}""")
    )
    pair.subject.run(f"SELECT geoshard.{layer.placement}", [layer.table])
    pair.run("RESET ROLE")
    try:
        yield layer
        pair.run("RESET ROLE")
        assert only_remote(pair.subject.plan(f"TABLE {layer.table}"))
        pair.check(f"TABLE {layer.table}")
    finally:
        pair.run(f"RESET ROLE; DROP OWNED BY {layer.owner} CASCADE; DROP ROLE {layer.owner}")
