"""Running pg_dump."""

import subprocess


def try_pg_dump(server, *options, dbname="postgres"):
    command = [server.binaries / "pg_dump", *options, server.socket_conninfo(dbname=dbname)]
    return subprocess.run(command, capture_output=True, encoding="utf-8", check=False)


def pg_dump(server, *options, dbname="postgres"):
    result = try_pg_dump(server, *options, dbname=dbname)
    assert (result.returncode, result.stderr) == (0, ""), result.stderr[:1000]
    return result.stdout


def dumped_lines(server, *options, dbname="postgres"):
    """Sorted, since rows come in any order, and without comments and psql's random key."""
    lines = pg_dump(server, *options, dbname=dbname).splitlines()
    ignored = ("--", "\\restrict", "\\unrestrict")
    return sorted(line for line in lines if line and not line.startswith(ignored))
