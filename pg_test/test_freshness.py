"""A query sees exactly its snapshot, and reads from the heap only the blocks that it must."""

import psycopg
import pytest

from pg_test.database import wait_until
from pg_test.ledger import SUMMARY, assert_all_from_store, assert_few_from_heap

WRITES = {
    "insert": "INSERT INTO ledger VALUES (-5, 1000000, 'a new memo')",
    "update": "UPDATE ledger SET amount = -777, memo = 'zzz' WHERE id = 5000",
    "delete": "DELETE FROM ledger WHERE id = 12345",
}
each_write = pytest.mark.parametrize("write", WRITES.values(), ids=WRITES)


@pytest.fixture
def other(database):
    return database.session()


def test_a_load_needs_no_vacuum(ledger):
    assert assert_all_from_store(ledger)[0][0] == "20000"


@each_write
@pytest.mark.parametrize("synchronous_commit", ["on", "off"])
def test_committed_write_shows_in_the_next_query(ledger, other, write, synchronous_commit):
    before = assert_all_from_store(ledger)
    other.run(f"SET synchronous_commit = {synchronous_commit}")
    other.run(write)
    after = assert_few_from_heap(ledger)
    assert after != before
    assert assert_few_from_heap(ledger.database.session()) == after


def test_a_query_does_not_flush_writes_that_it_cannot_see(ledger, other):
    before = assert_all_from_store(ledger)
    other.run("BEGIN")

    def leaves_them_unflushed():
        other.run("UPDATE ledger SET amount = amount + 1 WHERE id = 77")
        written = other.value("SELECT pg_current_wal_insert_lsn()")
        assert ledger.assert_offloaded(SUMMARY) == before
        return other.value(f"SELECT pg_current_wal_flush_lsn() < '{written}'")

    wait_until(leaves_them_unflushed, "a query leaves the WAL unflushed")
    other.run("SET LOCAL synchronous_commit = off; COMMIT")
    assert ledger.assert_offloaded(SUMMARY) != before


@pytest.mark.parametrize("later", [0, 40, 1500])
def test_an_old_transactions_asynchronous_commit_shows(ledger, other, later):
    third = ledger.database.session()
    for _ in range(5):
        other.run("SET synchronous_commit = off; BEGIN; SELECT txid_current()")
        third.run(
            f"DO $$BEGIN FOR i IN 0..{later} LOOP PERFORM txid_current(); COMMIT; END LOOP; END$$"
        )
        before = ledger.assert_offloaded(SUMMARY)
        other.run(
            "SAVEPOINT s; UPDATE ledger SET amount = amount + 1 WHERE id = (SELECT txid_current() * 997 % 9000 + 1)"
        )
        other.run("COMMIT")
        assert ledger.assert_offloaded(SUMMARY) != before


def test_each_of_many_asynchronous_commits_shows(ledger, other):
    other.run("SET synchronous_commit = off")
    for step in range(1, 151):
        other.run(f"UPDATE ledger SET amount = 1000 WHERE id = {step * 131}")
        marked = ledger.outcome("SELECT count(*) FROM ledger WHERE amount = 1000", "require")
        assert marked.rows == [(str(step),)]


@each_write
def test_uncommitted_write_shows_to_its_own_session_alone(ledger, other, write):
    before = assert_all_from_store(ledger)
    ledger.run("BEGIN")
    ledger.run(write)
    own = assert_few_from_heap(ledger)
    assert own != before
    assert other.assert_offloaded(SUMMARY) == before
    ledger.run("COMMIT")
    assert assert_few_from_heap(other) == own


@each_write
@pytest.mark.parametrize("undo", ["ROLLBACK", "ROLLBACK TO start"])
def test_rolled_back_write_vanishes(ledger, write, undo):
    before = assert_all_from_store(ledger)
    ledger.run("BEGIN; SAVEPOINT start")
    ledger.run(write)
    assert ledger.assert_offloaded(SUMMARY) != before
    ledger.run(undo)
    assert ledger.assert_offloaded(SUMMARY) == before


@each_write
@pytest.mark.parametrize("maintenance", ["SELECT 1", "SELECT offload.refresh('ledger')"])
def test_older_snapshot_does_not_see_a_write(ledger, other, write, maintenance):
    ledger.run("BEGIN ISOLATION LEVEL REPEATABLE READ")
    before = assert_all_from_store(ledger)
    other.run(write)
    other.run(maintenance)
    assert ledger.assert_offloaded(SUMMARY) == before
    assert ledger.blocks(SUMMARY).heap > 0
    ledger.run("COMMIT")
    assert ledger.assert_offloaded(SUMMARY) != before


@each_write
def test_snapshot_older_than_the_load(database, other, write):
    reader = database.session_with("ledger")
    reader.run("BEGIN ISOLATION LEVEL REPEATABLE READ")
    before = reader.oracle(SUMMARY).rows
    other.run(write)
    other.load("ledger")
    assert reader.assert_offloaded(SUMMARY) == before
    assert reader.blocks(SUMMARY).heap > 0
    assert other.assert_offloaded(SUMMARY) != before


@each_write
def test_load_from_an_old_snapshot_hides_nothing_from_newer_ones(database, other, write):
    loader = database.session_with("ledger")
    loader.run("BEGIN ISOLATION LEVEL REPEATABLE READ")
    before = loader.oracle(SUMMARY).rows
    other.run(write)
    loader.load("ledger")
    assert loader.assert_offloaded(SUMMARY) == before
    loader.run("COMMIT")
    assert other.assert_offloaded(SUMMARY) != before


@each_write
@pytest.mark.parametrize("end", ["COMMIT", "ROLLBACK"])
def test_load_beside_an_open_writer(database, other, write, end):
    loader = database.session_with("ledger")
    before = loader.oracle(SUMMARY).rows
    other.run("BEGIN")
    other.run(write)
    loader.run("SET lock_timeout = '20s'")
    loader.load("ledger")
    assert loader.assert_offloaded(SUMMARY) == before
    assert other.assert_offloaded(SUMMARY) != before
    other.run(end)
    assert (assert_few_from_heap(loader) != before) == (end == "COMMIT")


@pytest.mark.parametrize("end", ["COMMIT", "ROLLBACK"])
def test_load_beside_a_prepared_transaction(database, other, end):
    loader = database.session_with("ledger")
    before = loader.oracle(SUMMARY).rows
    other.run(f"BEGIN; SAVEPOINT s; {WRITES['update']}; PREPARE TRANSACTION 'pending'")
    try:
        loader.load("ledger")
        assert loader.assert_offloaded(SUMMARY) == before
    finally:
        other.run(f"{end} PREPARED 'pending'")
    assert (loader.assert_offloaded(SUMMARY) != before) == (end == "COMMIT")


@each_write
def test_load_after_an_own_write_that_is_then_undone(database, other, write):
    loader = database.session_with("ledger")
    before = loader.oracle(SUMMARY).rows
    loader.load("ledger")
    loader.run("BEGIN")
    loader.run(write)
    loader.run("SELECT offload.refresh('ledger')")
    assert loader.assert_offloaded(SUMMARY) != before
    assert other.assert_offloaded(SUMMARY) == before
    loader.run("ROLLBACK")
    assert loader.assert_offloaded(SUMMARY) == before


def test_a_load_holds_no_lock_that_blocks_dml(database, other):
    loader = database.session_with("ledger")
    loader.run("BEGIN")
    loader.load("ledger")
    other.run("SET lock_timeout = '20s'")
    for write in WRITES.values():
        other.run(write)
    loader.run("COMMIT")
    assert_few_from_heap(loader, at_most=4)


def test_refresh_folds_changes_into_the_store(ledger):
    changed_blocks = "SELECT changed_blocks FROM offload.tables"
    assert ledger.value(changed_blocks) == 0
    for write in WRITES.values():
        ledger.run(write)
    changed = assert_few_from_heap(ledger, at_most=4)
    assert 1 <= ledger.value(changed_blocks) <= 4
    ledger.run("SELECT offload.refresh('ledger')")
    assert assert_all_from_store(ledger) == changed
    assert ledger.value(changed_blocks) == 0


def test_writes_to_another_table_cost_nothing(ledger):
    ledger.run("CREATE TABLE twin AS SELECT * FROM ledger; UPDATE twin SET amount = 0")
    assert_all_from_store(ledger)


def test_freezing_changes_no_block(ledger):
    ledger.run("VACUUM (FREEZE, ANALYZE) ledger")
    assert_all_from_store(ledger)


def test_copy_upsert_and_merge_show(ledger):
    ledger.run("CREATE UNIQUE INDEX ON ledger (id)")
    answers = [ledger.assert_offloaded(SUMMARY)]
    with ledger.connection.cursor().copy("COPY ledger FROM STDIN") as copy:
        for key in range(30000, 31000):
            copy.write_row((key, 1, "copied"))
    answers.append(ledger.assert_offloaded(SUMMARY))
    ledger.run(
        "INSERT INTO ledger VALUES (7, 0, ''), (-7, 9, '') ON CONFLICT (id) DO UPDATE SET amount = 500"
    )
    answers.append(ledger.assert_offloaded(SUMMARY))
    ledger.run(
        "MERGE INTO ledger USING (SELECT 9000 AS id) s ON s.id = ledger.id WHEN MATCHED THEN DELETE"
    )
    answers.append(ledger.assert_offloaded(SUMMARY))
    assert len({rows[0] for rows in answers}) == 4
    assert ledger.blocks(SUMMARY).store > 0


def test_row_locks_hide_no_row(ledger, other):
    before = assert_all_from_store(ledger)
    other.run("BEGIN; SELECT FROM ledger WHERE id < 500 FOR SHARE")
    ledger.run("SELECT FROM ledger WHERE id < 300 FOR KEY SHARE")
    ledger.run("SELECT offload.refresh('ledger')")
    other.run("COMMIT")
    assert ledger.assert_offloaded(SUMMARY) == before


def test_vacuum_that_truncates_and_inserts_that_regrow(ledger):
    blocks = ledger.heap_blocks("ledger")
    ledger.run("DELETE FROM ledger WHERE id > 8000")
    ledger.run("VACUUM ledger")
    assert ledger.heap_blocks("ledger") < blocks
    assert ledger.assert_offloaded(SUMMARY)[0][0] == "8000"
    ledger.run("INSERT INTO ledger SELECT -g, 3, 'regrown' FROM generate_series(1, 15000) g")
    assert ledger.assert_offloaded(SUMMARY)[0][0] == "23000"


def test_space_that_vacuum_freed_is_reused(ledger):
    ledger.run("DELETE FROM ledger WHERE id BETWEEN 3000 AND 4000")
    ledger.run("VACUUM ledger")
    ledger.run("SELECT offload.refresh('ledger')")
    ledger.run("INSERT INTO ledger SELECT -g, 3, 'reused' FROM generate_series(1, 900) g")
    assert_few_from_heap(ledger, at_most=12)


def test_a_function_sees_its_own_writes_between_statements(ledger):
    ledger.run("""
        CREATE FUNCTION drain() RETURNS SETOF bigint LANGUAGE plpgsql AS $$
        DECLARE remaining bigint;
        BEGIN
            FOR round IN 1..3 LOOP
                DELETE FROM ledger WHERE amount = round;
                SELECT count(*) INTO remaining FROM ledger;
                RETURN NEXT remaining;
            END LOOP;
        END $$
    """)
    outcome, rise = ledger.counted("SELECT drain()", "force")
    assert outcome.rows == [("19800",), ("19600",), ("19400",)]
    assert rise.offloaded == 3


def test_serializable_write_skew_is_caught(ledger, other):
    for session in (ledger, other):
        session.run("BEGIN ISOLATION LEVEL SERIALIZABLE")
        # Without the oracle, whose scan would take the predicate lock that is being tested.
        outcome, rise = session.counted(SUMMARY, "require")
        assert (outcome.sqlstate, rise.offloaded, rise.fell_back) == (None, 1, 0)
    with pytest.raises(psycopg.errors.SerializationFailure):
        for session in (ledger, other):
            session.run(WRITES["insert"])
        for session in (ledger, other):
            session.run("COMMIT")


def test_serializable_read_after_a_concurrent_write_is_caught(ledger, other):
    ledger.run("CREATE TABLE totals (total bigint)")
    # For a smaller table, reading the heap is quicker than waiting for its writers.
    ledger.run("INSERT INTO ledger SELECT ledger.* FROM ledger, generate_series(1, 2)")
    ledger.run("SELECT offload.refresh('ledger')")
    other.run("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT count(*) FROM totals")
    other.run(WRITES["update"])
    ledger.run("BEGIN ISOLATION LEVEL SERIALIZABLE")
    outcome, rise = ledger.counted(SUMMARY, "require")
    assert (outcome.sqlstate, rise.offloaded, rise.fell_back) == (None, 1, 0)
    assert ledger.blocks(SUMMARY).store > 300
    with pytest.raises(psycopg.errors.SerializationFailure):
        ledger.run("INSERT INTO totals VALUES (1)")
        other.run("COMMIT")
        ledger.run("COMMIT")


def test_the_wal_is_read_from_the_start_of_a_segment(database):
    """On a server with assertions, the reader insists on the place of a record."""
    session = database.session_with("ledger")
    session.run("SELECT pg_switch_wal()")
    session.load("ledger")
    session.run("UPDATE ledger SET amount = -1 WHERE id = 5000")
    assert_few_from_heap(session)
