"""The parts of the protocol that drivers use: each test holds one conversation with both servers."""

import psycopg
import pytest

from harness.layers import ROWS, only

pytestmark = only("plain")

NEAR = (
    "SELECT {key} FROM {table} WHERE {column} && ST_MakeEnvelope(%s, %s, %s, %s, 4326) ORDER BY 1"
)
INSERT = "INSERT INTO {table} ({key}, name, {column}) VALUES (%s, %s, %s) RETURNING {key}"
SQUARE = "SRID=4326;MULTIPOLYGON(((5 5, 6 5, 6 6, 5 6, 5 5)))"


@pytest.fixture
def converse(proxy_pair, layer):
    """Runs a generator on a connection to each side, and returns what both have yielded."""

    def run(conversation):
        results = []
        for database in (proxy_pair.oracle, proxy_pair.subject):
            with psycopg.connect(
                database.server.conninfo(options=f"-c role={layer.owner}")
            ) as link:
                results.append(list(conversation(link)))
        assert results[1] == results[0]
        return results[1]

    return run


@pytest.mark.parametrize("binary", [False, True])
def test_server_side_cursors(converse, layer, binary):
    def conversation(link):
        with link.cursor("c", binary=binary, scrollable=True, withhold=True) as cursor:
            cursor.execute(layer.sql("SELECT * FROM {table} WHERE {key} > %s ORDER BY 1"), [10])
            yield [(c.name, c.display_size, c.scale) for c in cursor.description]
            yield cursor.fetchmany(100)
            cursor.scroll(-30)
            link.execute(layer.sql("DELETE FROM {table} WHERE n = 3"))
            yield cursor.fetchmany(5)
            link.commit()
            cursor.scroll(0, "absolute")
            yield list(cursor)

    assert len(converse(conversation)[-1]) == ROWS - 10


def test_prepared_statements(converse, layer):
    def conversation(link):
        for i in range(12):  # PostgreSQL tries a generic plan after five
            window = [2.0 * i, 1.5 * i, 2.0 * i + 1.2, 1.5 * i + 1.2]
            yield link.execute(layer.sql(NEAR), window, prepare=True, binary=True).fetchall()
            yield link.execute(layer.sql(INSERT), [-i, "new", SQUARE], prepare=True).fetchall()
            by_key = layer.sql("UPDATE {table} SET n = %b WHERE {key} = ANY (%b)")
            yield link.execute(by_key, [i, [-i, 50 * i + 1]], prepare=True).rowcount
            if i == 8:
                link.execute(layer.sql("ALTER TABLE {table} ADD note text"))

    assert all(converse(conversation))


def test_pipeline(converse, layer):
    def conversation(link):
        link.autocommit = True
        with link.pipeline():
            link.cursor().executemany(layer.sql(INSERT), [(-i, "a", SQUARE) for i in range(30)])
            reads = [link.execute(layer.sql(NEAR), [i, i, i + 0.4, i + 0.4]) for i in (5, 9)]
        yield [read.fetchall() for read in reads]
        # Up to a synchronization point, statements are one transaction.
        with pytest.raises(psycopg.errors.UniqueViolation), link.pipeline():
            link.cursor().executemany(layer.sql(INSERT), [(i, "b", SQUARE) for i in (900, 901, 7)])
        yield link.execute(layer.sql("SELECT count(*) FROM {table}")).fetchall()

    assert converse(conversation)[-1] == [(ROWS + 30,)]


def test_binary_copy(converse, layer):
    def conversation(link):
        cursor = link.cursor()
        types = ["int4", "text", "int4", "bytea"]
        with cursor.copy(layer.sql("COPY {table} TO STDOUT (FORMAT binary)")) as copy:
            copy.set_types(types)
            rows = sorted(copy.rows())
        yield rows
        with cursor.copy(layer.sql("COPY {table} FROM STDIN (FORMAT binary)")) as copy:
            copy.set_types(types)
            for key, *rest in rows:
                copy.write_row([-key, *rest])
        yield cursor.rowcount

    assert converse(conversation)[-1] == ROWS


def test_results_name_their_table_and_columns(converse, layer):
    """Editable grids find the row to change by these."""

    def conversation(link):
        result = link.execute(layer.sql("SELECT {column}, n FROM {table} LIMIT 1")).pgresult
        yield link.execute("SELECT %s::oid::regclass::text", [result.ftable(0)]).fetchone()
        yield [result.ftablecol(0), result.ftablecol(1)]

    assert converse(conversation)[-1] == [4, 3]
