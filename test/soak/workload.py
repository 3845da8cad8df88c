"""Writers that move rows and amounts between nodes, and readers that check what must hold."""

import contextlib
import itertools
import random
import threading
from collections import Counter

import psycopg

from harness import Database
from harness.layout import placement

ACCOUNTS = 60
WRITERS = 3
MOST_FRAGMENTS = 16
TABLES = ("account", "marker", "zone", "ledger", "claim", "tally")

# Each account has a marker at its place, and lies in exactly one zone.
_SCHEMA = f"""
CREATE FUNCTION place(seed bigint) RETURNS geometry IMMUTABLE
    RETURN ST_Point(abs(hashint8(seed) % 80) + 0.5, abs(hashint8(-seed) % 80) + 0.5, 4326);
CREATE TABLE account (id int PRIMARY KEY, balance bigint NOT NULL, geom geometry);
CREATE TABLE marker (id int PRIMARY KEY, geom geometry);
CREATE TABLE zone (geom geometry);
CREATE TABLE ledger (id bigint PRIMARY KEY, payer int, payee int, amount int, geom geometry);
CREATE TABLE claim (key int PRIMARY KEY, geom geometry);
CREATE TABLE tally (writer int PRIMARY KEY, transfers bigint);
CREATE INDEX ON account USING gist (geom);
INSERT INTO account SELECT i, 0, place(i) FROM generate_series(1, {ACCOUNTS}) i;
INSERT INTO marker SELECT id, geom FROM account;
INSERT INTO zone SELECT ST_MakeEnvelope(x, y, x + 20, y + 20, 4326)
FROM generate_series(0, 60, 20) x, generate_series(0, 60, 20) y;
INSERT INTO tally SELECT i, 0 FROM generate_series(0, {WRITERS}) i;
SELECT geoshard.distribute(t, fragments => 6, extent => ST_MakeEnvelope(0, 0, 80, 80))
FROM unnest('{{account, marker, zone, ledger, claim}}'::regclass[]) t;
SELECT geoshard.replicate('tally')"""

_INVARIANTS = {
    "the balances add up": f"SELECT sum(balance) = 0 AND count(*) = {ACCOUNTS} FROM account",
    "each account is at its marker": f"""
        SELECT count(*) = {ACCOUNTS}
        FROM account a JOIN marker m ON ST_DWithin(a.geom, m.geom, 0.1) AND a.id = m.id""",
    "each account is in one zone": f"""
        SELECT count(*) = {ACCOUNTS} AND sum(balance) = 0
        FROM account a JOIN zone z ON ST_Contains(z.geom, a.geom)""",
    "the ledger is tallied": "SELECT count(*) = (SELECT sum(transfers) FROM tally) FROM ledger",
    "the ledger explains the balances": """
        SELECT bool_and(balance = coalesce(i.sum, 0) - coalesce(o.sum, 0)) FROM account
        LEFT JOIN (SELECT payee, sum(amount) FROM ledger GROUP BY 1) i ON payee = id
        LEFT JOIN (SELECT payer, sum(amount) FROM ledger GROUP BY 1) o ON payer = id""",
    "keys are unique": "SELECT count(*) = count(DISTINCT key) FROM claim",
}

# A lost server, a conflict or a deadlock, a commit in doubt, a shutdown, an old snapshot.
_EXPECTED_ERRORS = ("08", "40001", "40P01", "55P03", "57P0", "72000")


def create_tables(database):
    database.run(_SCHEMA)


def check_invariants(database, but=None):
    for name, query in _INVARIANTS.items():
        assert name == but or database.value(query), f"it is not true that {name}"


class Workload:
    """Use it in a `with` block. Call `check` often: it raises what has gone wrong in a thread."""

    def __init__(self, proxy, seed, movers=0):
        self.proxy = proxy
        self.seed = seed
        self.acknowledged = []
        self.refused = []
        self.reads = 0
        self.movers = movers
        self.moves = 0
        self.errors = Counter()
        self._numbers = itertools.count(1000)
        self._failures = []
        self._stopping = threading.Event()
        self._threads = []

    def __enter__(self):
        self._stopping.clear()
        steps = [self.write] * WRITERS + [self.read] * 2 + [self.move] * self.movers
        self._threads = [threading.Thread(target=self._repeat, args=a) for a in enumerate(steps)]
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        for thread in self._threads:
            thread.join()
        self.check()

    def check(self):
        if self._failures:
            raise self._failures[0]

    def check_outcomes(self, database):
        stored = set(database.column("SELECT id FROM ledger"))
        assert not set(self.acknowledged) - stored, "an acknowledged commit is lost"
        assert not set(self.refused) & stored, "a transaction that failed has committed"

    def attempt(self, step, database, dice, number):
        try:
            step(database, dice, number)
        except psycopg.Error as error:
            self.errors[error.sqlstate or "disconnected"] += 1
            if error.sqlstate and not error.sqlstate.startswith(_EXPECTED_ERRORS):
                raise AssertionError(f"unexpected error {error.sqlstate}: {error}") from error
            database.run("ROLLBACK")

    def write(self, database, dice, writer):
        transfer = next(self._numbers)
        isolation = self._isolation(dice)
        try:
            database.run(f"BEGIN ISOLATION LEVEL {isolation}")
            self._transfer(database, dice, transfer)
            self._claim(database, dice, transfer)
            database.run(f"UPDATE tally SET transfers = transfers + 1 WHERE writer = {writer}")
            if dice.random() < 0.1:
                # As on one server, an old snapshot shows a deleted key beside our own new one.
                is_old = isolation == "REPEATABLE READ"
                check_invariants(database, but="keys are unique" if is_old else None)
            database.run("COMMIT")
        except psycopg.Error as error:
            if not database.connection.closed and error.sqlstate:
                self.refused.append(transfer)
            raise
        self.acknowledged.append(transfer)

    def read(self, database, dice, _):
        last = self.acknowledged[-1:]
        database.run(f"BEGIN ISOLATION LEVEL {self._isolation(dice)}")
        for transfer in last:
            found = f"SELECT id FROM ledger WHERE geom && place({transfer}) AND id = {transfer}"
            assert database.rows(found), "an acknowledged commit is not shown"
        check_invariants(database)
        database.run("COMMIT")
        self.reads += 1

    def move(self, database, dice, _):
        table = dice.choice(TABLES[:-1])
        nodes = placement(database, table)
        fragment = dice.choice(list(nodes))
        calls = [f"move_fragment('{table}', {fragment}, 'n{dice.randint(1, 3)}')"] * 4
        calls.append(f"tighten_extents('{dice.choice(TABLES)}')")
        if len(nodes) < MOST_FRAGMENTS:
            calls += [f"split_fragment('{table}', {fragment})", f"rebalance('{table}', 0.3)"]
        try:
            database.run(f"CALL geoshard.{dice.choice(calls)}")
        except psycopg.errors.ObjectNotInPrerequisiteState as error:
            if "too few rows" not in str(error):
                raise
        else:
            self.moves += 1

    @staticmethod
    def _isolation(dice):
        return "REPEATABLE READ" if dice.random() < 0.3 else "READ COMMITTED"

    @staticmethod
    def _transfer(database, dice, transfer):
        # Half of all transfers fight over a few accounts.
        payer, payee = dice.sample(range(1, dice.choice([6, ACCOUNTS + 1])), 2)
        amount = dice.randrange(100)
        database.run(f"""
            UPDATE account SET balance = balance - {amount}, geom = place({transfer})
            WHERE id = {payer}""")
        database.run(f"""
            UPDATE marker m SET geom = a.geom FROM account a
            WHERE a.id = m.id AND a.id = {payer}""")
        credits = (
            f"UPDATE account SET balance = balance + {amount} WHERE id = {payee}",
            f"""INSERT INTO account VALUES ({payee}, {amount})
                ON CONFLICT (id) DO UPDATE SET balance = account.balance + excluded.balance""",
            f"""UPDATE account a SET balance = balance + {amount}
                WHERE id = (SELECT id FROM account WHERE id = {payee} FOR UPDATE)""",
        )
        database.run(dice.choice(credits))
        database.run(f"""
            INSERT INTO ledger VALUES ({transfer}, {payer}, {payee}, {amount}, place({transfer}))""")

    @staticmethod
    def _claim(database, dice, transfer):
        key = dice.randrange(20)
        database.run("SAVEPOINT claim")
        try:
            if dice.random() < 0.5:
                database.run(f"DELETE FROM claim WHERE key = {key}")
            else:
                database.copy("claim", [(key, f"SRID=4326;POINT({transfer % 80} {transfer % 79})")])
        except psycopg.errors.UniqueViolation:
            database.run("ROLLBACK TO claim")

    def _repeat(self, number, step):
        dice = random.Random(f"{self.seed}/{number}")
        try:
            while not self._stopping.is_set():
                with contextlib.suppress(psycopg.OperationalError), Database(self.proxy) as session:
                    while not self._stopping.is_set():
                        self.attempt(step, session, dice, number)
                self._stopping.wait(0.05)
        except BaseException as failure:
            self._failures.append(failure)
