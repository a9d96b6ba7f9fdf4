"""What auto does about a wrong estimate. The wrong ones here are wrong by orders of magnitude."""

import re

import pytest

from bench.workloads import skewed
from pg_test.database import temporary_database
from pg_test.session import difference, offload_nodes

# The engine pairs each row with every earlier one. No row takes the branch, which it cannot tell safely.
UNTAKEN = "SELECT sum(CASE WHEN a.id * a.id < 0 THEN (SELECT count(*) FROM events b WHERE b.size > a.size) END) FROM events a WHERE a.id <= 300"
REPORT = "SELECT kind, sum(size) FROM events GROUP BY kind"


@pytest.fixture(scope="module")
def loaded(cluster):
    with temporary_database(cluster) as database:
        session = database.session()
        session.run("""
            CREATE TABLE events AS SELECT g AS id, g % 50 AS kind, g * 7919::bigint % 100003 AS size, (g < 199000)::int AS units
                FROM generate_series(1, 200000) g;
            ALTER TABLE events ADD PRIMARY KEY (id);
            CREATE VIEW rates AS SELECT id, units, size / units AS rate FROM events;
            ANALYZE
        """)
        session.load("events")
        yield session


@pytest.fixture
def events(loaded):
    loaded.run("SELECT offload.forget()")
    return loaded


def learned(session):
    return session.rows("SELECT next_executor, runs, gave_way FROM offload.learned")


def fallback_reason(session, sql):
    [node] = offload_nodes(session.plan(sql, "auto", "ANALYZE"))
    return node.get("Fallback Reason")


def test_the_engine_gives_way_and_says_so(events):
    events.run("""
        CREATE FUNCTION slow_once(int) RETURNS boolean LANGUAGE plpgsql STABLE COST 1 AS $$BEGIN
            IF current_setting('test.is_warm') = 'off' THEN
                PERFORM count(*), set_config('test.is_warm', 'on', true) FROM generate_series(1, 3000000);
            END IF;
            RETURN $1 > 3;
        END$$;
        SET test.is_warm = off; SET max_parallel_workers_per_gather = 0; SET offload.threads = 1
    """)
    sql = "SELECT sum(size) FROM events WHERE slow_once(kind)"
    assert "took much longer" in fallback_reason(events, sql)
    assert [gave_way for _, _, gave_way in learned(events)] == [1]
    assert events.rows(
        "SELECT 1 FROM offload.reasons WHERE outcome = 'fell back' AND reason LIKE '%much longer%'"
    )
    with events.setting("offload.adaptive", "off"):
        assert fallback_reason(events, sql) is None
    assert events.assert_same(sql, "force").fell_back == 0


def why(session, sql):
    with session.setting("offload.mode", "auto"):
        return session.run("SELECT offloaded, reasons FROM offload.why(%s)", [sql]).fetchone()


def test_a_plan_that_stops_early_wins_and_is_remembered(events):
    # A busy machine can spoil a trial.
    for _ in range(10):
        events.run("SELECT offload.forget()")
        if fallback_reason(events, UNTAKEN) == "PostgreSQL's plan finished within a short trial":
            break
    assert learned(events) == [("postgres", 1, 0)]
    assert events.assert_same(UNTAKEN, "auto").offloaded == 0
    offloaded, reasons = why(events, UNTAKEN)
    assert not offloaded and "offload.learned" in reasons[0]
    assert events.value("SELECT offload.forget()") == 1
    assert learned(events) == []
    assert offload_nodes(events.plan(UNTAKEN, "auto"))


@pytest.mark.parametrize("is_parameter", [False, True])
def test_a_plan_that_never_stops_loses_its_next_run(events, is_parameter):
    """PostgreSQL expects a match in every third row, and finds none."""
    sql = "SELECT id FROM events WHERE size + kind + units < {} ORDER BY id LIMIT 3"

    def offloaded(bound):
        before = events.database.counters().offloaded
        events.connection.execute(
            *((sql.format("%s"), [bound]) if is_parameter else (sql.format(bound),)), prepare=False
        )
        return events.database.counters().offloaded - before

    with events.setting("offload.mode", "auto"):
        assert [offloaded(-1), offloaded(30000), offloaded(-1)] == [0, 0, 1]
        assert is_parameter or offload_nodes(events.plan(sql.format(-1), "auto"))
        with events.setting("offload.adaptive", "off"):
            assert offloaded(-1) == 0
        with events.setting("role", "pg_read_all_data"):
            assert offloaded(-1) == 0
        events.run("SELECT offload.forget()")
        assert offloaded(-1) == 0


def test_a_cancel_during_a_trial_is_not_swallowed(events):
    events.run("""
        CREATE OR REPLACE FUNCTION cancels(int) RETURNS boolean LANGUAGE plpgsql STABLE COST 1 AS
            $$BEGIN RETURN pg_cancel_backend(pg_backend_pid()) AND pg_sleep(5) IS NULL; END$$
    """)
    sql = "SELECT sum((SELECT count(*) FROM events b WHERE b.size = a.size + 1)) FROM events a WHERE id <= 100 AND cancels(kind)"
    before = events.database.counters().offloaded
    assert offload_nodes(events.plan(sql, "auto"))
    events.assert_fails(sql, "57014", "auto")
    assert events.database.counters().offloaded == before


def test_a_look_up_by_primary_key_is_not_weighed(events):
    sql = "SELECT size FROM events WHERE id = 7"
    with events.setting("enable_indexscan", "off"), events.setting("enable_bitmapscan", "off"):
        assert not offload_nodes(events.plan(sql, "auto"))
        assert offload_nodes(events.plan(sql, "force"))
        assert offload_nodes(events.plan(f"{sql} OR id = 8", "auto"))


def rows_of(session, sql, name):
    """The most that one of the engine's operators of that name has given."""
    lines = [line for (line,) in session.rows(f"/*+ OFFLOAD */ EXPLAIN (ANALYZE, COSTS OFF) {sql}")]
    counts = [re.search(r"rows=(\d+)", line) for line in lines if name in line]
    assert counts, "\n".join(lines)
    return max(int(count[1]) if count else 0 for count in counts)


@pytest.mark.parametrize(
    ("sql", "name", "most"),
    [
        (
            "SELECT sum(CASE WHEN id < 3 THEN (SELECT count(*) FROM events b WHERE b.size > a.size) END) FROM events a WHERE id < 300",
            "Merge Join",
            400_000,
        ),
        (
            "SELECT sum(q.size) FROM events t, LATERAL (SELECT size FROM events WHERE kind = t.kind AND id < t.id ORDER BY id DESC LIMIT 2) q",
            "Hash Merge Join",
            2_000_000,
        ),
        (
            "SELECT sum((SELECT max(id) FROM events WHERE kind = t.kind AND id < t.id)) FROM events t",
            "Hash Merge Join",
            1_000_000,
        ),
        (
            "WITH c AS (SELECT id, 1 / units AS x FROM events) SELECT EXISTS (SELECT FROM c WHERE x > 0), EXISTS (SELECT FROM c WHERE id = 3000)",
            "Scan on events",
            100_000,
        ),
        (
            "SELECT sum(CASE WHEN kind > 50 THEN (SELECT count(*) FROM events a JOIN events b USING (size)) END) FROM events",
            "Hash Join",
            0,
        ),
    ],
)
def test_the_engine_skips_rows_that_nothing_needs(events, sql, name, most):
    assert rows_of(events, sql, name) <= most


def test_a_part_gains_no_error_from_rows_that_an_index_would_spare(events):
    events.run(
        "CREATE TEMP TABLE wanted AS SELECT g AS id FROM generate_series(1, 9000) g; ANALYZE wanted"
    )
    sql = "SELECT count(*) FROM wanted w JOIN events e ON e.id = w.id + (random() * 0)::int WHERE e.size / e.units > 9"
    with events.setting("enable_hashjoin", "off"):
        events.assert_same(sql.replace("WHERE", "AND e.id = w.id WHERE"), "auto")


def test_a_trial_that_runs_out_leaves_no_trace(events):
    sql = "SELECT sum((SELECT count(*) FROM events b WHERE b.size = a.size + 1)) FROM events a WHERE id <= 100"
    events.run("BEGIN")
    try:
        assert events.assert_same(sql, "auto").offloaded == 1
    finally:
        events.run("ROLLBACK")
    assert events.rows("SELECT postgres_finished, engine_finished FROM offload.learned") == [
        (False, True)
    ]
    assert events.notices == []


def test_only_its_role_sees_a_statement_and_only_a_superuser_forgets(events):
    events.assert_same(REPORT, "auto")
    assert events.rows("SELECT statement, next_executor FROM offload.learned") == [
        (REPORT, "engine")
    ]
    with events.setting("role", "pg_signal_backend"):
        assert learned(events) == []
        events.assert_fails("SELECT offload.forget()", "42501")


def test_a_cursor_is_planned_for_its_first_rows(events):
    sql = "DECLARE export CURSOR FOR SELECT a.id, b.kind FROM events a JOIN events b ON b.id = a.size ORDER BY a.id + 0"
    assert offload_nodes(events.plan(sql, "auto"))
    assert not offload_nodes(events.plan(sql.removesuffix(" + 0"), "auto"))


def test_a_generic_plan_keeps_an_index_that_its_parameter_narrows(events):
    events.run("PREPARE since AS SELECT sum(size) FROM events WHERE id > $1")
    with events.setting("plan_cache_mode", "force_generic_plan"):
        assert not offload_nodes(events.plan("EXECUTE since (199990)", "auto"))
    with events.setting("plan_cache_mode", "force_custom_plan"):
        assert offload_nodes(events.plan("EXECUTE since (10)", "auto"))


@pytest.mark.parametrize("mode", ["auto", "force"])
@pytest.mark.parametrize(
    "sql",
    [
        "SELECT id, CASE WHEN units > 0 THEN rate END FROM rates",
        "SELECT sum(CASE WHEN units > 0 AND random() < 2 THEN rate END) FROM rates WHERE id % 2 = 1",
        "SELECT id, random() < 2 FROM (SELECT id FROM events WHERE 1 / units > 0) s LIMIT 198500",
        "SELECT id, size / units FROM (SELECT * FROM events ORDER BY id + 0) s LIMIT 198500",
    ],
)
def test_a_late_row_that_nobody_needs_raises_no_error(events, sql, mode):
    rise = events.assert_same(sql, mode)
    assert rise.offloaded > 0 or mode == "auto"


def test_generated_statements_gain_no_error(session):
    session.run(skewed.SETUP)
    session.load("shops", "orders", "visits")
    before = session.database.counters().offloaded
    for sql in skewed.statements(7, 60):
        expected = session.outcome(sql, "off")
        assert not difference(sql, expected, session.outcome(sql, "auto")), sql
    assert session.database.counters().offloaded > before + 10
