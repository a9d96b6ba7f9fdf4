"""What a release has stored opens under this library, before and after the update: `make test-upgrade`."""

import pytest

from pg_test.database import Database, temporary_database
from pg_test.ledger import assert_all_from_store, assert_catches_up, assert_few_from_heap
from pg_test.servers import SETTINGS, WITH_WORKERS, running_cluster

RELEASES = {"bb3f6e0": "0.1.0"}
LISTED = "SELECT relation::text, columns, automatic FROM offload.loaded ORDER BY 1"
VERSION = "SELECT extversion FROM pg_extension WHERE extname = 'pg_offload'"
OVER_ALL_TYPES = "SELECT t.* FROM t JOIN a USING (id)"


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("commit", RELEASES)
def test_a_data_directory_and_a_dump(installation, commit):
    installation.install_release(commit)
    with running_cluster(installation, "released") as cluster:
        database = Database(cluster, "")
        database.session_with("awkward").load("t")
        session = database.session_with("ledger")
        session.run("SELECT offload.load('ledger'), offload.load('b', '{id,s}')")
        session.run("UPDATE ledger SET amount = -1 WHERE id = 5000")
        listed, dump = session.rows(LISTED), database.client("pg_dump")
        files = database.store_files("*.chunk")
        cluster.stop()
        installation.install_extension()
        session = database.reconnect()

        assert session.value(VERSION) == RELEASES[commit]
        for step in ("SELECT", "ALTER EXTENSION pg_offload UPDATE"):
            session.run(step)
            assert session.rows(LISTED) == listed
            assert_few_from_heap(session)
            session.assert_offloaded(OVER_ALL_TYPES)
            assert session.blocks("SELECT count(*), max(s) FROM t").heap == 0
            assert session.value("SELECT offload.verify('t')")
            session.run("SELECT offload.load('one'); SELECT offload.unload('one')")
            assert database.store_files("*.chunk") == files
        assert session.value(VERSION) != RELEASES[commit]
        session.run("SELECT offload.refresh('ledger')")
        assert_all_from_store(session)

        cluster.stop()
        cluster.start(SETTINGS | WITH_WORKERS)
        with temporary_database(cluster) as restored:
            restored.client("psql", "-X", "-1", "-v", "ON_ERROR_STOP=1", input=dump)
            assert restored.session().rows(LISTED) == listed
            assert_catches_up(restored.session())
