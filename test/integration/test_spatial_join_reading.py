"""The operator reads plain scans page by page, and must see just what the executor would."""

import pytest

JOIN = "FROM wide w JOIN boxes b ON ST_Intersects(w.geom, b.geom)"
ROWS = """
SELECT n % 2 = 0, CASE WHEN n % 50 > 0 THEN n END, n * 1.5, repeat('x', n % 300), n % 7,
       make_interval(days => n), 'name' || n, ST_Point(n % 40, n / 40), md5(n::text)::uuid
FROM generate_series({}, {}) n"""
COLUMNS = """(flag boolean, id bigint, amount numeric, note text, small smallint, span interval,
              label name, geom geometry, tag uuid)"""
PARALLEL = {"parallel_setup_cost": 0, "parallel_tuple_cost": 0, "min_parallel_table_scan_size": 0}


@pytest.fixture
def pair(standalone_pair):
    standalone_pair.run("""
        CREATE TABLE boxes AS SELECT n AS box, ST_Expand(ST_Point(n * 2, n * 2), 6) AS geom
        FROM generate_series(1, 20) n""")
    return standalone_pair


def check(pair, query):
    pair.run("ANALYZE")
    plan = pair.subject.plan(query, analyze=True)
    assert plan.find("GeoshardSpatialJoin")
    assert pair.check(query)
    return plan


@pytest.mark.parametrize("columns", ["w.*", "w.tag", "w.span, w.flag", "w.ctid IS NULL", "w"])
def test_columns_of_every_layout(pair, columns):
    pair.run(f"CREATE TABLE wide {COLUMNS}; INSERT INTO wide {ROWS.format(1, 1500)}")
    check(pair, f"SELECT {columns}, box {JOIN}")


def test_columns_that_were_added_or_dropped(pair):
    pair.run(f"""
        CREATE TABLE wide {COLUMNS}; INSERT INTO wide {ROWS.format(1, 700)};
        ALTER TABLE wide DROP amount, DROP small, ADD late text DEFAULT 'old', ADD later int;
        INSERT INTO wide (id, geom, late, later)
        SELECT n, ST_Point(n % 40, 9), 'new', n FROM generate_series(1, 300) n""")
    check(pair, f"SELECT w.*, box {JOIN}")


def test_rows_that_the_snapshot_hides(pair):
    pair.run(f"""CREATE TABLE wide {COLUMNS}; INSERT INTO wide {ROWS.format(1, 1500)};
                 DELETE FROM wide WHERE small = 3; UPDATE wide SET note = 'y' WHERE small = 5""")
    check(pair, f"SELECT w.id, w.note, box {JOIN}")


@pytest.mark.parametrize("settings", [{"max_parallel_workers_per_gather": 0}, PARALLEL])
def test_partitions_with_their_columns_in_other_orders(pair, settings):
    pair.run(f"""
        CREATE TABLE wide {COLUMNS} PARTITION BY LIST (flag);
        CREATE TABLE even PARTITION OF wide FOR VALUES IN (true);
        CREATE TABLE odd (geom geometry, tag uuid, label name, span interval, small smallint,
                          note text, amount numeric, id bigint, flag boolean);
        ALTER TABLE wide ATTACH PARTITION odd FOR VALUES IN (false);
        INSERT INTO wide {ROWS.format(1, 1500)}""")
    with pair.subject.settings(settings):
        check(pair, f"SELECT w.id, w.amount, w.label, box {JOIN}")


def test_explain_counts_every_row(pair):
    pair.run(f"CREATE TABLE wide {COLUMNS}; INSERT INTO wide {ROWS.format(1, 1500)}")
    scans = check(pair, f"SELECT count(*) {JOIN}").find("Seq Scan")
    assert {scan["Relation Name"]: scan["Actual Rows"] for scan in scans} == {
        "wide": 1500,
        "boxes": 20,
    }


def test_a_rescan_in_the_middle_of_a_page(pair):
    pair.run(f"CREATE TABLE wide {COLUMNS}; INSERT INTO wide {ROWS.format(1, 1500)}")
    with pair.subject.settings({"work_mem": "64kB"}):
        check(
            pair,
            f"""SELECT k, (SELECT count(*) FROM (SELECT {JOIN} LIMIT k) s)
                FROM unnest(ARRAY[1, 100000, 3, 100000]) k""",
        )
