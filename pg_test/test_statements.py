"""Parameters, prepared statements and cursors."""

from datetime import date
from decimal import Decimal

import pytest

from pg_test.ledger import SUMMARY

ORDERED = "SELECT id, memo FROM ledger WHERE amount < 50 ORDER BY id"


def test_bound_parameters(ledger):
    sql = """
        SELECT memo, sum(amount * %s), max(%s + amount) FROM ledger
        WHERE id > %s AND memo LIKE %s GROUP BY memo ORDER BY memo LIMIT %s
    """
    for parameters in [
        [Decimal("1.25"), date(2020, 2, 1), 100, "memo 1%", 5],
        [Decimal("NaN"), date(1, 1, 1), 2**40, "%", 5],
        [2, date(2020, 2, 1), 19990, "%", None],
    ]:
        ledger.assert_offloaded(sql, parameters=parameters)


@pytest.mark.parametrize("cache_mode", ["auto", "force_generic_plan", "force_custom_plan"])
def test_prepared_statement_takes_new_values_and_sees_new_rows(database, ledger, cache_mode):
    prepare = """
        PREPARE page (int, text, numeric, int) AS
        SELECT memo, count(*), sum(amount * $3) FROM ledger WHERE amount >= $1 AND ($2 IS NULL OR memo > $2)
        GROUP BY memo ORDER BY memo LIMIT $4
    """
    oracle = database.session()
    oracle.run(prepare)
    ledger.run(f"SET offload.mode = require; SET plan_cache_mode = {cache_mode}; {prepare}")
    arguments = ["0, NULL, 1, 3", "90, 'memo 44', 0.125, NULL", "NULL, '', 1, 1", "5, '', 1e25, 9"]
    for turn, values in enumerate(arguments * 2):
        oracle.run(f"UPDATE ledger SET amount = amount + 100 WHERE id % 1000 = {turn}")
        outcome, rise = ledger.counted(f"EXECUTE page ({values})", "require")
        assert outcome == oracle.oracle(f"EXECUTE page ({values})")
        assert (rise.offloaded, rise.fell_back) == (1, 0)


@pytest.mark.parametrize(
    "change",
    [
        "SELECT offload.unload('ledger')",
        "UPDATE ledger SET memo = 'other' || id, amount = id * 1000; SELECT offload.refresh('ledger')",
        "TRUNCATE ledger",
        "ALTER TABLE ledger ALTER amount TYPE smallint USING amount + 1",
        "CREATE TABLE annex () INHERITS (ledger); INSERT INTO annex VALUES (1, 1, 'annex')",
    ],
    ids=["unload", "wider_values", "truncate", "retype", "new_child"],
)
def test_a_cached_plan_outlives_a_change(database, ledger, change):
    sql = "SELECT amount::bigint, max(memo), count(*) FROM ledger GROUP BY amount ORDER BY amount"
    ledger.run(f"SET offload.mode = require; PREPARE cached AS {sql}")
    assert ledger.attempt("EXECUTE cached") == ledger.oracle(sql)
    other = database.session()
    other.run(change)
    assert ledger.attempt("EXECUTE cached") == other.oracle(sql)


def test_function_arguments_and_variables_are_parameters(ledger):
    ledger.run("""
        CREATE FUNCTION total_above(bound int) RETURNS bigint LANGUAGE plpgsql AS $$
        DECLARE pattern text := 'memo ' || bound % 5 || '%';
        BEGIN RETURN (SELECT sum(amount) FROM ledger WHERE amount > bound AND memo LIKE pattern); END $$
    """)
    sql = "SELECT total_above(g) FROM generate_series(1, 12) g"
    outcome, rise = ledger.counted(sql, "force")
    assert outcome == ledger.database.session().oracle(sql)
    assert (rise.offloaded, rise.fell_back) == (12, 0)


def test_binary_results(ledger):
    sql = "SELECT memo, avg(amount), sum(id) / 7.0, min(id) FROM ledger GROUP BY memo ORDER BY memo"
    expected = ledger.rows(sql)
    with ledger.setting("offload.mode", "require"):
        assert ledger.connection.execute(sql, binary=True).fetchall() == expected


def test_cursor_keeps_its_snapshot(database, ledger):
    expected = ledger.rows(ORDERED)
    ledger.run(f"SET offload.mode = require; BEGIN; DECLARE page CURSOR FOR {ORDERED}")
    ledger.run("DELETE FROM ledger WHERE id < 5000")
    fetched = ledger.rows("FETCH 3 FROM page")
    database.session().run("UPDATE ledger SET memo = 'late' WHERE id > 15000")
    fetched += ledger.rows("FETCH 2500 FROM page") + ledger.rows("FETCH ALL FROM page")
    assert fetched == expected


def test_cursor_outlives_the_copy(database, ledger):
    sql = "SELECT id, memo FROM ledger"
    expected = ledger.rows(sql)
    ledger.run(f"SET offload.mode = require; BEGIN; DECLARE page CURSOR FOR {sql}")
    fetched = ledger.rows("FETCH 10 FROM page")
    database.session().run("SET lock_timeout = '20s'; SELECT offload.unload('ledger')")
    assert sorted(fetched + ledger.rows("FETCH ALL FROM page")) == sorted(expected)


def test_interleaved_cursors_and_queries(ledger):
    expected, summary = ledger.rows(ORDERED), ledger.rows(SUMMARY)
    ledger.run("SET offload.mode = require; BEGIN")
    ledger.run(f"DECLARE up CURSOR FOR {ORDERED}; DECLARE down CURSOR FOR {ORDERED} DESC")
    for start in range(0, 6000, 1500):
        assert ledger.rows("FETCH 1500 FROM up") == expected[start : start + 1500]
        assert ledger.rows(SUMMARY) == summary
        assert ledger.rows("FETCH 1500 FROM down") == expected[::-1][start : start + 1500]
    ledger.run("CLOSE up; ROLLBACK")
    assert ledger.rows(SUMMARY) == summary


@pytest.mark.parametrize("declaration", ["SCROLL CURSOR", "SCROLL CURSOR WITH HOLD"])
def test_scrolling(ledger, declaration):
    moves = ["5", "BACKWARD 2", "ABSOLUTE 2049", "RELATIVE -3", "LAST", "NEXT", "PRIOR", "FIRST"]

    def scroll(mode):
        ledger.run(f"SET offload.mode = {mode}; BEGIN; DECLARE page {declaration} FOR {ORDERED}")
        ledger.run("FETCH 7 FROM page")
        if "HOLD" in declaration:
            ledger.run("COMMIT; BEGIN")
        fetched = [ledger.rows(f"FETCH {move} FROM page") for move in moves]
        ledger.run("CLOSE page; COMMIT")
        return fetched

    before = ledger.database.counters()
    assert scroll("require") == scroll("off")
    assert ledger.database.counters().offloaded > before.offloaded


def test_copy_to(ledger):
    def copied(mode):
        with (
            ledger.setting("offload.mode", mode),
            ledger.connection.cursor().copy(f"COPY ({ORDERED}) TO STDOUT") as copy,
        ):
            return b"".join(copy)

    assert copied("require") == copied("off")
