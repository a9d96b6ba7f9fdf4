"""The store is a cache: restarts, crashes, lost WAL and damaged files cost no right answer."""

import shutil

import pytest

from pg_test.ledger import SUMMARY, assert_all_from_store, assert_few_from_heap
from pg_test.servers import running_cluster

EVERYTHING = "SELECT * FROM ledger"
UPDATE = "UPDATE ledger SET amount = -777, memo = 'zzz' WHERE id = 5000"


@pytest.fixture(scope="module")
def cluster(installation):
    with running_cluster(installation, "recovery", wal_keep_size="0") as running:
        yield running


each_restart = pytest.mark.parametrize("crash", [False, True], ids=["restart", "kill"])


@each_restart
def test_the_copy_survives(database, ledger, crash):
    before = assert_all_from_store(ledger)
    session = database.reconnect(crash)
    assert session.state("ledger") == "ready"
    assert assert_all_from_store(session) == before


@each_restart
def test_a_write_that_no_query_has_seen_survives(database, ledger, crash):
    before = assert_all_from_store(ledger)
    ledger.run(UPDATE)
    assert assert_few_from_heap(database.reconnect(crash)) != before


def test_writes_that_a_crash_undid_are_not_served(database, ledger):
    before = assert_all_from_store(ledger)
    writer = database.session()
    writer.run(f"BEGIN; {UPDATE}; INSERT INTO ledger SELECT * FROM ledger")
    assert writer.assert_offloaded(SUMMARY) != before
    ledger.run("SELECT offload.refresh('ledger')")
    session = database.reconnect(crash=True)
    assert session.assert_offloaded(SUMMARY) == before
    session.run("DELETE FROM ledger WHERE id = 15000")
    assert session.assert_offloaded(SUMMARY) != before


def test_the_store_is_never_ahead_of_the_durable_wal(database, ledger):
    ledger.run("SET synchronous_commit = off")
    ledger.run(UPDATE)
    ledger.run("SELECT offload.refresh('ledger')")
    database.reconnect(crash=True).assert_offloaded(EVERYTHING)


def test_a_crash_before_a_load_commits(database):
    loader = database.session_with("ledger")
    loader.run("BEGIN")
    loader.load("ledger")
    session = database.reconnect(crash=True)
    assert session.state("ledger") is None
    session.run(UPDATE)
    session.assert_offloaded(SUMMARY)
    session.load("ledger")
    assert_all_from_store(session)


@pytest.mark.parametrize("restart", [False, True], ids=["running", "restarted"])
def test_a_write_whose_wal_was_recycled_shows(database, ledger, restart):
    before = assert_all_from_store(ledger)
    ledger.run(UPDATE)
    segment = ledger.value("SELECT pg_walfile_name(pg_current_wal_insert_lsn())")
    for number in range(3):
        ledger.run(f"CREATE TABLE filler_{number} ()")
        ledger.run("SELECT pg_switch_wal()")
        ledger.run("CHECKPOINT")
    assert not (database.cluster.data / "pg_wal" / segment).exists()
    session = database.reconnect() if restart else ledger
    assert session.assert_offloaded(SUMMARY) != before
    session.run("SELECT offload.refresh('ledger')")
    assert_all_from_store(session)


def flipped(content, positions):
    damaged = bytearray(content)
    for position in positions:
        damaged[position] ^= 0x55
    return damaged


DAMAGE = {
    "emptied": lambda content: b"",
    "halved": lambda content: content[: len(content) // 2],
    "zeroed": lambda content: bytes(len(content)),
    "one_byte": lambda content: flipped(content, [len(content) // 2]),
    "many_bytes": lambda content: flipped(content, range(len(content) // 4, len(content), 61)),
    "removed": lambda content: None,
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
@pytest.mark.parametrize("pattern", ["*.chunk", "manifest"])
def test_damaged_file(database, ledger, pattern, damage):
    ledger.run(UPDATE)
    expected = assert_few_from_heap(ledger)
    database.cluster.stop()
    try:
        files = database.store_files(pattern)
        for path in files:
            content = damage(path.read_bytes())
            if content is None:
                path.unlink()
            else:
                path.write_bytes(content)
    finally:
        session = database.reconnect()
    assert files
    session.assert_same(EVERYTHING)
    session.assert_same(SUMMARY)
    session.run("SELECT offload.unload('ledger')")
    session.load("ledger")
    assert assert_all_from_store(session) == expected


def test_store_removed_under_a_running_server(database, ledger):
    assert_all_from_store(ledger)
    shutil.rmtree(database.cluster.data / "pg_offload" / str(database.oid))
    ledger.run(UPDATE)
    ledger.assert_same(EVERYTHING)
    database.session().assert_same(EVERYTHING)
    ledger.load("ledger")
    assert_all_from_store(ledger)


def test_files_put_back_from_an_earlier_time(database, ledger):
    earlier = {path: path.read_bytes() for path in database.store_files()}
    owner = next(iter(earlier)).stat()
    before = assert_all_from_store(ledger)
    ledger.run(UPDATE)
    ledger.run("SELECT offload.refresh('ledger')")
    database.cluster.stop()
    for path, content in earlier.items():
        path.write_bytes(content)
        shutil.chown(path, owner.st_uid, owner.st_gid)
    assert database.reconnect().assert_offloaded(SUMMARY, "force") != before
