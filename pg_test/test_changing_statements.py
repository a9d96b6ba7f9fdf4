"""UPDATE, DELETE, MERGE and WITH queries that change data: the engine reads, and PostgreSQL writes."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from pg_test.database import wait_until
from pg_test.session import difference

TOTALS = "SELECT amount AS id, sum(id) AS total FROM ledger GROUP BY 1"
STATEMENTS = [
    f"UPDATE accounts a SET total = t.total FROM ({TOTALS}) t WHERE t.id = a.id RETURNING a.*, t.total",
    "UPDATE accounts a SET total = l.amount FROM ledger l JOIN ledger m ON m.id = l.id + 1 WHERE l.id = a.id * 7 AND m.memo > 'memo 3' RETURNING m.memo",
    f"WITH t AS MATERIALIZED ({TOTALS}) UPDATE accounts a SET total = t.total FROM t WHERE t.id = a.id",
    "UPDATE accounts SET total = (SELECT max(id) FROM ledger) WHERE id IN (SELECT amount FROM ledger GROUP BY 1 HAVING sum(id) > 2000000)",
    f"UPDATE accounts a SET (id, total) = (SELECT t.id + 1000, t.total) FROM ({TOTALS}) t WHERE t.id = a.id",
    f"UPDATE ledger l SET amount = t.total FROM ({TOTALS}) t WHERE t.id = l.amount AND l.id % 50 = 0",
    f"UPDATE accounts_view a SET total = t.total FROM ({TOTALS}) t WHERE t.id = a.id",
    f"DELETE FROM accounts a USING ({TOTALS}) t WHERE t.id = a.id AND t.total % 3 = 0 RETURNING t",
    "DELETE FROM ledger WHERE id NOT IN (SELECT max(id) FROM ledger GROUP BY memo, amount)",
    f"""MERGE INTO accounts a USING ({TOTALS}) t ON t.id = a.id WHEN MATCHED AND t.total % 3 = 0 THEN DELETE
        WHEN MATCHED THEN UPDATE SET total = t.total WHEN NOT MATCHED THEN INSERT VALUES (t.id, t.total)""",
    f"WITH gone AS (DELETE FROM accounts WHERE id % 2 = 0 RETURNING id) SELECT * FROM gone JOIN ({TOTALS}) t USING (id)",
    "WITH unread AS (DELETE FROM ledger WHERE id < 900) SELECT count(*), sum(id) FROM ledger",
    f"WITH unread AS (UPDATE accounts a SET total = t.total FROM ({TOTALS}) t WHERE t.id = a.id) SELECT 1",
    f"WITH moved AS (DELETE FROM accounts RETURNING id) INSERT INTO ledger SELECT id, total FROM moved JOIN ({TOTALS}) t USING (id)",
    """WITH RECURSIVE tree (id) AS (SELECT 1 UNION ALL SELECT l.id FROM tree JOIN ledger l ON l.id / 3 = tree.id)
        DELETE FROM accounts USING tree WHERE tree.id = accounts.id""",
]
CONTENTS = ["SELECT * FROM accounts", "SELECT count(*), sum(id), sum(amount) FROM ledger"]


@pytest.fixture
def accounts(ledger):
    ledger.run("""
        CREATE TABLE accounts AS SELECT id, 0::int8 AS total FROM generate_series(10, 150) id;
        CREATE VIEW accounts_view AS SELECT * FROM accounts WHERE id > 20 WITH CHECK OPTION;
        ANALYZE accounts, ledger
    """)
    return ledger


def effects(session, sql, mode):
    session.run("BEGIN")
    outcome, rise = session.counted(sql, mode)
    contents = [session.oracle(it) for it in CONTENTS]
    session.run("ROLLBACK")
    assert outcome.sqlstate is None, outcome.message
    assert (rise.offloaded > 0, rise.fell_back) == (mode != "off", 0)
    return [outcome, *contents]


@pytest.mark.parametrize("sql", STATEMENTS)
def test_the_effects_are_the_same(accounts, sql):
    actual, expected = (effects(accounts, sql, mode) for mode in ("force", "off"))
    assert not any(difference("", *pair) for pair in zip(expected, actual, strict=True))
    assert accounts.outcome(f"EXPLAIN (ANALYZE, VERBOSE) {sql}", "force").sqlstate is None


@pytest.mark.parametrize(
    "sql",
    [
        f"UPDATE accounts a SET total = a.total + t.total FROM ({TOTALS}) t WHERE t.id = a.id AND a.total < 6",
        "UPDATE accounts SET total = total + 1 WHERE total = 0 OR total NOT IN (SELECT amount + 6 FROM ledger GROUP BY amount)",
        "UPDATE accounts SET total = CASE WHEN total = 0 THEN 1 ELSE (SELECT sum(id) FROM ledger) END",
        f"MERGE INTO accounts a USING ({TOTALS}) t ON t.id = a.id WHEN MATCHED AND a.total < 6 THEN UPDATE SET total = a.total + t.total",
    ],
)
def test_a_row_that_another_transaction_changes_is_rechecked(database, accounts, sql):
    writer, watcher = database.session(), database.session()

    def contents(mode):
        accounts.run("UPDATE accounts SET total = 0")
        writer.run("BEGIN; UPDATE accounts SET total = id % 10 WHERE id < 60")
        before = database.counters()
        with ThreadPoolExecutor() as pool:
            outcome = pool.submit(accounts.outcome, sql, mode)
            wait_until(
                lambda: watcher.value("SELECT count(*) FROM pg_locks WHERE NOT granted"), "it waits"
            )
            writer.run("COMMIT")
        assert outcome.result().sqlstate is None, outcome.result().message
        assert (database.counters().offloaded > before.offloaded) == (mode != "off")
        return accounts.rows("SELECT * FROM accounts ORDER BY id")

    assert contents("force") == contents("off")


def test_auto_offloads_the_subquery_and_leaves_a_look_up(accounts):
    accounts.run(
        "INSERT INTO ledger SELECT g, g % 100 FROM generate_series(1, 300000) g; ANALYZE ledger"
    )
    accounts.run("SELECT offload.refresh('ledger')")
    assert accounts.counted(STATEMENTS[0], "auto")[1].offloaded == 1
    assert accounts.counted("UPDATE accounts SET total = 1 WHERE id = 12", "auto")[1] == (0, 0, 0)


def test_the_privileges_of_what_is_read_are_checked(accounts):
    accounts.run(
        "BEGIN; CREATE ROLE clerk_of_accounts; GRANT ALL ON accounts TO clerk_of_accounts; SET LOCAL ROLE clerk_of_accounts"
    )
    accounts.assert_fails(STATEMENTS[0], "42501", "force")
    accounts.run("ROLLBACK")


def test_a_statement_that_locks_rows_stays_in_postgresql(accounts):
    sql = f"UPDATE accounts SET total = 1 WHERE id IN (SELECT id FROM accounts JOIN ({TOTALS}) t USING (id) FOR UPDATE OF accounts)"
    outcome, rise = accounts.counted(sql, "force")
    assert (outcome.command_tag, rise.offloaded) == ("UPDATE 90", 0)
