"""Accounts spread over a cluster's nodes, for tests of atomicity and isolation."""

import concurrent.futures

from harness.database import Database
from tools.cluster import wait_until

ACCOUNTS = 40
PAY_ALL = "UPDATE account SET balance = balance + 1"


def open_accounts(database):
    database.run("DROP TABLE IF EXISTS account")
    database.run("CREATE TABLE account (id int PRIMARY KEY, balance int, geom geometry)")
    database.run(
        f"INSERT INTO account SELECT i, 0, ST_Point(i, i % 7) FROM generate_series(1, {ACCOUNTS}) i"
    )
    database.run("SELECT geoshard.distribute('account', fragments => 6)")
    assert database.value(
        "SELECT count(DISTINCT node) = (SELECT count(*) FROM geoshard.nodes)"
        " FROM geoshard.global_index WHERE table_name = 'account'::regclass"
    )


def balance(database):
    """The balance that all accounts share. A torn read or a half commit fails here."""
    rows = database.rows("SELECT balance, count(*) FROM account GROUP BY 1")
    assert [count for _, count in rows] == [ACCOUNTS], rows
    return rows[0][0]


def in_background(function, *arguments):
    """A future for the call."""
    pool = concurrent.futures.ThreadPoolExecutor(1)
    future = pool.submit(function, *arguments)
    pool.shutdown(wait=False)
    return future


def await_true(server, query):
    with Database(server) as database:
        wait_until(lambda: database.value(query), f"{query} on {server.name}")


def await_rest(cluster):
    """Wait until nothing is open, prepared, held or recorded anywhere."""
    for node in cluster.nodes:
        await_true(
            node,
            """SELECT NOT EXISTS (TABLE pg_prepared_xacts)
                  AND NOT EXISTS (SELECT FROM geoshard_node.commit_log WHERE node_xid <> 0)
                  AND NOT EXISTS (SELECT FROM pg_stat_activity WHERE pid <> pg_backend_pid()
                                  AND coalesce(backend_xid, backend_xmin) IS NOT NULL)""",
        )
    await_true(cluster.proxy, "SELECT NOT EXISTS (TABLE geoshard_internal.commit_decision)")
