"""offload.mode, the hints and the other settings."""

import pytest

from pg_test.ledger import SUMMARY

DECLINED = "SELECT ctid, id FROM ledger WHERE id < 50"


def test_the_default_is_auto(database):
    with database.cluster.connect(database.name) as connection:
        assert connection.execute("SHOW offload.mode").fetchall() == [("auto",)]


@pytest.mark.parametrize(("mode", "offloaded"), [("off", 0), ("force", 1), ("require", 1)])
def test_mode(ledger, mode, offloaded):
    assert ledger.assert_same(SUMMARY, mode).offloaded == offloaded


def test_only_force_offloads_an_unloaded_table(database):
    session = database.session_with("ledger")
    assert session.assert_same(SUMMARY, "auto").offloaded == 0
    assert session.assert_same(SUMMARY, "force").offloaded == 1


def test_require_gives_the_reason(ledger):
    assert "system column" in ledger.assert_fails(DECLINED, "0A000", "require").lower()


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT 1 + 1",
        "SELECT rank() OVER (ORDER BY oid) FROM pg_am",
        "SELECT state FROM offload.tables",
        "INSERT INTO ledger VALUES (0, 0, md5('x'))",
        "UPDATE ledger SET memo = md5(memo) WHERE id = 1",
        "DELETE FROM ledger WHERE id = 1",
    ],
)
def test_require_spares_all_but_selects_over_user_tables(ledger, sql):
    outcome = ledger.outcome(sql, "require")
    assert outcome.sqlstate is None, outcome.message


def test_for_update_still_locks(database, ledger):
    ledger.run("BEGIN")
    assert ledger.outcome("SELECT id FROM ledger WHERE id = 5 FOR UPDATE", "force").rows == [("5",)]
    database.session().assert_fails("SELECT FROM ledger WHERE id = 5 FOR UPDATE NOWAIT", "55P03")


def test_foreign_keys_are_checked_under_require(ledger):
    ledger.run(
        "ALTER TABLE ledger ADD PRIMARY KEY (id); CREATE TABLE notes (id int REFERENCES ledger)"
    )
    assert ledger.outcome("INSERT INTO notes VALUES (5)", "require").sqlstate is None
    ledger.assert_fails("INSERT INTO notes VALUES (-5)", "23503", "require")


@pytest.mark.parametrize(
    "statement",
    [
        "CREATE TABLE totals AS {}",
        "CREATE MATERIALIZED VIEW totals AS {}",
        "CREATE TABLE totals (memo text, total bigint); INSERT INTO totals {}",
    ],
    ids=["create_as", "materialized_view", "insert"],
)
def test_a_query_can_fill_a_table(ledger, statement):
    sql = "SELECT memo, sum(amount) FROM ledger GROUP BY memo"
    assert ledger.outcome(statement.format(sql), "force").sqlstate is None
    assert sorted(ledger.rows("SELECT * FROM totals")) == sorted(ledger.rows(sql))


def test_a_user_function_is_not_mistaken_for_its_namesake(ledger):
    ledger.run("""
        CREATE FUNCTION public.abs(int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN 1; END';
        CREATE FUNCTION always(int, int) RETURNS bool LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN true; END';
        CREATE OPERATOR public.< (FUNCTION = always, LEFTARG = int, RIGHTARG = int)
    """)
    ledger.assert_same("SELECT sum(public.abs(amount)) FROM ledger")
    ledger.assert_same("SELECT count(*) FROM ledger WHERE amount OPERATOR(public.<) 5")


@pytest.mark.parametrize(
    ("hint", "mode", "offloaded"),
    [
        ("/*+ OFFLOAD */", "off", 1),
        ("/*+offload*/", "auto", 1),
        ("/*+ Offload(Require) */", "off", 1),
        ("/*+ SeqScan(ledger) OFFLOAD */", "off", 1),
        ("/*+ NO_OFFLOAD */", "force", 0),
        ("/*+ no_offload */", "require", 0),
        ("/*+ NO_OFFLOAD(other ledger) */", "force", 0),
        ("/*+ NO_OFFLOAD(other) */", "force", 1),
        ("/*+ SeqScan(ledger) */", "force", 1),
        ("/* OFFLOAD */", "off", 0),
        ("/*+ SeqScan(ledger) */ /*+ OFFLOAD */", "off", 0),
    ],
)
def test_hint_overrides_the_setting(ledger, hint, mode, offloaded):
    expected = ledger.oracle(SUMMARY)
    for sql in (f"{hint} {SUMMARY}", SUMMARY.replace("SELECT", f"SELECT {hint}")):
        outcome, rise = ledger.counted(sql, mode)
        assert outcome == expected
        assert rise.offloaded == offloaded
    assert ledger.notices == []


def test_require_hint_raises(ledger):
    ledger.assert_fails(f"/*+ OFFLOAD(REQUIRE) */ {DECLINED}", "0A000", "auto")
    assert ledger.outcome(f"/*+ OFFLOAD */ {DECLINED}", "require").sqlstate is None


def test_a_hint_in_a_string_is_data(ledger):
    _, rise = ledger.counted(f"{SUMMARY} WHERE memo <> '/*+ NO_OFFLOAD */'", "force")
    assert rise.offloaded == 1


def test_a_hint_belongs_to_its_own_statement(ledger):
    _, rise = ledger.counted(f"/*+ OFFLOAD */ {SUMMARY}; {SUMMARY}", "off")
    assert rise.offloaded == 1


@pytest.mark.parametrize("hint", ["OFFLOAD(SOMETIMES)", "OFFLOAD(REQUIRE", "NO_OFFLOAD(ledger"])
def test_malformed_hint_warns(ledger, hint):
    assert ledger.outcome(f"/*+ {hint} */ {SUMMARY}", "auto") == ledger.oracle(SUMMARY)
    assert [level for level, _ in ledger.notices] == ["WARNING"]


@pytest.mark.parametrize(
    "assignment", ["mode = sometimes", "simd = mmx", "threads = -5", "work_mem = 'plenty'"]
)
def test_bad_setting_is_refused(session, assignment):
    session.assert_fails(f"SET offload.{assignment}", "22023")
