"""DDL changes what a table holds without writing to its blocks."""

import pytest

from pg_test.ledger import SUMMARY, assert_all_from_heap, assert_all_from_store

EVERYTHING = "SELECT * FROM ledger"
REFILL = "INSERT INTO ledger SELECT g, 5, 'refilled' FROM generate_series(1, 3000) g"
REWRITES = {
    "truncate": f"TRUNCATE ledger; {REFILL}",
    "vacuum_full": "VACUUM FULL ledger",
    "cluster": "CREATE INDEX by_amount ON ledger (amount); CLUSTER ledger USING by_amount",
    "retype": "ALTER TABLE ledger ALTER amount TYPE numeric(9,2) USING amount / 3.0",
    "same_type": "ALTER TABLE ledger ALTER amount TYPE int USING amount + 1",
}


@pytest.mark.parametrize("ddl", REWRITES.values(), ids=REWRITES)
@pytest.mark.parametrize("repair", ["refresh", "load"])
def test_a_rewritten_table_is_read_from_the_heap_until_repaired(database, ledger, ddl, repair):
    assert_all_from_store(ledger)
    database.session().run(ddl)
    rewritten = assert_all_from_heap(ledger)
    assert ledger.state("ledger") == "stale"
    ledger.run(f"SELECT offload.{repair}('ledger')")
    assert ledger.state("ledger") == "ready"
    assert assert_all_from_store(ledger) == rewritten


@pytest.mark.parametrize("ddl", [REWRITES["truncate"], REWRITES["retype"], "DROP TABLE ledger"])
def test_rolled_back_ddl_leaves_the_copy_usable(ledger, ddl):
    before = assert_all_from_store(ledger)
    ledger.run(f"BEGIN; {ddl}; ROLLBACK")
    assert assert_all_from_store(ledger) == before


def test_a_copy_of_a_rolled_back_rewrite_is_not_used(ledger):
    before = assert_all_from_store(ledger)
    ledger.run(f"BEGIN; {REWRITES['truncate']}")
    ledger.load("ledger")
    assert ledger.assert_offloaded(SUMMARY) != before
    ledger.run("ROLLBACK")
    assert ledger.assert_offloaded(SUMMARY) == before


def test_truncate_of_a_table_made_in_the_same_transaction(session):
    """Such a table is emptied in place, and keeps its file node."""
    session.run(f"BEGIN; CREATE TABLE ledger (id int, amount int, memo text); {REFILL}")
    session.load("ledger")
    session.run("TRUNCATE ledger")
    assert session.assert_offloaded(SUMMARY)[0][0] == "0"
    session.run("INSERT INTO ledger VALUES (1, 2, 'only'); COMMIT")
    assert session.assert_offloaded(SUMMARY)[0][0] == "1"


@pytest.mark.parametrize("column", ["int", "int DEFAULT 42", "text DEFAULT 'old'", "serial"])
def test_added_column(ledger, column):
    ledger.run(f"ALTER TABLE ledger ADD extra {column}")
    ledger.assert_offloaded(EVERYTHING)
    assert ledger.state("ledger") == "stale"
    ledger.run("SELECT offload.refresh('ledger')")
    ledger.assert_offloaded(EVERYTHING)
    assert ledger.blocks(EVERYTHING).heap == 0


@pytest.mark.parametrize(
    "ddl",
    [
        "ALTER TABLE ledger DROP amount",
        "ALTER TABLE ledger DROP amount, ADD amount int DEFAULT 1",
        "ALTER TABLE ledger RENAME id TO was; ALTER TABLE ledger RENAME amount TO id",
        "ALTER TABLE ledger ALTER memo TYPE varchar",
        "ALTER TABLE ledger SET UNLOGGED; UPDATE ledger SET amount = 0 WHERE id < 500",
        "ALTER TABLE ledger RENAME TO old; CREATE TABLE ledger AS SELECT * FROM old WHERE id < 9",
        "DROP TABLE ledger; CREATE TABLE ledger AS SELECT 1 AS id",
    ],
)
def test_catalog_change(database, ledger, ddl):
    before = ledger.oracle(EVERYTHING)
    ledger.assert_offloaded(EVERYTHING)
    database.session().run(ddl)
    ledger.assert_offloaded(EVERYTHING)
    assert ledger.oracle(EVERYTHING) != before


def test_a_default_from_a_rolled_back_column_is_forgotten(ledger):
    ledger.run("BEGIN; ALTER TABLE ledger ADD extra int DEFAULT 1")
    ledger.load("ledger")
    ledger.run("ROLLBACK")
    ledger.run("ALTER TABLE ledger ADD extra int DEFAULT 2")
    assert ledger.assert_offloaded("SELECT sum(extra) FROM ledger") == [("40000",)]


def test_renaming_and_indexing_keep_the_copy(ledger):
    ledger.run("""
        CREATE INDEX ON ledger (id);
        CREATE SCHEMA books;
        ALTER TABLE ledger SET SCHEMA books;
        SET search_path = books
    """)
    assert_all_from_store(ledger)


def test_partitions_are_loaded_and_followed(session):
    session.run("""
        CREATE TABLE meter (k int, v int, note text) PARTITION BY RANGE (k);
        CREATE TABLE low PARTITION OF meter FOR VALUES FROM (0) TO (10);
        CREATE TABLE high (note text, junk int, v int, k int) PARTITION BY LIST (v);
        ALTER TABLE high DROP junk;
        CREATE TABLE high_rest PARTITION OF high DEFAULT;
        ALTER TABLE meter ATTACH PARTITION high FOR VALUES FROM (10) TO (20);
        INSERT INTO meter SELECT g % 20, g, 'n' || g % 3 FROM generate_series(1, 6000) g
    """)
    by_key = "SELECT k, note, count(*), sum(v) FROM meter GROUP BY k, note"
    session.load("meter")
    session.assert_offloaded(by_key)
    stored = session.heap_blocks("low") + session.heap_blocks("high_rest")
    assert session.blocks(by_key) == (stored, 0)
    session.assert_offloaded("SELECT count(*), sum(v) FROM meter WHERE k = 12")
    session.assert_offloaded("SELECT count(*), sum(v) FROM high")
    for change in [
        "UPDATE meter SET k = k + 10 WHERE v < 5",
        "CREATE TABLE late PARTITION OF meter DEFAULT; INSERT INTO meter VALUES (99, 1, 'late')",
        "ALTER TABLE meter DETACH PARTITION low",
        "DROP TABLE high",
    ]:
        before = session.oracle(by_key).rows
        session.run(change)
        assert set(session.assert_offloaded(by_key)) != set(before)


def test_children_are_loaded_and_followed(database):
    session = database.session_with("ledger")
    session.run("""
        CREATE TABLE annex (extra date, memo text, amount int, id int);
        ALTER TABLE annex INHERIT ledger;
        INSERT INTO annex SELECT NULL, 'annex', 3, -g FROM generate_series(1, 1000) g
    """)
    session.load("ledger")
    assert session.assert_offloaded(SUMMARY)[0][0] == "21000"
    assert session.blocks(SUMMARY).heap == 0
    assert session.assert_offloaded("SELECT count(*) FROM ONLY ledger") == [("20000",)]
    session.run("ALTER TABLE annex NO INHERIT ledger")
    assert session.assert_offloaded(SUMMARY)[0][0] == "20000"
