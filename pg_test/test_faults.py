"""Each fault gives right answers from the heap, one line in the log, and a repair."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from pg_test.database import temporary_database, wait_until
from pg_test.ledger import SUMMARY, assert_all_from_store, assert_catches_up, wait_until_current
from pg_test.servers import SETTINGS, WITH_WORKERS, running_cluster
from pg_test.test_recovery import DAMAGE, EVERYTHING, UPDATE
from pg_test.test_workers import worker_of

LARGE = "CREATE TABLE ledger AS SELECT g AS id, g % 100 AS amount, md5(g::text) AS memo FROM generate_series(1, {}) g"
FAULTS = {**DAMAGE, "other_version": lambda content: content[:-8] + b"\x63\0\0\0" + content[-4:]}


@pytest.fixture(scope="module")
def cluster(installation):
    with running_cluster(installation, "faults", **WITH_WORKERS, wal_keep_size="0") as running:
        yield running


@pytest.fixture
def log(cluster):
    """Gives the extension's lines in the log since the test began."""
    start = cluster.log.stat().st_size

    def lines():
        written = cluster.log.read_bytes()[start:].decode().splitlines()
        return [line for line in written if "LOG:  pg_offload " in line]

    return lines


def spoil(path, damage):
    content = damage(path.read_bytes())
    if content is None:
        path.unlink()
    else:
        path.write_bytes(content)


def last_chunk(database):
    """A table's chunks are written in order, and its sample, which is smaller, last."""
    large = [path for path in database.store_files("*.chunk") if path.stat().st_size > 500_000]
    return max(large, key=lambda path: path.stat().st_mtime_ns)


@pytest.mark.parametrize("fault", FAULTS.values(), ids=FAULTS)
@pytest.mark.parametrize("when", ["mapped", "stopped"])
def test_damaged_chunk(database, session, log, fault, when):
    session.run(LARGE.format(200_000))
    session.load("ledger")
    expected = assert_all_from_store(session)
    if when == "stopped":
        database.cluster.stop()
    spoil(last_chunk(database), fault)
    if when == "stopped":
        session = database.reconnect()
    # Its first rows are returned before the damaged chunk is reached.
    session.assert_offloaded(EVERYTHING)
    assert assert_catches_up(session) == expected
    [line] = log()
    assert "chunk" in line


def test_a_checksum_that_another_connection_found_right_is_checked_again_after_a_write(
    database, session
):
    session.run(LARGE.format(200_000))
    session.load("ledger")
    session.assert_offloaded(EVERYTHING)
    chunk = last_chunk(database)
    before = chunk.stat()
    with chunk.open("r+b") as file:
        file.seek(before.st_size // 2)
        file.write(b"other bytes than the checksum's")
    os.utime(chunk, ns=(before.st_atime_ns, before.st_mtime_ns))
    database.session().assert_offloaded(EVERYTHING)


@pytest.mark.parametrize("fault", FAULTS.values(), ids=FAULTS)
@pytest.mark.parametrize("name", ["manifest", "journal"])
def test_damaged_bookkeeping(database, ledger, log, name, fault):
    ledger.run(UPDATE)
    expected = assert_catches_up(ledger)
    wait_until(lambda: database.store_files(name), "the file is written")
    database.cluster.stop()
    spoil(database.store_files(name)[0], fault)
    assert assert_catches_up(database.reconnect()) == expected
    assert len(log()) <= 1


def test_a_manifest_removed_under_a_running_server(database, ledger):
    worker_of(ledger)
    database.store_files("manifest")[0].unlink()
    assert_catches_up(database.session())


def test_verify_finds_damage_that_no_query_has_met(database, session):
    session.run(LARGE.format(100_000))
    session.load("ledger")
    assert session.value("SELECT offload.verify('ledger')") is True
    spoil(last_chunk(database), DAMAGE["one_byte"])
    assert session.value("SELECT offload.verify('ledger')") is False
    assert any(level == "WARNING" and "checksum" in text for level, text in session.notices)
    assert_catches_up(session)
    assert session.value("SELECT offload.verify('ledger')") is True


def test_verify_finds_a_heap_that_changed_behind_the_wal(database, ledger):
    ledger.run("UPDATE ledger SET memo = 'needle' WHERE id = 77")
    wait_until_current(ledger)
    heap = database.cluster.data / ledger.value("SELECT pg_relation_filepath('ledger')")
    has_checksums = ledger.value("SHOW data_checksums") == "on"
    database.cluster.stop()
    if has_checksums:
        database.cluster.run_tool("pg_checksums", "--disable", "--no-sync")
    spoil(heap, lambda content: content.replace(b"needle", b"noodle"))
    session = database.reconnect()
    assert session.value("SELECT offload.verify('ledger')") is False
    assert assert_catches_up(session)[0][4] == "noodle"


def fill_the_disk_for(database, pid):
    """The next manifest that the process writes goes to a device that is always full."""
    [manifest] = database.store_files("manifest")
    manifest.with_name(f"manifest.{pid}.tmp").symlink_to("/dev/full")


def test_full_disk_in_the_worker(database, ledger, log):
    fill_the_disk_for(database, worker_of(ledger))
    ledger.run(UPDATE)
    error = "SELECT coalesce(last_error, '') FROM offload.tables"
    wait_until(lambda: "No space left" in ledger.value(error), "the view shows the error")
    assert_catches_up(ledger)
    assert ledger.value(error) == ""
    [line] = log()
    assert "No space left" in line


def test_full_disk_in_a_load(database, ledger):
    fill_the_disk_for(database, ledger.connection.info.backend_pid)
    files = database.store_files("*.chunk")
    assert "No space left" in ledger.assert_fails("SELECT offload.load('ledger', '{id}')", "53100")
    assert database.store_files("*.chunk") == files
    assert_catches_up(ledger)


def test_recycled_wal(database, ledger, log):
    chunks = set(database.store_files("*.chunk"))
    database.cluster.stop()
    database.cluster.start(SETTINGS | {"wal_keep_size": "0"})
    try:
        database.disconnect()
        session = database.session()
        session.run(UPDATE)
        for number in range(2):
            session.run(f"CREATE TABLE filler_{number} (); SELECT pg_switch_wal()")
            session.run("CHECKPOINT")
    finally:
        database.cluster.stop()
        database.cluster.start(SETTINGS | WITH_WORKERS | {"wal_keep_size": "0"})
    database.disconnect()
    assert_catches_up(database.session())
    assert chunks < set(database.store_files("*.chunk"))
    [line] = log()
    assert "recycled" in line


@pytest.mark.parametrize("victim", ["backend", "worker"])
def test_killed_in_mid_load(database, session, victim):
    session.run(LARGE.format(1_500_000))
    expected, bystander = session.oracle(SUMMARY).rows, session.connection.info.backend_pid
    with ThreadPoolExecutor() as pool:
        if victim == "worker":
            session.load("ledger")
            pid = worker_of(session)
            session.run("VACUUM FULL ledger")
        else:
            loader = database.session()
            pid = loader.connection.info.backend_pid
            pool.submit(loader.load, "ledger")
        under_way = "SELECT count(*) FROM offload.tables WHERE state = 'loading' AND progress BETWEEN 0.1 AND 0.9"
        wait_until(lambda: session.value(under_way), "the load shows its progress")
        os.kill(pid, signal.SIGKILL)
    wait_until(lambda: not Path(f"/proc/{bystander}").exists(), "every process restarts")
    database.cluster.wait_until_ready()
    database.disconnect()
    session = database.session()
    assert session.assert_offloaded(SUMMARY) == expected
    if victim == "worker":
        assert_catches_up(session)
    else:
        wait_until(lambda: not database.store_files(), "the half-made copy is gone")


@pytest.mark.parametrize("crash", [False, True], ids=["restart", "kill"])
def test_a_restart_is_warm(database, ledger, crash):
    ledger.run(UPDATE)
    expected, chunks = assert_catches_up(ledger), database.store_files("*.chunk")
    session = database.reconnect(crash)
    assert assert_all_from_store(session) == expected
    worker_of(session)
    assert database.store_files("*.chunk") == chunks


def test_a_load_past_the_limit_is_refused_with_the_sizes(database, ledger):
    ledger.run(LARGE.format(100_000).replace("ledger", "large"))
    files = database.store_files("*.chunk")
    with ledger.setting("offload.store_limit", "1MB"):
        message = ledger.assert_fails("SELECT offload.load('large')", "53400")
        assert "needs about" in message
        assert "offload.store_limit is 1024 kB" in message
        assert database.store_files("*.chunk") == files
        ledger.run("SELECT offload.load('large', '{amount}')")


def test_wal_level_minimal(installation):
    with (
        running_cluster(installation, "minimal", **WITH_WORKERS) as cluster,
        temporary_database(cluster) as database,
    ):
        database.session_with("ledger").load("ledger")
        cluster.stop()
        cluster.start(SETTINGS | WITH_WORKERS | {"wal_level": "minimal", "max_wal_senders": "0"})
        database.disconnect()
        session = database.session()
        session.run(UPDATE)
        session.assert_offloaded(SUMMARY)
        assert "wal_level" in session.value("SELECT last_error FROM offload.tables")
        assert "Set wal_level" in session.assert_fails("SELECT offload.load('ledger')", "55000")
