"""psql describes, exports and loads a distributed table as it does a plain one."""

import re

from harness.layers import ROWS, only

# Each file is a dialect's form of these.
NAMES = ['Zürich; "alt", neu', "two\nlines", None, ""]
DIALECTS = {
    "CRLF and a header": (
        "csv, HEADER match",
        'n,name\r\n1,"Zürich; ""alt"", neu"\r\n2,"two\nlines"\r\n3,\r\n4,""\r\n'.encode(),
    ),
    "a byte-order mark": (
        "csv, HEADER",
        'n,name\n1,"Zürich; ""alt"", neu"\n2,"two\nlines"\n3,\n4,""'.encode("utf-8-sig"),
    ),
    "a spreadsheet in Europe": (
        "csv, DELIMITER ';', ENCODING 'WIN1252', FORCE_NULL (name), NULL 'NA'",
        '1;"Zürich; ""alt"", neu"\r\n2;"two\nlines"\r\n3;"NA"\r\n4;\r\n'.encode("cp1252"),
    ),
    "other quotes": (
        r"csv, DELIMITER E'\t', QUOTE '''', ESCAPE '\', NULL '-'",
        "1\tZürich; \"alt\", neu\n2\t'two\nlines'\n3\t-\n4\t\n".encode(),
    ),
    "text": (
        "text, DELIMITER '|', NULL '?', ENCODING 'LATIN1'",
        '1|Zürich; "alt", neu\r2|two\\nlines\r3|?\r4|\r'.encode("latin1"),
    ),
}
BAD_FILES = {
    "column name mismatch": ("csv, HEADER match", "n,name\n1,a\n".encode("utf-8-sig")),
    "invalid byte sequence": ("csv", "1,a\n2,Zürich\n".encode("latin1")),
    "0xff": ("csv", "1,a\n".encode("utf-16")),
    "no equivalent": ("csv, ENCODING 'WIN1252'", b"1,a\n2,\x81\n"),
    "unterminated": ("csv", b'1,a\n2,"b\n'),
    "carriage return": ("csv", b"1,a\n2,b\r\n"),
    "too long": ("csv", f"1,a\n2,{'ü' * 41}\n".encode()),
}


def copy_from(programs, layer, options, data, **keywords):
    file = programs.directory / "rows.csv"
    file.write_bytes(data)
    command = rf"\copy {layer.table} (n, name) FROM '{file}' (FORMAT {options})"
    return programs.psql(command, user=layer.owner, **keywords)


@only("odd")
def test_describe(programs, proxy_pair, layer):
    script = rf"""\d+ {layer.table}
                  \dt {layer.schema}.*
                  \di {layer.schema}.*
                  \dp {layer.table}""".encode()
    expected, actual = (
        programs.run(database, *programs.psql_command, input=script, user=layer.owner).stdout
        for database in (proxy_pair.oracle, proxy_pair.subject)
    )
    assert b"PRIMARY KEY" in expected
    guard = rb'Statistics objects:\n +"pg_catalog.geoshard_guard_\d+" .*\n'
    assert re.subn(guard, b"", actual) == (expected, 1)


@only("odd", "geography")
def test_export_and_reload(programs, layer):
    for options in ("(FORMAT csv, HEADER, FORCE_QUOTE *, ENCODING 'LATIN1')", "(FORMAT binary)"):
        script = rf"""\copy {layer.table} TO 'rows' {options}
                      TRUNCATE {layer.table};
                      \copy {layer.table} FROM 'rows' {options.replace(" FORCE_QUOTE *,", "")}"""
        assert programs.psql(script, user=layer.owner).stdout.count(b"COPY %d" % ROWS) == 2
    fetched = programs.psql(
        f"\\set FETCH_COUNT 100\n\\a\\t\nTABLE {layer.table};", user=layer.owner
    )
    assert fetched.stdout.count("Straße".encode()) == ROWS


@only("plain")
def test_dialects(programs, proxy_pair, layer):
    for dialect, (options, data) in DIALECTS.items():
        proxy_pair.run("DELETE FROM parcels")
        copy_from(programs, layer, options, data)
        names = proxy_pair.check("SELECT name FROM parcels ORDER BY n", ordered=True)
        assert names == [(name,) for name in NAMES], dialect


@only("plain")
def test_bad_files(programs, proxy_pair, layer):
    for message, (options, data) in BAD_FILES.items():
        assert message.encode() in copy_from(programs, layer, options, data, fails=True).stderr
    assert len(proxy_pair.check("TABLE parcels")) == ROWS
