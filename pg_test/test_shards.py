"""Reports over shards, what is sent for them, and shards that fail."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import psycopg
import pytest

from examples import shards as example
from pg_test.database import temporary_database, wait_until
from pg_test.query_files import queries
from pg_test.servers import needs_contrib, needs_icu
from pg_test.shards import LAYOUTS, attach, problem_over, shard_reads

pytestmark = needs_contrib


@pytest.fixture
def coordinator(sharded):
    session = sharded[0].session()
    session.run("SET search_path = four, public")
    yield session
    sharded[0].disconnect()


@pytest.mark.parametrize("line", list(queries("shards")))
def test_answer_and_traffic(sharded, line):
    (sql, most), session = line.split("; -- "), sharded[0].shared_session()
    for layout in LAYOUTS:
        assert not problem_over(session, layout, sql, "force" if most == "any" else "auto")
    if most != "any":
        assert 0 < max(read["Rows"] for read in shard_reads(session, sql)) <= int(most)


def test_only_the_shards_that_may_have_rows_are_asked(coordinator):
    sql = "SELECT note, count(*) FROM two.orders WHERE customer {} GROUP BY note"
    for condition, servers in [("< 9", "0"), ("> 40", "1"), ("IN (1, 50)", "01")]:
        reads = shard_reads(coordinator, sql.format(condition), "require")
        assert [read["Server"] for read in reads] == [f"shard{it}" for it in servers]
    coordinator.run("SET plan_cache_mode = force_generic_plan; SET offload.mode = require")
    coordinator.run(f"PREPARE report(int) AS {sql.format('= $1')} ORDER BY note")
    for customer, server in [(5, "shard0"), (50, "shard1"), (5, "shard0")]:
        [read] = shard_reads(coordinator, f"EXECUTE report({customer})", "require")
        expected = coordinator.oracle(f"{sql.format(f'= {customer}')} ORDER BY note")
        assert coordinator.attempt(f"EXECUTE report({customer})").rows == expected.rows
        assert read["Server"] == server


def test_a_transaction_sees_its_own_writes_on_the_shards(coordinator):
    sql = "SELECT page, count(*), sum(seconds) FROM visits GROUP BY page"
    before = coordinator.assert_offloaded(sql)
    coordinator.run(
        "BEGIN; UPDATE visits SET seconds = 0; DECLARE open CURSOR FOR TABLE visits; FETCH open"
    )
    assert {total for _, _, total in coordinator.assert_offloaded(sql)} == {"0"}
    assert len(coordinator.rows("FETCH ALL open")) == 149
    coordinator.run("ROLLBACK")
    assert sorted(coordinator.assert_offloaded(sql)) == sorted(before)


def test_privileges_and_policies_hold(coordinator):
    sql = "SELECT page, count(*), sum(100 / (seconds - 1)) FROM visits GROUP BY page"
    coordinator.run(
        "BEGIN; CREATE ROLE reader; GRANT USAGE ON SCHEMA four TO reader; SET ROLE reader"
    )
    coordinator.assert_fails_alike(sql, "42501")
    coordinator.run(
        "RESET ROLE; GRANT SELECT (page, seconds) ON visits TO reader; ALTER TABLE visits ENABLE ROW LEVEL SECURITY;"
        "CREATE POLICY own ON visits USING (seconds > 1 AND page <> current_user || ''); SET ROLE reader"
    )
    coordinator.assert_offloaded(sql)
    coordinator.assert_fails_alike("SELECT max(customer) FROM visits", "42501")
    coordinator.run("RESET ROLE; DROP USER MAPPING FOR PUBLIC SERVER shard2; SET ROLE reader")
    coordinator.assert_fails_alike(sql, "42704")


@contextmanager
def own_shards(session, remote, columns, options=""):
    """The table `spread`, over two new shards that each define the relation `part` by `remote`."""
    cluster = session.database.cluster
    with temporary_database(cluster) as first, temporary_database(cluster, options) as second:
        session.run(
            f"CREATE EXTENSION postgres_fdw; CREATE TABLE spread (home int, {columns}) PARTITION BY LIST (home)"
        )
        for number, shard in enumerate((first, second)):
            shard.session().run(remote.format(home=number))
            attach(session, f"shard{number}", shard)
            session.run(
                f"CREATE FOREIGN TABLE spread{number} PARTITION OF spread FOR VALUES IN ({number})"
                f" SERVER shard{number} OPTIONS (table_name 'part')"
            )
        yield first, second


def test_names_and_values_are_quoted(session):
    remote = """CREATE SCHEMA "a;b"; CREATE TABLE "a;b"."Se'le""ct" AS SELECT {home} AS home, v AS "x"") --" FROM unnest(ARRAY[chr(39), '\\', '$1', '"']) v"""
    with own_shards(session, remote, '"from" text'):
        for table in ("spread0", "spread1"):
            session.run(
                f"""ALTER FOREIGN TABLE {table} OPTIONS (schema_name 'a;b', SET table_name 'Se''le"ct'),"""
                """ ALTER "from" OPTIONS (column_name 'x") --')"""
            )
        for value in ("''", "\\", "$1", '"', "''; DROP TABLE part; --"):
            session.assert_offloaded(
                f"""SELECT "from", count(*) FROM spread WHERE "from" <> '{value}' GROUP BY 1"""
            )


@needs_icu
def test_a_shard_with_another_collation_compares_no_text(session):
    remote = "CREATE TABLE part AS SELECT {home} AS home, v || {home} AS word FROM unnest('{{a,B,c,D,é}}'::text[]) v"
    with own_shards(session, remote, "word text", "LOCALE_PROVIDER icu ICU_LOCALE 'en'"):
        assert session.assert_offloaded("SELECT min(word), max(word) FROM spread") == [("B0", "é1")]
        sql = "SELECT word FROM spread ORDER BY word LIMIT 3"
        assert session.outcome(sql, "require").rows == [("B0",), ("B1",), ("D0",)]
        assert session.outcome("SELECT count(*) FROM spread WHERE word < 'a'", "require").rows == [
            ("4",)
        ]


# The second shard stops at the row that `stop` names, for as long as its test holds the lock.
STOPPING = """
CREATE FUNCTION pass(n int) RETURNS int LANGUAGE plpgsql AS $$
BEGIN
    IF {home} = 1 AND n = (SELECT at FROM public.stop) THEN PERFORM pg_advisory_xact_lock(1); END IF;
    RETURN n;
END $$;
CREATE TABLE stop AS SELECT 0 AS at;
CREATE VIEW part AS SELECT {home} AS home, pass(n) AS n, 'w' || n AS word FROM generate_series(1, 12000) n
"""
STAGES = {
    "computing": (1, "SELECT n % 3, count(*) FROM spread GROUP BY 1"),
    "sending": (
        11000,
        "SELECT count(*) FROM (SELECT n, lag(n) OVER (ORDER BY n) FROM spread) it WHERE lag > 0",
    ),
}
BACKEND = (
    "FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'postgres_fdw'"
)


@pytest.fixture
def stopping(session):
    """A session on the second shard."""
    with own_shards(session, STOPPING, "n int, word text") as (_, shard):
        yield shard.session()


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("event", ["lost", "cancel", "timeout"])
def test_a_statement_ends_while_a_shard_works(session, stopping, stage, event):
    row, sql = STAGES[stage]
    stopping.run(f"UPDATE stop SET at = {row}; SELECT pg_advisory_lock(1)")
    waiting = f"SELECT count(*) {BACKEND} AND wait_event = 'advisory'"
    session.run(f"SET statement_timeout = {500 if event == 'timeout' else 0}")
    with ThreadPoolExecutor() as pool:
        running = pool.submit(session.outcome, sql, "require")
        wait_until(lambda: running.done() or stopping.value(waiting), "the shard waits")
        if event == "lost":
            stopping.run(f"SELECT pg_terminate_backend(pid) {BACKEND}")
        elif event == "cancel":
            session.connection.cancel_safe()
        outcome = running.result()
    assert outcome.sqlstate in (("57P01", "08006") if event == "lost" else ("57014",))
    assert ("shard1" if event == "lost" else "shard") in outcome.message
    wait_until(lambda: not stopping.value(waiting), "the shard has stopped")
    stopping.run("SELECT pg_advisory_unlock(1)")
    session.run("RESET statement_timeout")
    session.assert_offloaded(sql)


@pytest.mark.parametrize("sql", ["SELECT sum(n) FROM spread", "SELECT min(word) FROM spread"])
def test_a_shard_is_lost_before_a_statement(session, stopping, sql):
    """The second statement needs the shard's collation, for which the planner asks."""
    name, lose = stopping.database.name, f"SELECT pg_terminate_backend(pid, 5000) {BACKEND}"
    session.assert_offloaded(sql)
    stopping.run(lose)
    session.assert_offloaded(sql)

    session.run("BEGIN")
    session.assert_offloaded(sql)
    stopping.run(lose)
    assert "shard1" in session.outcome(sql, "auto").message
    session.run("ROLLBACK")

    session.run(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
    assert "shard1" in session.assert_fails(sql, "08001", "auto")
    session.assert_offloaded(f"{sql} WHERE home = 0")
    session.run(f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")
    session.assert_offloaded(sql)


def test_shards_work_at_the_same_time(session):
    """The first shard waits for a sign that the second has started."""
    remote = """
    CREATE FUNCTION meet() RETURNS int LANGUAGE plpgsql AS $$
    BEGIN
        PERFORM pg_advisory_xact_lock(7);
        WHILE (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND objid = 7) < 2 LOOP PERFORM pg_sleep(0.01); END LOOP;
        RETURN 1;
    END $$;
    CREATE VIEW part AS SELECT {home} AS home, meet() AS n
    """
    with own_shards(session, remote, "n int"):
        session.run("SET statement_timeout = '30s'")
        assert session.outcome("SELECT sum(n) FROM spread", "auto").rows == [("2",)]


def test_an_error_on_a_shard_is_postgresqls_own(coordinator):
    coordinator.assert_fails_alike("SELECT note, sum(1 / units) FROM orders GROUP BY note", "22012")
    sql = "SELECT count(*) FROM orders o JOIN parcels b ON b.id = o.id AND o.units <> 0 WHERE b.id < 0 AND 1 / o.units > 0"
    coordinator.assert_same(sql)


def test_the_example_over_servers_of_their_own(installation):
    with example.sharded(installation, 200_000) as [server, *shards], server.connect() as client:

        def report():
            before = [example.offloaded(shard) for shard in shards]
            rows = client.execute(example.REPORT).fetchall()
            return rows, [
                example.offloaded(shard) - count
                for shard, count in zip(shards, before, strict=True)
            ]

        client.execute("SET offload.mode = off")
        expected = client.execute(example.REPORT).fetchall()
        client.execute("RESET offload.mode")
        assert report() == (expected, [1, 1])

        shards[1].kill()
        with pytest.raises(psycopg.OperationalError, match="shard1"):
            client.execute(example.REPORT)
        assert client.execute("SELECT count(*) FROM orders WHERE customer < 10000").fetchall() == [
            (100_000,)
        ]
        shards[1].restart()
        assert report() == (expected, [1, 1])
