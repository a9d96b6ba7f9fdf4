"""The background workers follow every change to rows and tables, and hold nobody up."""

import os
import time
from pathlib import Path

import pytest

from pg_test.database import temporary_database, wait_until
from pg_test.ledger import (
    SUMMARY,
    assert_all_from_store,
    assert_catches_up,
    assert_no_stray_file,
    wait_until_current,
)
from pg_test.servers import WITH_WORKERS, running_cluster

UPDATE = "UPDATE ledger SET amount = -777, memo = 'zzz' WHERE id = 5000"
REFILL = "INSERT INTO ledger SELECT g, 5, 'refilled' FROM generate_series(1, 3000) g"
WORKERS = """
    SELECT pid FROM pg_stat_activity
    WHERE backend_type = 'pg_offload worker' AND datname = current_database()
"""


@pytest.fixture(scope="module")
def cluster(installation):
    with running_cluster(installation, "workers", **WITH_WORKERS, wal_level="logical") as running:
        with running.connect() as admin:
            admin.execute("SET allow_in_place_tablespaces = on")
            admin.execute("CREATE TABLESPACE elsewhere LOCATION ''")
        yield running


def worker_of(session):
    wait_until(lambda: session.rows(WORKERS), "the worker runs")
    return session.value(WORKERS)


def test_the_worker_runs_at_a_lower_priority(ledger):
    worker = worker_of(ledger)
    wait_until(lambda: os.getpriority(os.PRIO_PROCESS, worker) > os.nice(0), "it is niced")
    group = Path(f"/proc/{worker}/autogroup")
    if group.exists():
        wait_until(lambda: group.read_text().endswith("nice 10\n"), "its scheduling group is niced")
        backend = Path(f"/proc/{ledger.value('SELECT pg_backend_pid()')}/autogroup")
        assert backend.read_text().endswith("nice 0\n")


ROW_CHANGES = {
    "hot_update": ["DELETE FROM ledger WHERE id = 4999", "VACUUM ledger", UPDATE, UPDATE],
    "bulk_update": ["UPDATE ledger SET amount = amount + 1"],
    "copy": ["COPY ledger FROM PROGRAM 'seq -f %g,1,copied 5000' (FORMAT csv)"],
    "upsert": [
        "CREATE UNIQUE INDEX ON ledger (id)",
        "INSERT INTO ledger VALUES (7, 0, ''), (-7, 9, '') ON CONFLICT (id) DO UPDATE SET amount = 500",
    ],
    "merge": [
        "MERGE INTO ledger USING generate_series(19000, 21000) g ON g = id"
        " WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT VALUES (g, 1, 'merged')"
    ],
    "subtransactions": [
        "DO $$ BEGIN FOR i IN 1..100 LOOP BEGIN DELETE FROM ledger WHERE id = i * 150; PERFORM 1 / (i % 3);"
        " EXCEPTION WHEN division_by_zero THEN END; END LOOP; END $$"
    ],
    "rollback": ["BEGIN; DELETE FROM ledger; ROLLBACK", UPDATE],
    "two_phase": [f"BEGIN; {UPDATE}; PREPARE TRANSACTION 'one'", "COMMIT PREPARED 'one'"],
    "asynchronous": ["SET synchronous_commit = off", UPDATE],
    "truncating_vacuum": ["DELETE FROM ledger WHERE id > 8000", "VACUUM ledger"],
    "block_reuse": ["DELETE FROM ledger WHERE id > 8000", "VACUUM ledger", REFILL, REFILL],
    "freezing": [UPDATE, "VACUUM FREEZE ledger"],
}


@pytest.mark.parametrize("statements", ROW_CHANGES.values(), ids=ROW_CHANGES)
def test_changed_rows_reach_the_store(database, ledger, statements):
    before, writer = assert_all_from_store(ledger), database.session()
    for statement in statements:
        writer.run(statement)
        ledger.assert_offloaded(SUMMARY)
    assert assert_catches_up(ledger) != before
    assert ledger.value("SELECT offload.verify('ledger')")
    assert ledger.rows("SELECT rows FROM offload.tables") == ledger.rows(
        "SELECT count(*) FROM ledger"
    )
    assert_no_stray_file(database, ledger)


def test_one_change_rewrites_no_chunk(database, session):
    session.run(
        "CREATE TABLE ledger AS SELECT g AS id, g AS amount, 'm' AS memo FROM generate_series(1, 400000) g"
    )
    session.load("ledger")
    before = set(database.store_files("*.chunk"))
    session.run(UPDATE)
    assert_catches_up(session)
    after = set(database.store_files("*.chunk"))
    assert before < after
    assert sum(path.stat().st_size for path in after - before) < 20_000


def test_units_are_merged_and_chunks_compacted(database, ledger):
    loaded = ledger.value("SELECT bytes FROM offload.tables")
    for key in range(1, 20000, 170):
        ledger.run(f"UPDATE ledger SET amount = 1 WHERE id = {key}")
        ledger.run("SELECT offload.refresh('ledger')")
        assert len(database.store_files("*.chunk")) < 20
    assert ledger.value("SELECT bytes FROM offload.tables") < 3 * loaded
    assert_all_from_store(ledger)


@pytest.mark.parametrize("end", ["COMMIT", "ROLLBACK"])
def test_an_open_writer_keeps_only_its_own_blocks_pending(database, ledger, end):
    writer = database.session()
    writer.run("BEGIN; DELETE FROM ledger WHERE id = 15000")
    ledger.run(UPDATE)
    wait_until(lambda: ledger.blocks(SUMMARY).heap == 1, "the committed change is folded in")
    during = ledger.assert_offloaded(SUMMARY)
    writer.run(end)
    assert (assert_catches_up(ledger) != during) == (end == "COMMIT")


def test_an_update_under_a_multixact(database, ledger):
    locker, writer = database.session(), database.session()
    locker.run("BEGIN; SELECT FROM ledger WHERE id BETWEEN 4990 AND 5010 FOR KEY SHARE")
    writer.run(f"BEGIN; {UPDATE}")
    ledger.run("SELECT offload.refresh('ledger')")
    before = ledger.assert_offloaded(SUMMARY)
    writer.run("COMMIT")
    assert assert_catches_up(ledger) != before


def test_an_imported_snapshot_and_a_cursor_keep_their_rows(database, ledger):
    exporter, importer = database.session(), database.session()
    exporter.run("BEGIN ISOLATION LEVEL REPEATABLE READ")
    name, before = exporter.value("SELECT pg_export_snapshot()"), exporter.rows(SUMMARY)
    exporter.run(f"SET offload.mode = require; DECLARE late CURSOR FOR {SUMMARY}")
    ledger.run("UPDATE ledger SET amount = 0")
    assert_catches_up(ledger)
    importer.run(f"BEGIN ISOLATION LEVEL REPEATABLE READ; SET TRANSACTION SNAPSHOT '{name}'")
    importer.assert_offloaded(SUMMARY)
    assert importer.rows(SUMMARY) == exporter.rows("FETCH ALL FROM late") == before


def test_logical_replication_apply(cluster, database, ledger):
    with temporary_database(cluster) as source:
        publisher = source.session_with("ledger")
        publisher.run(
            "ALTER TABLE ledger REPLICA IDENTITY FULL; CREATE PUBLICATION feed FOR TABLE ledger"
        )
        publisher.run("SELECT pg_create_logical_replication_slot('feed', 'pgoutput')")
        ledger.run("ALTER TABLE ledger REPLICA IDENTITY FULL")
        ledger.run(
            f"CREATE SUBSCRIPTION feed CONNECTION '{cluster.address(source.name)}' PUBLICATION feed"
            " WITH (create_slot = false, copy_data = false)"
        )
        try:
            publisher.run(f"{UPDATE}; DELETE FROM ledger WHERE id = 9; {REFILL}")
            wait_until(
                lambda: ledger.rows(SUMMARY) == publisher.rows(SUMMARY), "the changes arrive"
            )
            assert_catches_up(ledger)
        finally:
            ledger.run("DROP SUBSCRIPTION feed")


TABLE_CHANGES = {
    "truncate": f"TRUNCATE ledger; {REFILL}",
    "cluster": "CREATE INDEX by_amount ON ledger (amount); CLUSTER ledger USING by_amount",
    "tablespace": f"ALTER TABLE ledger SET TABLESPACE elsewhere; {UPDATE}",
    "unlogged_and_back": f"ALTER TABLE ledger SET UNLOGGED; {UPDATE}; ALTER TABLE ledger SET LOGGED",
    "add_column": "ALTER TABLE ledger RENAME amount TO was; ALTER TABLE ledger ADD amount int DEFAULT 3",
    "drop_column": "ALTER TABLE ledger DROP memo, ADD memo text",
    "retype": "ALTER TABLE ledger ALTER amount TYPE numeric(9,2) USING amount / 3.0",
}


@pytest.mark.parametrize("ddl", TABLE_CHANGES.values(), ids=TABLE_CHANGES)
@pytest.mark.parametrize("end", ["COMMIT", "ROLLBACK"])
def test_the_copy_rebuilds_itself(database, ledger, ddl, end):
    before, owner = assert_all_from_store(ledger), database.session()
    worker_of(ledger)
    owner.run(f"BEGIN; {ddl}")
    owner.assert_offloaded(SUMMARY)
    owner.run(f"SELECT offload.refresh('ledger'); {end}" if end == "ROLLBACK" else end)
    after = assert_catches_up(ledger)
    assert after == before or end == "COMMIT"
    assert_no_stray_file(database, ledger)


def test_vacuum_full(ledger):
    ledger.run("DELETE FROM ledger WHERE id % 2 = 0")
    ledger.run("VACUUM FULL ledger")
    assert_catches_up(ledger)


def test_an_unlogged_table_loses_its_files_and_says_why(database, ledger):
    ledger.run("ALTER TABLE ledger SET UNLOGGED")
    wait_until(lambda: not database.store_files("*.chunk"), "the files are gone")
    assert "unlogged" in ledger.value("SELECT last_error FROM offload.tables WHERE state = 'stale'")


def test_a_renamed_column_stays_loaded(database):
    session = database.session_with("ledger")
    session.run(
        "SELECT offload.load('ledger', '{amount}'); ALTER TABLE ledger RENAME amount TO total"
    )
    session.run("VACUUM FULL ledger")
    wait_until_current(session)
    assert session.rows("SELECT column_name FROM offload.columns") == [("total",)]


@pytest.mark.parametrize("how", ["", "CONCURRENTLY"])
def test_refreshed_materialized_view(session, how):
    session.run("""
        CREATE TABLE source AS SELECT g AS id, g % 9 AS amount, 'm' AS memo FROM generate_series(1, 5000) g;
        CREATE MATERIALIZED VIEW ledger AS TABLE source;
        CREATE UNIQUE INDEX ON ledger (id)
    """)
    session.load("ledger")
    before = assert_all_from_store(session)
    session.run("DELETE FROM source WHERE amount = 3")
    with session.setting("offload.mode", "require"):
        session.run(f"REFRESH MATERIALIZED VIEW {how} ledger")
    assert assert_catches_up(session) != before
    session.run("REFRESH MATERIALIZED VIEW ledger WITH NO DATA")
    assert session.outcome(SUMMARY, "force").sqlstate == "55000"


def test_partitions_come_and_go(database, session):
    session.run("""
        CREATE TABLE ledger (id int, amount int, memo text) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF ledger FOR VALUES FROM (0) TO (5000);
        INSERT INTO ledger SELECT g, g % 7, 'low' FROM generate_series(1, 4999) g;
        CREATE TABLE high (memo text, id int, amount int);
        INSERT INTO high SELECT 'high', g, 1 FROM generate_series(5000, 9000) g
    """)
    session.load("ledger")
    attach = "ALTER TABLE ledger ATTACH PARTITION high FOR VALUES FROM (5000) TO (20000)"
    for change, partitions in [
        (f"BEGIN; {attach}; ROLLBACK", 1),
        (attach, 2),
        ("UPDATE ledger SET id = id + 10000 WHERE id < 500", 2),
        ("BEGIN; ALTER TABLE ledger DETACH PARTITION low; ROLLBACK", 2),
        ("ALTER TABLE ledger DETACH PARTITION low CONCURRENTLY", 1),
    ]:
        session.run(change)
        session.assert_offloaded(SUMMARY)
        wait_until_current(session)
        assert session.blocks(SUMMARY).heap == 0
        wait_until(lambda n=partitions: len(database.store_files("manifest")) == n, "files follow")
    assert "parent" in session.assert_fails("SELECT offload.unload('high')", "55000")


@pytest.mark.parametrize("end", ["COMMIT", "ROLLBACK"])
@pytest.mark.parametrize("removal", ["DROP TABLE ledger", "DROP EXTENSION pg_offload"])
def test_a_removal_that_another_session_finishes(database, ledger, removal, end):
    worker_of(ledger)
    ledger.run(f"BEGIN; {removal}; PREPARE TRANSACTION 'removal'")
    database.session().run(f"{end} PREPARED 'removal'")
    if end == "COMMIT":
        wait_until(lambda: not database.store_files() and not ledger.rows(WORKERS), "all is gone")
    else:
        assert_catches_up(ledger)


def test_the_worker_gives_way_to_database_commands(cluster, database, ledger):
    worker_of(ledger)
    expected = ledger.rows(SUMMARY)
    database.disconnect()
    with cluster.connect() as admin:
        admin.execute(f"CREATE DATABASE twin TEMPLATE {database.name}")
        twin = database.on(cluster)
        twin.name = "twin"
        [(twin.oid,)] = admin.execute("SELECT oid FROM pg_database WHERE datname = 'twin'")
        for command in ["ALTER DATABASE twin SET TABLESPACE elsewhere", "DROP DATABASE twin"]:
            session = twin.session()
            assert_catches_up(session)
            assert session.rows(SUMMARY) == expected
            twin.disconnect()
            admin.execute(command)
    assert twin.store_files() == []


def test_the_worker_gives_way_to_ddl(session):
    session.run(
        "CREATE TABLE ledger AS SELECT g AS id, g AS amount, md5(g::text) AS memo FROM generate_series(1, 1000000) g"
    )
    session.load("ledger")
    session.run("VACUUM FULL ledger")
    wait_until(lambda: session.state("ledger") != "stale", "the rebuild starts")
    session.run("SET lock_timeout = '20s'; ALTER TABLE ledger ADD extra int")
    assert_catches_up(session)


def test_a_terminated_worker_is_replaced(ledger):
    first = worker_of(ledger)
    ledger.run(f"SELECT pg_terminate_backend({first}, 60000); {UPDATE}")
    assert_catches_up(ledger)
    assert worker_of(ledger) != first


def test_the_journal_keeps_up_with_other_tables(ledger):
    ledger.run("CREATE TABLE other AS SELECT generate_series(1, 200000)")
    lag = "SELECT journal_lag_bytes FROM offload.stats"
    wait_until(lambda: ledger.value(lag) < 10_000, "the journal catches up")
    assert_all_from_store(ledger)


def test_an_idle_session_lets_go_of_removed_files(database, ledger):
    idle = database.session()
    assert_all_from_store(idle)
    maps = f"SELECT pg_read_file('/proc/{idle.connection.info.backend_pid}/maps')"
    assert ".chunk" in ledger.value(maps)
    ledger.run("SELECT offload.unload('ledger')")
    wait_until(lambda: time.sleep(0.2) or ".chunk" not in ledger.value(maps), "it unmaps them")


def test_databases_take_turns(installation):
    with (
        running_cluster(installation, "turns", **{"offload.max_workers": "1"}) as cluster,
        temporary_database(cluster) as first,
        temporary_database(cluster) as second,
    ):
        sessions = [database.session_with("ledger") for database in (first, second)]
        for session in sessions:
            session.load("ledger")
            session.run(UPDATE)
        for session in sessions:
            assert_catches_up(session)


@pytest.mark.parametrize("slots", ["0", "2"])
def test_without_a_worker_slot_the_view_says_why(installation, slots):
    settings = {**WITH_WORKERS, "max_worker_processes": slots}
    with (
        running_cluster(installation, "crowded", **settings) as cluster,
        temporary_database(cluster) as database,
    ):
        session = database.session_with("ledger")
        session.load("ledger")
        session.run(UPDATE)
        session.assert_offloaded(SUMMARY)
        error = "SELECT coalesce(last_error, '') FROM offload.tables"
        wait_until(lambda: "max_worker_processes" in session.value(error), "the view explains")


def test_transaction_id_wraparound(installation):
    with running_cluster(installation, "wrapping", **WITH_WORKERS) as cluster:
        with cluster.connect() as admin:
            admin.execute("VACUUM FREEZE")
        cluster.stop()
        cluster.run_tool("pg_resetwal", "-x", str(2**32 - 40), "-u", str(2**32 - 1000))
        cluster.write("pg_xact/0FFF", bytes(256 << 10))
        cluster.restart()
        with temporary_database(cluster) as database:
            writer, old = database.session_with("ledger"), database.session()
            writer.load("ledger")
            old.run("BEGIN ISOLATION LEVEL REPEATABLE READ")
            before = assert_all_from_store(old)
            for key in range(80):
                writer.run(f"UPDATE ledger SET amount = 1000 WHERE id = {key * 200}")
                writer.run("SELECT offload.refresh('ledger')")
                assert_all_from_store(writer)
                assert old.assert_offloaded(SUMMARY) == before
            assert writer.value("SELECT pg_current_xact_id()::text::bigint") > 2**32
