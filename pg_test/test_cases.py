"""Each file of cases/ is set-up, a `-- queries` line, then statements for one transaction."""

from pathlib import Path

import pytest

from pg_test.session import difference

CASES = sorted((Path(__file__).parent / "cases").glob("*.sql"))

ROOT_TABLES = """
    SELECT oid::regclass::text FROM pg_class
    WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'p') AND NOT relispartition
"""


def replay(database, statements, mode, switch="auto"):
    session = database.session()
    session.run(f"SET offload.mode = {mode}; SET offload.switch = {switch}")
    session.run("BEGIN")
    outcomes = [session.attempt(statement) for statement in statements]
    session.run("ROLLBACK")
    return outcomes


@pytest.mark.parametrize("case", CASES, ids=lambda path: path.stem)
@pytest.mark.parametrize("switch", ["auto", "on"])
def test_case(database, session, case, switch):
    setup, queries = case.read_text(encoding="utf-8").split("-- queries\n")
    statements = queries.strip().splitlines()
    session.run(setup)
    session.load(*(table for (table,) in session.rows(ROOT_TABLES)))

    # The engine goes first: the other run's writes, though rolled back, would send it to the heap.
    before = database.counters()
    forced = replay(database, statements, "force", switch)
    after = database.counters()
    expected = replay(database, statements, "off")

    problems = [
        f"{problem}\n{statement}"
        for statement, want, got in zip(statements, expected, forced, strict=True)
        if (problem := difference(statement, want, got))
    ]
    assert not problems, "\n\n".join(problems)
    assert after.offloaded > before.offloaded
