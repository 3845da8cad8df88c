"""Text keeps its meaning between a client in one encoding, the proxy and the nodes."""

import pytest

from harness import Pair
from harness.remote import only_remote

# In SJIS and GBK, the second byte of the first letter is a backslash.
WORDS = {"LATIN1": "Größe", "WIN1252": "€œuvre", "SJIS": "表示", "GBK": "乗客"}


@pytest.fixture(params=WORDS)
def session(request, proxy_pair):
    """Sessions in the encoding, and a word that names a table, its columns, and values in them."""
    word, options = WORDS[request.param], {"client_encoding": request.param}
    with (
        proxy_pair.oracle.another(**options) as oracle,
        proxy_pair.subject.another(**options) as subject,
    ):
        pair = Pair(oracle, subject)
        pair.run(f"""
            CREATE TYPE kind AS ENUM ('{word}', 'other');
            CREATE TABLE "{word}" (id int PRIMARY KEY, "{word}" text UNIQUE, kind kind, tags text[],
                                   facts jsonb, "g{word}" geometry);
            CREATE INDEX ON "{word}" USING gist ("g{word}") WHERE "{word}" <> '{word}';
            INSERT INTO "{word}" SELECT i, '{word}' || i, '{word}', '{{{word}}}',
                                        '{{"{word}": 1}}', ST_Point(i % 9, i / 9)
            FROM generate_series(1, 80) i""")
        subject.run("SELECT geoshard.distribute(%s, fragments => 3)", [f'"{word}"'])
        yield pair, word
    assert proxy_pair.check(f'TABLE "{word}"')


def test_text_reaches_the_nodes_and_comes_back(proxy, session):
    pair, word = session
    for condition in (
        f"\"{word}\" LIKE '{word}1%'",
        f"\"{word}\" IN ('{word}7', '{word}8')",
        f"kind = '{word}' AND tags @> '{{{word}}}' AND facts ? '{word}'",
    ):
        query = f'SELECT t::text FROM "{word}" t WHERE {condition}'
        assert "Filter" not in only_remote(proxy.plan(query))
        assert pair.check(query)
    by_value = f'SELECT id FROM "{word}" WHERE "{word}" = %b OR "{word}" = ANY (%t)'
    assert len(pair.check(by_value, [f"{word}3", [f"{word}4"]])) == 2
    join = f"""SELECT b.kind, min(b."{word}" || '{word}') FROM "{word}" a JOIN "{word}" b
               ON ST_DWithin(a."g{word}", b."g{word}", 3) AND b."{word}" > '{word}5' GROUP BY 1"""
    assert proxy.plan(join).find("GeoshardJoin")
    assert pair.check(join)
    assert pair.check("SELECT ST_EstimatedExtent(%s, %s)", [word, f"g{word}"]) != [(None,)]

    pair.run(f"""ALTER TABLE "{word}" ADD note text DEFAULT '{word}', ADD also kind DEFAULT '{word}';
                 UPDATE "{word}" SET "{word}" = '{word}' WHERE id = 1""")
    pair.copy(f'"{word}" (id, "{word}", kind)', [(100, word * 2, word)])

    for failing in (
        f'SELECT id FROM "{word}" WHERE "{word}"::int = 1 AND id = 2',
        f"SELECT id FROM \"{word}\" WHERE decode(\"{word}\", 'hex') = 'a'",
        f"INSERT INTO \"{word}\" VALUES (101, '{word}2')",
    ):
        expected, actual = (database.error(failing) for database in (pair.oracle, pair.subject))
        for field in ("sqlstate", "message_primary", "message_detail"):
            assert getattr(actual, field) == getattr(expected, field)


@pytest.mark.parametrize("session", ["LATIN1"], indirect=True)
def test_text_that_the_client_cannot_have(proxy_pair, session):
    pair, word = session
    proxy_pair.run(f"UPDATE \"{word}\" SET tags = '{{東京}}' WHERE id = 5")
    assert pair.check_error(f'SELECT tags FROM "{word}"') == "22P05"
    assert pair.check(f'SELECT id, length(tags[1]) FROM "{word}" WHERE id = 5') == [(5, 2)]
    pair.run(
        f'CREATE TABLE copied AS TABLE "{word}"; UPDATE "{word}" SET id = -id; ANALYZE "{word}"'
    )
    pair.subject.run("SELECT geoshard.undistribute(%s)", [f'"{word}"'])
    assert proxy_pair.check("TABLE copied")
