"""Converts between Parquet, with geometry as WKB, and PostgreSQL's CSV, with that in hex.

It runs in the peers' environment: convert.py SOURCE TARGET ["name type" ...]
"""

import sys

import duckdb


def to_csv(source: str, target: str) -> None:
    rows = duckdb.read_parquet(source)
    columns = zip(rows.columns, rows.types, strict=True)
    outputs = (f"hex({name})" if kind == "BLOB" else name for name, kind in columns)
    rows.select(", ".join(outputs)).to_csv(target, header=False)


def to_parquet(source: str, target: str, columns: dict[str, str]) -> None:
    types = {name: "text" if kind == "geometry" else kind for name, kind in columns.items()}
    rows = duckdb.read_csv(
        source, header=False, columns=types, auto_detect=False, max_line_size=1 << 27
    )
    outputs = (
        f"unhex({name}) AS {name}" if kind == "geometry" else name for name, kind in columns.items()
    )
    rows.select(", ".join(outputs)).to_parquet(target)


if __name__ == "__main__":
    if definitions := [column.partition(" ")[::2] for column in sys.argv[3:]]:
        to_parquet(sys.argv[1], sys.argv[2], dict(definitions))
    else:
        to_csv(sys.argv[1], sys.argv[2])
