"""Standbys keep their own store, and files from a backup, a rewind or a recovery are checked before use."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from pg_test.database import Database, wait_until
from pg_test.ledger import SUMMARY, assert_all_from_store, assert_catches_up
from pg_test.servers import SETTINGS, WITH_WORKERS, backup_of, running_cluster

LIVE = SETTINGS | WITH_WORKERS | {"wal_log_hints": "on", "hot_standby_feedback": "on"}


def update(key):
    return f"UPDATE ledger SET amount = -{key}, memo = 'zzz' WHERE id = {key}"


@pytest.fixture
def cluster(installation):
    with running_cluster(installation, "primary", **LIVE) as running:
        yield running


@pytest.fixture
def database(cluster):
    created = Database(cluster, "")
    yield created
    created.disconnect()


@pytest.fixture
def replica(cluster, database, ledger):
    """The database on a standby, whose base backup has brought the primary's files."""
    with backup_of(cluster, "standby", "--write-recovery-conf") as standby:
        standby.start(LIVE)
        yield database.on(standby)


def replay(primary, standby):
    # Flushes the WAL of earlier statements, and ends on a whole record.
    primary.run("SELECT pg_logical_emit_message(true, '', '')")
    lsn = primary.value("SELECT pg_current_wal_lsn()")
    wait_until(lambda: standby.value(f"SELECT pg_last_wal_replay_lsn() >= '{lsn}'"), "it replays")


def test_a_standby_follows_rows_and_ddl(database, ledger, replica):
    reader = replica.session()
    assert_all_from_store(reader)
    assert [path.name for path in replica.store_files("*.chunk")] == [
        path.name for path in database.store_files("*.chunk")
    ]
    for change in [
        update(5000),
        "DELETE FROM ledger WHERE id > 9000",
        "VACUUM ledger",
        "INSERT INTO ledger SELECT g, 1, 'new' FROM generate_series(1, 9000) g",
        "VACUUM FULL ledger",
        "ALTER TABLE ledger ALTER amount TYPE bigint USING amount + 1",
    ]:
        ledger.run(change)
        replay(ledger, reader)
        assert assert_catches_up(reader) == ledger.oracle(SUMMARY).rows
    assert reader.value("SELECT offload.verify('ledger')")
    reader.assert_fails("SELECT offload.unload('ledger')", "25006")


def test_snapshots_on_a_standby(database, ledger, replica):
    old, new, writer = replica.session(), replica.session(), database.session()
    writer.run(f"BEGIN; SAVEPOINT inner_one; {update(100)}")
    replay(ledger, new)
    old.run("BEGIN ISOLATION LEVEL REPEATABLE READ")
    before = old.assert_offloaded(SUMMARY)
    new.run("SELECT offload.refresh('ledger')")
    writer.run("COMMIT")
    replay(ledger, new)
    assert assert_catches_up(new) != before
    assert old.assert_offloaded(SUMMARY) == before


def test_loads_and_removals_reach_a_standby(database, ledger, replica):
    reader = replica.session()
    ledger.run("SELECT offload.unload('ledger')")
    wait_until(lambda: not replica.store_files(), "the unload arrives")
    ledger.load("ledger")
    replay(ledger, reader)
    assert_catches_up(reader)
    replica.disconnect()
    database.drop()
    wait_until(lambda: not replica.store_files(), "the drop arrives")


@pytest.mark.parametrize("crash", [False, True], ids=["restart", "kill"])
def test_a_standby_restarts(ledger, replica, crash):
    ledger.run(update(1))
    replay(ledger, replica.session())
    assert_catches_up(replica.session())
    reader = replica.reconnect(crash)
    reader.run("BEGIN ISOLATION LEVEL REPEATABLE READ")
    reader.assert_offloaded(SUMMARY)
    reader.run("COMMIT")
    ledger.run(update(15000))
    replay(ledger, reader)
    assert assert_catches_up(reader) == ledger.oracle(SUMMARY).rows


def test_promotion_keeps_the_store_and_a_rewind_is_checked(cluster, database, ledger, replica):
    promoted = replica.session()
    ledger.run(update(1))
    replay(ledger, promoted)
    assert_catches_up(promoted)
    chunks = set(replica.store_files("*.chunk"))
    promoted.run("SELECT pg_promote()")
    assert_all_from_store(promoted)
    promoted.run(update(2000))
    expected = assert_catches_up(promoted)
    assert chunks < set(replica.store_files("*.chunk"))

    ledger.run(update(9000))
    assert assert_catches_up(ledger) != expected
    cluster.stop()
    diverged = {path: path.read_bytes() for path in database.store_files()}
    promoted.run("CHECKPOINT")
    cluster.run_tool("pg_rewind", "-R", "--no-sync", f"--source-server={replica.cluster.address()}")
    # The rewind has brought the other server's files. The worse case is that the old ones stay.
    for path, content in diverged.items():
        cluster.write(path.relative_to(cluster.data), content)
    follower = database.reconnect()
    promoted.run("CREATE TABLE filler AS SELECT generate_series(1, 100000)")
    replay(promoted, follower)
    assert assert_catches_up(follower) == expected


@pytest.mark.parametrize("workers", ["0", "4"])
@pytest.mark.parametrize("history", ["point_in_time", "same_timeline"])
def test_files_from_a_future_that_never_came(cluster, database, ledger, history, workers):
    with backup_of(cluster, "restored") as restored:
        ledger.run(update(1))
        ledger.run("SELECT pg_create_restore_point('wanted')")
        expected = ledger.oracle(SUMMARY).rows
        ledger.run(update(9000))
        assert assert_catches_up(ledger) != expected
        cluster.stop()
        twin = database.on(restored)
        for path in database.store_files():
            restored.write(path.relative_to(cluster.data), path.read_bytes())
        settings = LIVE | {"offload.max_workers": workers}
        if history == "point_in_time":
            restored.write("recovery.signal")
            settings |= {
                "restore_command": f"{shutil.which('cp')} {cluster.data}/pg_wal/%f %p",
                "recovery_target_name": "wanted",
                "recovery_target_action": "promote",
                "hot_standby": "off",
            }
        restored.start(settings)
        session = twin.session()
        # Takes the WAL past the position that the files name.
        session.run("CREATE TABLE filler AS SELECT generate_series(1, 100000)")
        rows = session.assert_offloaded(SUMMARY)
        assert rows == expected or history == "same_timeline"
        session.run("SELECT offload.refresh('ledger')")
        assert assert_all_from_store(session) == rows


@pytest.mark.parametrize(
    "conflict", ["VACUUM ledger", "ALTER TABLE ledger ADD IF NOT EXISTS extra int"]
)
def test_a_recovery_conflict_ends_the_statement_alone(cluster, database, ledger, conflict):
    ledger.run(
        "CREATE FUNCTION slow(x int) RETURNS int STABLE RETURN (SELECT x FROM pg_sleep(0.01))"
    )
    with backup_of(cluster, "standby", "--write-recovery-conf") as standby:
        standby.start(LIVE | {"hot_standby_feedback": "off", "max_standby_streaming_delay": "100"})
        observer = database.on(standby).session()
        asleep = "SELECT count(*) > 0 FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
        # Recovery repeats its signal, and one that meets the backend's abort ends any connection. That is rare.
        for _ in range(3):
            reader = database.on(standby).session()
            with ThreadPoolExecutor() as pool:
                running = pool.submit(reader.outcome, "SELECT max(slow(id)) FROM ledger", "require")
                wait_until(lambda: observer.value(asleep), "the query runs")
                ledger.run("UPDATE ledger SET amount = amount + 1")
                ledger.run(conflict)
                ledger.run("SELECT pg_logical_emit_message(true, '', '')")
            if not reader.connection.closed:
                break
        assert running.result().sqlstate == "40001"
        reader.assert_offloaded(SUMMARY)
