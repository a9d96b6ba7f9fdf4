"""offload.advise, automatic loading, and the record of reasons."""

import pytest

from pg_test.database import temporary_database, wait_until
from pg_test.servers import WITH_WORKERS, running_cluster

TABLES = """
    CREATE TABLE hot AS SELECT id, id % 100 AS kind, hashint4(id) AS a, hashint4(-id) AS b, md5(id::text) AS note
    FROM generate_series(1, 200000) id;
    CREATE TABLE cold AS TABLE hot;
    ANALYZE
"""
REPORT = "SELECT kind, sum(a) FROM {} GROUP BY kind"
ADVICE = "SELECT relation::text, columns, statements FROM offload.advise()"
LISTED = "SELECT relation::text, columns, automatic FROM offload.loaded ORDER BY 1"


def work(session, sql, times=1):
    for _ in range(times):
        assert session.outcome(sql, "auto").sqlstate is None


@pytest.fixture
def tables(session):
    session.run(TABLES)
    return session


def test_advice_names_what_queries_would_gain_from(tables):
    assert tables.rows(ADVICE) == []
    work(tables, REPORT.format("hot"), 3)
    work(tables, "SELECT max(note) FROM cold")
    work(tables, "SELECT * FROM cold LIMIT 1")
    tables.rows("SELECT * FROM offload.why('SELECT sum(b) FROM hot')")
    assert tables.rows(ADVICE) == [("hot", ["kind", "a"], 3), ("cold", ["note"], 1)]
    advice = tables.rows(
        "SELECT relation::text, estimated_bytes, expected_saving_seconds, command FROM offload.advise()"
    )
    for table, estimated, saving, command in advice:
        tables.run(command)
        assert (
            0.5
            < tables.value(f"SELECT bytes FROM offload.tables WHERE relation::text = '{table}'")
            / estimated
            < 2
        )
        assert saving > 0
    assert tables.rows(ADVICE) == []
    assert tables.assert_same(REPORT.format("hot"), "auto").offloaded == 1
    work(tables, "SELECT sum(b) FROM hot")
    assert tables.rows(ADVICE) == [("hot", ["kind", "a", "b"], 5)]


def test_advice_covers_partitions_and_the_parts_of_a_query(tables):
    tables.run("""
        CREATE TABLE parts (LIKE hot) PARTITION BY RANGE (id);
        CREATE TABLE part PARTITION OF parts DEFAULT;
        INSERT INTO parts SELECT hot.* FROM hot, generate_series(1, 6);
        ANALYZE parts
    """)
    work(tables, "SELECT kind, sum(b) + random() FROM parts GROUP BY kind")
    assert [row[:2] for row in tables.rows(ADVICE)] == [("parts", ["kind", "b"])]


def test_advice_stays_within_the_limit_and_can_be_turned_off(tables):
    work(tables, "SELECT max(note) FROM cold")
    work(tables, REPORT.format("hot"))
    tables.run("SET offload.store_limit = '2MB'; SET offload.track_workload = off")
    work(tables, "SELECT sum(b) FROM hot")
    assert tables.rows(ADVICE) == [("hot", ["kind", "a"], 1)]


def test_the_command_keeps_odd_names_as_text(session):
    table, column = '''"s'; --"."t""\\ é"''', '''"'); DROP TABLE x; --\\"'''
    session.run(
        f"""CREATE SCHEMA "s'; --"; CREATE TABLE {table} AS SELECT generate_series(1, 200000) AS {column}"""
    )
    work(session, f"SELECT sum({column}) FROM {table}")
    session.run(session.value("SELECT command FROM offload.advise()"))
    assert session.rows("SELECT column_name FROM offload.columns") == [(column[1:-1],)]


def test_tables_and_columns_are_loaded_and_evicted_within_the_limit(installation):
    settings = WITH_WORKERS | {"offload.auto_load": "on", "offload.store_limit": "3MB"}
    with (
        running_cluster(installation, "automatic", **settings) as cluster,
        temporary_database(cluster) as database,
    ):
        session = database.session()
        session.run(f"{TABLES}; CREATE TABLE own AS SELECT 1 AS id")
        session.load("own")

        def wait_for(*automatic):
            listed = [(*row, True) for row in automatic] + [("own", None, False)]
            ready = "SELECT bool_and(state = 'ready') FROM offload.tables"
            wait_until(
                lambda: session.rows(LISTED) == listed and session.value(ready),
                f"{automatic} are loaded",
            )

        work(session, "SELECT kind, sum(a), sum(b) FROM cold GROUP BY kind", 3)
        wait_for(("cold", ["kind", "a", "b"]))
        assert session.assert_same(REPORT.format("cold"), "auto").offloaded == 1
        work(session, REPORT.format("hot"), 20)
        wait_for(("hot", ["kind", "a"]))
        assert sum(path.stat().st_size for path in database.store_files()) <= 3 << 20
        assert 'evicting table "cold"' in cluster.log.read_text()
        session.run("SELECT offload.load('hot', ARRAY['kind', 'a'])")
        assert session.rows(LISTED)[0] == ("hot", ["kind", "a"], False)


def test_reasons_and_scans_are_counted(ledger):
    for _ in range(3):
        ledger.assert_same("SELECT count(*), random() < 2 FROM ledger")
    ledger.assert_fails("SELECT sum(1 / (amount - 3)) FROM ledger", "22012", "force")
    ledger.assert_fails("SELECT sum(memo::int) FROM ledger", "22P02", "force")
    assert sorted(
        ledger.rows("SELECT count, outcome, reason FROM offload.reasons WHERE last_seen <= now()")
    ) == [
        (1, "fell back", "a function raised an error"),
        (1, "fell back", "division by zero"),
        (3, "declined", "it calls the volatile function random()"),
    ]
    assert ledger.rows(
        "SELECT scans, last_scan > now() - interval '1 min' FROM offload.tables"
    ) == [(5, True)]
