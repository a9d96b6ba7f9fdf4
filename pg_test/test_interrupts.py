"""Cancels, panics and exhausted memory end a statement promptly, and harm nothing else."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from pg_test.database import wait_until
from pg_test.ledger import SUMMARY, assert_all_from_store

# Each has 10^12 or more combinations to try, so only an interrupt ends it.
ENDLESS = {
    "cross_join": "SELECT sum((a.id::bigint * b.id + c.id) % (a.amount + 1)) FROM ledger a, ledger b, ledger c",
    "hash_join": "SELECT sum((a.id::bigint * b.id + c.id) % d.id) FROM ledger a JOIN ledger b USING (memo)"
    " JOIN ledger c USING (memo) JOIN ledger d USING (memo)",
    "no_output": "SELECT a.id FROM ledger a, ledger b, ledger c WHERE (a.id + b.id + c.id) % 7 = 9",
}
each_endless = pytest.mark.parametrize("sql", ENDLESS.values(), ids=ENDLESS)
PROMPT_SECONDS = 15
IN_USE = "SELECT memory_bytes, threads FROM offload.stats"


def interrupted(session, sql, interrupt):
    """Runs `sql` in the engine, calls the function named `interrupt` on it, and returns the error."""
    observer = session.database.session()
    pid = session.connection.info.backend_pid
    underway = f"""
        SELECT state = 'active' AND clock_timestamp() > query_start + interval '200 ms'
        FROM pg_stat_activity WHERE pid = {pid}
    """
    session.run("SET offload.mode = require")
    pool = ThreadPoolExecutor()
    running = pool.submit(session.run, sql)
    pool.shutdown(wait=False)
    wait_until(lambda: running.done() or observer.value(underway), "the query runs")
    observer.run(f"SELECT {interrupt}({pid})")
    return running.exception(timeout=PROMPT_SECONDS)


@each_endless
def test_cancel(ledger, sql):
    fell_back = ledger.database.counters().fell_back
    assert isinstance(interrupted(ledger, sql, "pg_cancel_backend"), psycopg.errors.QueryCanceled)
    assert ledger.database.counters().fell_back == fell_back
    assert_all_from_store(ledger)


@each_endless
@pytest.mark.timeout(PROMPT_SECONDS, func_only=True)
def test_statement_timeout(ledger, sql):
    ledger.run("SET offload.mode = require; BEGIN; SET LOCAL statement_timeout = '200ms'")
    assert ledger.attempt(sql).sqlstate == "57014"
    ledger.run("COMMIT")
    assert_all_from_store(ledger)


def test_terminate_ends_one_session_and_frees_its_share(database, ledger):
    bystander = database.session()
    idle = bystander.rows(IN_USE)
    error = interrupted(ledger, ENDLESS["hash_join"], "pg_terminate_backend")
    assert isinstance(error, psycopg.errors.AdminShutdown)
    wait_until(lambda: bystander.rows(IN_USE) == idle, "memory and threads are given back")
    assert_all_from_store(bystander)


def test_panic_ends_the_statement_alone(ledger):
    ledger.run("BEGIN; DELETE FROM ledger WHERE id = 1")
    with ledger.setting("offload.debug_panic", "on"):
        for _ in range(3):
            ledger.assert_fails(SUMMARY, "XX000", "require")
    ledger.run("COMMIT")
    assert ledger.assert_offloaded(SUMMARY)[0][0] == "19999"


def test_a_data_error_is_raised_by_the_postgresql_plan(ledger):
    sql = "SELECT sum(id / amount) FROM ledger"
    outcome, rise = ledger.counted(sql, "require")
    assert outcome == ledger.outcome(sql, "off")
    assert (outcome.sqlstate, rise.fell_back) == ("22012", 1)
    assert_all_from_store(ledger)


def test_an_error_in_the_engine_can_be_caught(ledger):
    ledger.run("""
        CREATE FUNCTION guarded() RETURNS bigint LANGUAGE plpgsql AS $$
        BEGIN RETURN (SELECT sum(id / amount) FROM ledger);
        EXCEPTION WHEN division_by_zero THEN RETURN (SELECT count(*) FROM ledger); END $$
    """)
    assert ledger.outcome("SELECT guarded()", "force").rows == [("20000",)]


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT count(*), max(n) FROM (SELECT count(*) AS n FROM hashes GROUP BY hash) per",
        "SELECT count(*) FROM hashes x JOIN hashes y USING (hash)",
        "SELECT hash FROM hashes ORDER BY hash OFFSET 199990",
    ],
    ids=["group", "join", "sort"],
)
def test_a_query_over_its_memory_falls_back(session, sql):
    session.run(
        "CREATE TABLE hashes AS SELECT md5(g::text) AS hash FROM generate_series(1, 200000) g"
    )
    session.load("hashes")
    with session.setting("offload.work_mem", "64kB"):
        assert session.assert_same(sql, "force").fell_back == 1
        assert session.analyzed_node(sql, "force")["Fallback"] is True
        session.assert_fails(sql, "0A000", "require")
    session.assert_offloaded(sql)
