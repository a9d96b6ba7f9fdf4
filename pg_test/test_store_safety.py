"""The store never brings rows back, fills the disk or takes the server down, and is as open as PostgreSQL's files."""

import shutil
import stat

import pytest

from pg_test.database import temporary_database, wait_until
from pg_test.ledger import SUMMARY, assert_all_from_heap, assert_catches_up
from pg_test.servers import WITH_WORKERS, running_cluster


def test_a_page_that_was_never_logged_is_not_taken_for_unchanged(database, session):
    session.run(
        "CREATE TABLE a AS SELECT g x FROM generate_series(1, 452) g; CREATE TABLE b (x int)"
    )
    session.load("a")
    session.run("DELETE FROM a WHERE x > 226")
    session.run("VACUUM a")
    first, second = database.session(), database.session()
    first.run("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT count(*) FROM a")
    second.run("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT count(*) FROM b")
    first.run("INSERT INTO b VALUES (1); COMMIT")
    # It fails after it has added a page.
    assert second.attempt("INSERT INTO a VALUES (0)").sqlstate == "40001"
    second.run("ROLLBACK")
    assert session.heap_blocks("a") == 2
    # With this much WAL to read, a query looks at the pages instead.
    session.run("SELECT pg_logical_emit_message(true, 'x', repeat('x', 100000000))")
    assert database.session().assert_offloaded("SELECT count(*), max(x) FROM a") == [("226", "226")]


@pytest.mark.parametrize("size", [0, 5000, 3_000_000])
def test_a_chunk_that_is_cut_under_a_cursor(database, session, size):
    session.run("CREATE TABLE a AS SELECT g x, sqrt(g) y FROM generate_series(1, 600000) g")
    session.load("a")
    session.run("BEGIN; SET LOCAL offload.mode = require")
    session.run("DECLARE k NO SCROLL CURSOR FOR SELECT x, y FROM a; FETCH 10 FROM k")
    for path in database.store_files("*.chunk"):
        with path.open("r+b") as file:
            file.truncate(min(size, path.stat().st_size // 2))
    assert session.attempt("MOVE ALL IN k").sqlstate == "XX001"
    session.run("ROLLBACK")
    session.assert_offloaded("SELECT count(*), sum(x), max(y) FROM a")


def test_the_worker_leaves_the_reserve_and_says_so_once(installation):
    with (
        running_cluster(installation, "reserve", **WITH_WORKERS) as cluster,
        temporary_database(cluster) as database,
    ):
        session = database.session_with("ledger")
        megabytes = min(shutil.disk_usage(cluster.data).free // 2**20 + 1000, 2**21 - 1)
        session.run(f"ALTER SYSTEM SET offload.disk_reserve = '{megabytes}MB'")
        session = database.reconnect()
        assert "disk_reserve" in session.assert_fails("SELECT offload.load('ledger')", "53100")
        session.run("SECURITY LABEL FOR pg_offload ON TABLE ledger IS 'load'")
        wait_until(lambda: session.state("ledger") == "failed", "the worker has tried")
        # The worker tries again every two seconds.
        session.run("SELECT pg_sleep(4.5)")
        assert cluster.log.read_text().count("could not update its copy") == 1
        assert database.store_files("*.chunk") == []
        assert_all_from_heap(session)
        session.run("ALTER SYSTEM RESET offload.disk_reserve")
        session.run("SELECT pg_reload_conf()")
        assert_catches_up(session)


def test_group_access(installation):
    with (
        running_cluster(installation, "group") as cluster,
        temporary_database(cluster) as database,
    ):
        database.session_with("ledger").load("ledger")
        cluster.stop()
        cluster.data.chmod(0o750)
        session = database.reconnect()
        session.run("CREATE TABLE later AS TABLE ledger; SELECT offload.load('later')")
        store = cluster.data / "pg_offload"

        def modes():
            paths = [store, *store.rglob("*")]
            return {(path.is_dir(), stat.S_IMODE(path.stat().st_mode)) for path in paths}

        wait_until(lambda: modes() == {(True, 0o750), (False, 0o640)}, "the group may read")


@pytest.mark.parametrize("is_loaded", [True, False])
def test_scans_count_in_the_statistics(database, is_loaded):
    session = database.session_with("ledger")
    if is_loaded:
        session.load("ledger")
    session.run("SELECT pg_stat_force_next_flush()")
    session.run("SELECT pg_stat_reset()")
    for _ in range(3):
        assert session.counted(SUMMARY, "require")[1].offloaded == 1
    session.run("SELECT pg_stat_force_next_flush()")
    counts = "SELECT seq_scan, seq_tup_read FROM pg_stat_user_tables WHERE relname = 'ledger'"
    assert session.rows(counts) == [(3, 60000)]
