"""offload.load, unload and refresh, the views, and the files behind them."""

import stat

import psycopg
import pytest

from pg_test.ledger import SUMMARY, assert_all_from_heap, assert_all_from_store
from pg_test.servers import running_cluster

LOADED_COLUMNS = "SELECT column_name::text FROM offload.columns ORDER BY 1"


def test_tables_view_describes_the_copy(database, ledger):
    [(relation, state, rows, size, heap_size, changed, error)] = ledger.rows(
        "SELECT relation::text, state, rows, bytes, heap_bytes, changed_blocks, last_error FROM offload.tables"
    )
    assert (relation, state, rows, changed) == ("ledger", "ready", 20000, 0)
    assert error == "no worker keeps the copy current: offload.max_workers is 0"
    assert heap_size >= ledger.value("SELECT pg_relation_size('ledger')")
    assert 0 < size <= sum(path.stat().st_size for path in database.store_files())
    assert size < heap_size / 2


def test_columns_view_describes_each_column(ledger):
    described = ledger.rows(
        "SELECT column_name::text, encoding, bytes, distinct_values FROM offload.columns"
    )
    assert sorted(name for name, *_ in described) == ["amount", "id", "memo"]
    assert all(encoding and size > 0 for _, encoding, size, _ in described)
    distinct = {name: values for name, _, _, values in described}
    assert distinct == pytest.approx({"id": 20000, "amount": 100, "memo": 50}, rel=0.2)


def test_stats_view_is_one_row_that_counts_at_once(ledger):
    [gauges] = ledger.rows("SELECT journal_lag_bytes, memory_bytes, threads FROM offload.stats")
    assert min(gauges) >= 0
    assert ledger.counted(SUMMARY, "force")[1] == (1, 0, 0)
    assert ledger.counted("SELECT ctid FROM ledger", "force")[1] == (0, 1, 0)
    assert ledger.counted(SUMMARY, "off")[1] == (0, 0, 0)


def test_files_are_private_to_the_server(database, ledger):
    modes = {stat.S_IMODE(path.stat().st_mode) for path in database.store_files()}
    assert modes == {0o600}


def test_load_is_idempotent(database, ledger):
    files = len(database.store_files("*.chunk"))
    ledger.load("ledger", "ledger")
    assert ledger.value("SELECT count(*) FROM offload.tables") == 1
    assert len(database.store_files("*.chunk")) == files
    assert_all_from_store(ledger)


def test_refresh_leaves_no_superseded_chunk(database, ledger):
    for amount in range(3):
        ledger.run(f"UPDATE ledger SET amount = {amount}")
        ledger.run("SELECT offload.refresh('ledger')")
    on_disk = sum(path.stat().st_size for path in database.store_files("*.chunk"))
    assert on_disk <= 1.5 * ledger.value("SELECT bytes FROM offload.tables")


def test_chosen_columns(database):
    session = database.session_with("ledger")
    session.run("SELECT offload.load('ledger', ARRAY['amount', 'id'])")
    assert session.rows(LOADED_COLUMNS) == [("amount",), ("id",)]
    assert session.blocks("SELECT sum(id + amount) FROM ledger").heap == 0
    assert_all_from_heap(session)
    session.load("ledger")
    assert_all_from_store(session)


def test_a_column_of_a_type_that_the_engine_lacks_is_carried(session):
    session.run("""
        CREATE TABLE shapes (id int, corner point, name text);
        INSERT INTO shapes SELECT g, point(g, g), 'n' || g % 5 FROM generate_series(1, 500) g
    """)
    session.load("shapes")
    assert session.rows(LOADED_COLUMNS) == [("corner",), ("id",), ("name",)]
    by_name = "SELECT name, sum(id) FROM shapes GROUP BY name"
    session.assert_offloaded(by_name)
    assert session.blocks(by_name).heap == 0
    session.assert_offloaded("SELECT id, corner FROM shapes")


def test_empty_table(session):
    session.run("CREATE TABLE ledger (id int, amount int, memo text)")
    session.load("ledger")
    assert session.rows("SELECT state, rows FROM offload.tables") == [("ready", 0)]
    assert session.assert_offloaded(SUMMARY)[0][0] == "0"
    session.run("INSERT INTO ledger VALUES (1, 2, 'first')")
    assert session.assert_offloaded(SUMMARY)[0][0] == "1"


def test_dead_rows_are_left_out(database):
    session = database.session_with("ledger")
    session.run(
        "DELETE FROM ledger WHERE id <= 5000; UPDATE ledger SET amount = 1 WHERE id % 3 = 0"
    )
    session.run("BEGIN; INSERT INTO ledger SELECT * FROM ledger; ROLLBACK")
    session.load("ledger")
    assert session.value("SELECT rows FROM offload.tables") == 15000
    assert_all_from_store(session)


def test_table_with_the_most_columns(session):
    columns = ", ".join(f"nullif(g % {number + 1}, 1) AS c{number}" for number in range(1600))
    session.run(f"CREATE TABLE broad AS SELECT {columns} FROM generate_series(1, 50) g")
    session.load("broad")
    session.assert_offloaded("SELECT * FROM broad")


def test_toasted_values(session):
    session.run("""
        CREATE TABLE docs (id int, packed text, outside text, digits numeric);
        ALTER TABLE docs ALTER outside SET STORAGE EXTERNAL;
        INSERT INTO docs SELECT g, repeat('é' || g % 4, g * 900), repeat(md5(g::text), g * 40),
            repeat('7', g * 300)::numeric FROM generate_series(1, 40) g
    """)
    session.load("docs")
    session.assert_offloaded("SELECT * FROM docs")
    assert session.blocks("SELECT * FROM docs").heap == 0
    session.run("UPDATE docs SET outside = outside || '!' WHERE id = 20")
    session.run("VACUUM docs")
    session.assert_offloaded("SELECT * FROM docs")
    session.assert_offloaded(
        "SELECT id, length(packed), digits + 1 FROM docs WHERE outside LIKE '%!'"
    )


@pytest.mark.parametrize(
    ("setup", "arguments", "sqlstate", "named"),
    [
        ("CREATE VIEW target AS SELECT 1", "'target'", "42809", "target"),
        ("CREATE SEQUENCE target", "'target'", "42809", "target"),
        (
            "CREATE FOREIGN DATA WRAPPER nothing; CREATE SERVER nowhere FOREIGN DATA WRAPPER nothing;"
            " CREATE FOREIGN TABLE target (id int) SERVER nowhere",
            "'target'",
            "42809",
            "target",
        ),
        ("CREATE TEMP TABLE target (id int)", "'target'", "0A000", "temporary"),
        ("CREATE UNLOGGED TABLE target (id int)", "'target'", "0A000", "unlogged"),
        ("CREATE TABLE target (id int)", "'target', '{id,absent}'", "42703", "absent"),
        ("CREATE TABLE target (id int)", "'absent'", "42P01", "absent"),
    ],
    ids=["view", "sequence", "foreign", "temporary", "unlogged", "no_column", "no_table"],
)
def test_bad_input_names_its_cause(database, session, setup, arguments, sqlstate, named):
    session.run(setup)
    assert named in session.assert_fails(f"SELECT offload.load({arguments})", sqlstate)
    assert session.value("SELECT count(*) FROM offload.tables") == 0
    assert database.store_files() == []


@pytest.mark.parametrize("arguments", ["NULL", "0::oid", "4000000000::oid", "'target', '{NULL}'"])
def test_senseless_arguments_load_nothing(session, arguments):
    session.run("CREATE TABLE target (id int)")
    outcome = session.attempt(f"SELECT offload.load({arguments})")
    assert outcome.sqlstate != "XX000", outcome.message
    assert session.value("SELECT count(*) FROM offload.tables") == 0


@pytest.mark.parametrize("kind", ["TEMP", "UNLOGGED"])
def test_a_table_that_cannot_be_loaded_still_joins(ledger, kind):
    ledger.run(f"CREATE {kind} TABLE wanted AS SELECT g * 7 AS id FROM generate_series(1, 500) g")
    sql = "SELECT sum(amount) FROM ledger JOIN wanted USING (id)"
    ledger.assert_offloaded(sql)
    assert ledger.blocks(sql).heap == ledger.heap_blocks("wanted")


def test_unload(database, ledger):
    other = database.session()
    assert_all_from_store(other)
    ledger.run("SELECT offload.unload('ledger')")
    assert ledger.state("ledger") is None
    assert ledger.rows(LOADED_COLUMNS) == []
    assert_all_from_heap(other)


def test_rolled_back_unload_keeps_the_copy(ledger):
    ledger.run("BEGIN; SELECT offload.unload('ledger'); ROLLBACK")
    assert_all_from_store(ledger)


@pytest.mark.parametrize(
    "removal",
    [
        "SELECT offload.unload('ledger')",
        "DROP TABLE ledger",
        "DROP SCHEMA public CASCADE",
        "DROP EXTENSION pg_offload",
    ],
)
def test_removal_leaves_no_file(database, ledger, removal):
    assert database.store_files()
    ledger.run(removal)
    assert database.store_files() == []


def test_a_dropped_table_leaves_the_views(ledger):
    ledger.run("DROP TABLE ledger")
    assert ledger.value("SELECT count(*) FROM offload.tables") == 0
    assert ledger.rows(LOADED_COLUMNS) == []


def test_queries_work_without_the_extension(ledger):
    ledger.run("DROP EXTENSION pg_offload")
    assert ledger.outcome(SUMMARY, "auto") == ledger.oracle(SUMMARY)
    assert ledger.outcome(SUMMARY, "force") == ledger.oracle(SUMMARY)


def test_drop_database_leaves_no_file(database, ledger):
    assert database.store_files()
    database.drop()
    assert database.store_files() == []


@pytest.mark.parametrize("undo", ["ROLLBACK", "ROLLBACK TO start; COMMIT"])
def test_rolled_back_first_load_leaves_no_file(database, undo):
    session = database.session_with("ledger")
    session.run("BEGIN; SAVEPOINT start")
    session.load("ledger")
    session.run(undo)
    assert session.state("ledger") is None
    assert database.store_files() == []


def test_cancelled_load_leaves_nothing_and_can_be_repeated(database, session):
    session.run("""
        CREATE TABLE ledger AS
        SELECT g AS id, g % 100 AS amount, md5(g::text) AS memo FROM generate_series(1, 1000000) g
    """)
    session.run("SET statement_timeout = '20ms'")
    outcome = session.attempt("SELECT offload.load('ledger')")
    session.run("RESET statement_timeout")
    assert outcome.sqlstate == "57014"
    assert session.state("ledger") is None
    assert database.store_files() == []
    session.load("ledger")
    assert session.rows("SELECT state, rows FROM offload.tables") == [("ready", 1000000)]


def test_without_the_preload_the_hint_says_what_to_do(installation):
    with (
        running_cluster(installation, "bare", shared_preload_libraries="") as cluster,
        cluster.connect() as connection,
    ):
        connection.execute("CREATE TABLE target (id int)")
        with pytest.raises(psycopg.Error) as raised:
            connection.execute("CREATE EXTENSION pg_offload")
            connection.execute("SELECT offload.load('target')")
        assert "shared_preload_libraries" in raised.value.diag.message_hint
        assert connection.execute("SELECT count(*) FROM target").fetchall() == [(0,)]
