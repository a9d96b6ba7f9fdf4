"""Checks on the table of data/ledger.sql, which say where its blocks were read from."""

from pg_test.database import wait_until

SUMMARY = "SELECT count(*), sum(id), sum(amount), min(memo), max(memo) FROM ledger"


def assert_all_from_store(session):
    rows = session.assert_offloaded(SUMMARY)
    assert session.blocks(SUMMARY) == (session.heap_blocks("ledger"), 0)
    return rows


def assert_all_from_heap(session):
    rows = session.assert_offloaded(SUMMARY)
    assert session.blocks(SUMMARY) == (0, session.heap_blocks("ledger"))
    return rows


def assert_few_from_heap(session, at_most=3):
    """An update touches the old version's block and the new one's, which may be a new block."""
    rows = session.assert_offloaded(SUMMARY)
    blocks = session.blocks(SUMMARY)
    assert 1 <= blocks.heap <= at_most
    assert blocks.store + blocks.heap == session.heap_blocks("ledger")
    return rows


def wait_until_current(session, table="ledger"):
    """Waits for the worker, without a query that could do its work."""
    current = f"""
        SELECT count(*) = 1 FROM offload.tables
        WHERE relation = '{table}'::regclass AND state = 'ready' AND changed_blocks = 0
    """
    wait_until(lambda: session.value(current), f"the copy of {table} is current")


def assert_catches_up(session):
    """The answer is right at once, and soon comes from the store alone."""
    rows = session.assert_offloaded(SUMMARY)
    wait_until_current(session)
    assert assert_all_from_store(session) == rows
    return rows


def assert_no_stray_file(database, session):
    def is_tidy():
        try:
            sizes = [path.stat().st_size for path in database.store_files("*.chunk")]
        except FileNotFoundError:
            return False
        named = session.value("SELECT coalesce(sum(bytes), 0) FROM offload.tables")
        # The sample is the one chunk that the view does not count.
        return sum(sizes) - named in (0, *sizes) and not database.store_files("*.tmp")

    wait_until(is_tidy, "superseded files are gone")
