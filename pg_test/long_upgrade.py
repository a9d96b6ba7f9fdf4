"""What a release has stored opens under this library, before and after the update: `make test-upgrade`."""

import pytest

from pg_test.database import Database, temporary_database
from pg_test.ledger import assert_all_from_heap, assert_catches_up, wait_until_current
from pg_test.servers import SETTINGS, WITH_WORKERS, running_cluster
from pg_test.test_documents import EVENTS, SIZES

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
        session.run(EVENTS)
        session.load("events")
        session.run("UPDATE ledger SET amount = -1 WHERE id = 5000")
        listed, dump = session.rows(LISTED), database.client("pg_dump")
        cluster.stop()
        installation.install_extension()
        session = database.reconnect()

        assert session.value(VERSION) == RELEASES[commit]
        # No worker runs yet, so the files stay as the release left them, and the heap serves.
        for step in ("SELECT", "ALTER EXTENSION pg_offload UPDATE"):
            session.run(step)
            assert session.rows(LISTED) == listed
            assert_all_from_heap(session)
            session.assert_offloaded(OVER_ALL_TYPES)
            session.run("SELECT offload.load('one'); SELECT offload.unload('one')")
        assert session.value(VERSION) != RELEASES[commit]

        cluster.stop()
        cluster.start(SETTINGS | WITH_WORKERS)
        database.disconnect()
        session = database.session()
        for table in ("t", "b", "events"):
            wait_until_current(session, table)
            assert session.value(f"SELECT offload.verify('{table}')")
        assert_catches_up(session)
        session.assert_offloaded(OVER_ALL_TYPES)
        assert session.rows(SIZES.format("events"))[0][0] == "shredded"
        with temporary_database(cluster) as restored:
            restored.client("psql", "-X", "-1", "-v", "ON_ERROR_STOP=1", input=dump)
            assert restored.session().rows(LISTED) == listed
            assert_catches_up(restored.session())
