"""What a DBA does anyway: replication, partial dumps, restores without a superuser, and swaps by renaming."""

import pytest

from pg_test.database import Database, temporary_database, wait_until
from pg_test.ledger import assert_catches_up
from pg_test.servers import WITH_WORKERS, running_cluster

LISTED = "SELECT relation::text, columns FROM offload.loaded ORDER BY 1"
MORE = """
    CREATE SCHEMA aside;
    CREATE TABLE aside.notes (id int, "odd, name" text);
    CREATE MATERIALIZED VIEW totals AS SELECT memo, sum(amount) FROM ledger GROUP BY memo;
    SELECT offload.load('aside.notes', ARRAY['odd, name']), offload.load('totals')
"""
NOTES, LEDGER, TOTALS = ("aside.notes", ["odd, name"]), ("ledger", None), ("totals", None)


@pytest.fixture(scope="module")
def cluster(installation):
    with running_cluster(installation, "dba", **WITH_WORKERS, wal_level="logical") as running:
        yield running


@pytest.fixture
def target(cluster):
    with temporary_database(cluster) as database:
        yield database


@pytest.mark.parametrize("has_extension", [True, False])
def test_a_publication_of_all_tables(cluster, database, target, has_extension):
    publisher, subscriber = database.session_with("ledger"), target.session()
    publisher.run(
        "ALTER TABLE ledger ADD PRIMARY KEY (id); CREATE PUBLICATION every FOR ALL TABLES"
    )
    publisher.run("SELECT pg_create_logical_replication_slot('every', 'pgoutput')")
    subscriber.run("CREATE TABLE ledger (id int PRIMARY KEY, amount int, memo text)")
    subscriber.run(
        "SELECT offload.load('ledger')" if has_extension else "DROP EXTENSION pg_offload"
    )
    subscriber.run(f"""
        CREATE SUBSCRIPTION every CONNECTION '{cluster.address(database.name)}'
        PUBLICATION every WITH (create_slot = false)
    """)
    try:
        publisher.run("CREATE MATERIALIZED VIEW totals AS SELECT count(*) FROM ledger")
        publisher.load("ledger", "totals")
        publisher.run("SELECT offload.unload('ledger'); UPDATE ledger SET amount = -1 WHERE id = 7")
        arrived = "SELECT count(*) = 20000 AND min(amount) = -1 FROM ledger"
        wait_until(lambda: subscriber.value(arrived), "the change arrives")
        if has_extension:
            assert subscriber.rows(LISTED) == [LEDGER]
            assert_catches_up(subscriber)
    finally:
        subscriber.run("DROP SUBSCRIPTION every")


@pytest.mark.parametrize(
    ("options", "listed"),
    [
        ([], [NOTES, LEDGER, TOTALS]),
        (["-T", "totals"], [NOTES, LEDGER]),
        (["-N", "aside"], [LEDGER, TOTALS]),
        (["-t", "ledger"], [LEDGER]),
        (["--no-security-labels"], []),
    ],
)
def test_a_partial_dump(database, ledger, target, tmp_path, options, listed):
    ledger.run(MORE)
    database.client("pg_dump", "-Fc", "-f", tmp_path / "dump", *options)
    target.client("pg_restore", "--single-transaction", tmp_path / "dump")
    restored = target.session()
    assert restored.rows(LISTED) == listed
    if listed:
        assert_catches_up(restored)


def restore(target, dump, *options):
    target.client("psql", "-X", "-v", "ON_ERROR_STOP=1", "-1", *options, input=dump)


def test_a_dump_of_data_alone(database, ledger):
    dump = database.client("pg_dump", "--data-only")
    ledger.run("TRUNCATE ledger")
    restore(database, dump)
    assert assert_catches_up(ledger)[0][0] == "20000"


@pytest.fixture
def owner(cluster):
    with cluster.connect() as admin:
        admin.execute("CREATE ROLE keeper LOGIN")
        database = Database(cluster, "OWNER keeper")
        yield database
        database.drop()
        admin.execute("DROP ROLE keeper")


def test_an_owner_restores_a_dump(database, ledger, owner):
    restore(owner, f"SET ROLE keeper;\n{database.client('pg_dump', '--no-owner')}")
    assert_catches_up(owner.session("keeper"))


def test_the_rows_of_an_older_dump_are_taken_from_their_owner_alone(owner):
    owner.session().run("CREATE TABLE theirs (x int); SELECT offload.load('theirs')")
    keeper = owner.session("keeper")
    keeper.run("CREATE TABLE own (x int, y int); CREATE VIEW shown AS TABLE own")
    rows = (
        "COPY offload.loaded (relation, columns, automatic) FROM stdin;\npublic.own\t{y}\tt\n\\.\n"
    )
    restore(owner, f"SET ROLE keeper;\n{rows}{rows}")
    everything = "SELECT relation::text, columns, automatic FROM offload.loaded ORDER BY 1"
    assert keeper.rows(everything) == [("own", ["y"], True), ("theirs", None, False)]
    keeper.assert_fails("INSERT INTO offload.loaded VALUES ('theirs', '{x}')", "42501")
    keeper.assert_fails("DELETE FROM offload.loaded", "42501")

    keeper.assert_fails("INSERT INTO offload.loaded VALUES ('shown')", "42809")
    keeper.assert_fails("SECURITY LABEL FOR pg_offload ON TABLE own IS 'load all'", "42602")
    keeper.assert_fails("SECURITY LABEL FOR pg_offload ON COLUMN own.x IS 'load'", "42809")
    owner.session().run("DELETE FROM offload.loaded WHERE automatic")
    owner.session().run("UPDATE offload.loaded SET columns = '{x}'")
    assert keeper.rows(LISTED) == [("theirs", ["x"])]


@pytest.mark.parametrize(
    "steps",
    [
        ["ALTER TABLE ledger RENAME TO old; ALTER TABLE new RENAME TO ledger; DROP TABLE old"],
        ["ALTER TABLE ledger RENAME TO old", "ALTER TABLE new RENAME TO ledger", "DROP TABLE old"],
        ["DROP TABLE ledger; ALTER TABLE new RENAME TO ledger"],
        [
            "CREATE SCHEMA next; ALTER TABLE new SET SCHEMA next; ALTER TABLE next.new RENAME TO ledger",
            "DROP TABLE ledger; ALTER TABLE next.ledger SET SCHEMA public",
        ],
    ],
)
def test_a_table_swapped_by_renaming_stays_loaded(ledger, steps):
    ledger.run("CREATE TABLE new AS SELECT * FROM ledger WHERE id > 5000")
    for step in steps:
        ledger.run(step)
    assert "like the table that had its name" in ledger.notices[-1][1]
    assert ledger.rows(LISTED) == [LEDGER]
    assert assert_catches_up(ledger)[0][0] == "15000"


def test_a_name_is_forgotten_once_an_unloaded_table_has_had_it(ledger):
    ledger.run("CREATE TABLE new (); DROP TABLE ledger; CREATE TABLE ledger ()")
    ledger.run("DROP TABLE ledger; ALTER TABLE new RENAME TO ledger")
    assert ledger.rows(LISTED) == []


def test_a_table_dropped_without_the_library_leaves_the_list(installation):
    with running_cluster(installation, "bare") as cluster:
        database = Database(cluster, "")
        database.session_with("ledger").load("ledger")
        cluster.stop()
        cluster.start({})
        session = database.session()
        assert session.rows(LISTED) == [LEDGER]
        session.run("DROP TABLE ledger")
        assert session.rows(LISTED) == []
