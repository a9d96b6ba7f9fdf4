"""The workers are in nobody's way: not a database's owner's, a subscription's, or the log's."""

import pytest

from pg_test.database import Database, wait_until
from pg_test.ledger import assert_catches_up
from pg_test.servers import WITH_WORKERS, running_cluster

WORKERS = "SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'pg_offload worker'"


@pytest.fixture
def cluster(installation):
    with running_cluster(installation, "manners", **WITH_WORKERS, wal_level="logical") as running:
        yield running


def with_worker(cluster):
    database = Database(cluster, "")
    session = database.session_with("ledger")
    session.load("ledger")
    has_worker = f"{WORKERS} AND datname = current_database()"
    wait_until(lambda: session.value(has_worker), "the worker runs")
    return database, session


def test_an_owner_drops_a_database_by_force(cluster):
    database, session = with_worker(cluster)
    session.run(f"CREATE ROLE keeper LOGIN; ALTER DATABASE {database.name} OWNER TO keeper")
    database.disconnect()
    with cluster.connect() as admin:
        left = f"SELECT FROM pg_stat_activity WHERE datid = {database.oid} AND usename IS NOT NULL AND backend_type = 'client backend'"
        wait_until(lambda: admin.execute(left).rowcount == 0, "the sessions have ended")
    with cluster.connect(user="keeper") as owner:
        owner.execute(f"DROP DATABASE {database.name} WITH (FORCE)")
    wait_until(lambda: not database.store_files(), "its files are gone")


def test_an_invalid_database_is_left_alone(cluster):
    database, _ = with_worker(cluster)
    database.disconnect()
    with cluster.connect() as admin:
        admin.execute(f"UPDATE pg_database SET datconnlimit = -2 WHERE oid = {database.oid}")
        admin.execute(
            f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datid = {database.oid}"
        )
        admin.execute("CREATE TABLE some_wal ()")
    wait_until(lambda: not database.store_files(), "the launcher has given it up")
    assert "invalid database" not in cluster.log.read_text()


def test_subscriptions_get_their_slots(cluster):
    loaded = [with_worker(cluster) for _ in range(4)]
    source, publisher = loaded[0]
    publisher.run("CREATE PUBLICATION everything FOR TABLE ledger")
    subscribers = []
    for number in range(3):
        publisher.run(f"SELECT pg_create_logical_replication_slot('s{number}', 'pgoutput')")
        subscriber = Database(cluster, "").session()
        subscriber.run("CREATE TABLE ledger (id int, amount int, memo text)")
        subscriber.run(f"""
            CREATE SUBSCRIPTION s{number} CONNECTION '{cluster.address(source.name)}'
            PUBLICATION everything WITH (create_slot = false)
        """)
        subscribers.append(subscriber)
    count = "SELECT count(*) FROM ledger"
    wait_until(lambda: all(it.value(count) == 20000 for it in subscribers), "all have synced")
    for _, session in loaded:
        session.run("INSERT INTO ledger VALUES (0, 0, 'more')")
        assert_catches_up(session)
