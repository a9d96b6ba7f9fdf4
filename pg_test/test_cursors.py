"""A cursor can do whatever it could with PostgreSQL's own plan."""

import pytest

PLAIN = "SELECT id, amount FROM ledger WHERE memo LIKE '%7'"
SORTED = "SELECT memo, count(*) FROM ledger GROUP BY memo ORDER BY memo"
PARTIAL = "SELECT memo, count(*), random() < 2 FROM ledger GROUP BY memo ORDER BY memo"


def replay(session, mode, statements):
    session.run(f"BEGIN; SET LOCAL offload.mode = {mode}")
    outcomes = [session.attempt(statement) for statement in statements]
    session.run("ROLLBACK")
    return [(outcome.sqlstate, outcome.rows, outcome.command_tag) for outcome in outcomes]


@pytest.mark.parametrize("sql", [f"/*+ OFFLOAD */ {PLAIN}", SORTED, PARTIAL])
def test_it_moves_backward_without_scroll(ledger, sql):
    moves = ["MOVE ALL IN c", "FETCH BACKWARD 2 FROM c", "FETCH FIRST FROM c"]
    before = ledger.database.counters().offloaded
    actual = replay(ledger, "force", [f"DECLARE c CURSOR FOR {sql}", *moves])
    assert ledger.database.counters().offloaded > before
    plain = sql.removeprefix("/*+ OFFLOAD */")
    assert actual == replay(ledger, "off", [f"DECLARE c CURSOR FOR {plain}", *moves])


@pytest.mark.parametrize("sql", [PLAIN, f"{PLAIN} LIMIT 9", f"{PLAIN} AND random() < 2"])
def test_where_current_of(ledger, sql):
    statements = [
        f"DECLARE c CURSOR FOR {sql}",
        "FETCH 3 FROM c",
        "UPDATE ledger SET amount = -1 WHERE CURRENT OF c RETURNING id",
        "FETCH 1 FROM c",
        "DELETE FROM ledger WHERE CURRENT OF c RETURNING id",
    ]
    actual = replay(ledger, "force", statements)
    assert actual == replay(ledger, "off", statements)
    assert actual[2] == (None, [("27",)], "UPDATE 1")


def test_where_current_of_in_a_function(ledger):
    block = f"""DO $$
        DECLARE c CURSOR FOR {PLAIN};
        BEGIN FOR r IN c LOOP DELETE FROM ledger WHERE CURRENT OF c; END LOOP; END
    $$"""
    assert ledger.outcome(block, "force").sqlstate is None
    assert ledger.rows(PLAIN) == []
