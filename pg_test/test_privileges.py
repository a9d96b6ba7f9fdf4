"""Privileges, views and row security hold as they do in PostgreSQL."""

import pytest

from pg_test.ledger import SUMMARY, assert_all_from_store

# Fails on any row with amount 0, so it shows whether a hidden row reached the user's condition.
PROBE = "100 / amount > 10"


@pytest.fixture(scope="module", autouse=True)
def roles(cluster):
    with cluster.connect() as admin:
        admin.execute("CREATE ROLE alice LOGIN; CREATE ROLE bob LOGIN")
    yield
    with cluster.connect() as admin:
        admin.execute("DROP ROLE alice, bob")


@pytest.fixture
def alice(database):
    """Owns the ledger, and has loaded it."""
    database.session_with("ledger").run(
        "ALTER TABLE ledger OWNER TO alice; GRANT CREATE ON SCHEMA public TO alice, bob"
    )
    session = database.session("alice")
    session.load("ledger")
    return session


@pytest.fixture
def bob(database):
    return database.session("bob")


def assert_nothing_leaks(session, sql):
    """A fallback would hide that the engine had divided by a hidden row's zero."""
    assert session.assert_offloaded(sql) != [("0",)]


def test_an_owner_needs_no_other_privilege(alice):
    assert_all_from_store(alice)
    alice.run("SELECT offload.refresh('ledger')")
    assert alice.state("ledger") == "ready"
    alice.run("SELECT offload.unload('ledger')")
    assert alice.state("ledger") is None


@pytest.mark.parametrize("function", ["load", "unload", "refresh"])
def test_only_the_owner_manages_the_copy(alice, bob, function):
    alice.run("GRANT ALL ON ledger TO bob")
    assert "ledger" in bob.assert_fails(f"SELECT offload.{function}('ledger')", "42501")
    assert_all_from_store(alice)


def test_no_table_of_the_extension_is_open_to_writes(session):
    writable = session.rows("""
        SELECT relname FROM pg_class WHERE relnamespace = 'offload'::regnamespace
        AND has_table_privilege('bob', oid, 'INSERT, UPDATE, DELETE, TRUNCATE')
    """)
    assert writable == []


def test_only_a_superuser_sets_debug_panic(bob):
    bob.assert_fails("SET offload.debug_panic = on", "42501")


def test_select_privilege(alice, bob):
    bob.assert_fails_alike(SUMMARY, "42501")
    bob.assert_fails_alike("SELECT count(*) FROM ledger", "42501")
    bob.assert_fails_alike(f"EXPLAIN {SUMMARY}", "42501")
    alice.run("GRANT SELECT ON ledger TO bob")
    assert_all_from_store(bob)


def test_why_needs_the_privileges_of_its_query(alice, bob):
    why = "SELECT offloaded FROM offload.why('SELECT sum(amount) FROM ledger')"
    bob.assert_fails(why, "42501")
    alice.run("GRANT SELECT (amount) ON ledger TO bob")
    assert bob.rows(why) == [(False,)]


def test_privilege_is_checked_inside_subqueries(alice, bob):
    bob.run("CREATE TABLE own AS SELECT 1 AS id")
    bob.assert_fails_alike("SELECT id FROM own WHERE id IN (SELECT id FROM ledger)", "42501")
    bob.assert_fails_alike("WITH x AS (SELECT id FROM ledger) SELECT count(*) FROM x, x y", "42501")


def test_revoke_reaches_a_prepared_plan(alice, bob):
    alice.run("GRANT SELECT ON ledger TO bob")
    bob.run(f"SET offload.mode = require; PREPARE summary AS {SUMMARY}")
    assert bob.attempt("EXECUTE summary").sqlstate is None
    alice.run("REVOKE SELECT ON ledger FROM bob")
    assert bob.attempt("EXECUTE summary").sqlstate == "42501"


def test_column_grants(alice, bob):
    alice.run("GRANT SELECT (id, amount) ON ledger TO bob")
    bob.assert_offloaded("SELECT amount, count(*), max(id) FROM ledger GROUP BY amount")
    bob.assert_fails_alike("SELECT max(memo) FROM ledger", "42501")
    bob.assert_fails_alike("SELECT count(*) FROM ledger WHERE memo = 'memo 1'", "42501")


def test_a_view_reads_as_its_owner_unless_told_otherwise(alice, bob):
    alice.run("""
        CREATE VIEW totals AS SELECT memo, sum(amount) AS total FROM ledger GROUP BY memo;
        CREATE VIEW as_invoker WITH (security_invoker) AS SELECT * FROM ledger;
        GRANT SELECT ON as_invoker TO bob
    """)
    bob.assert_fails_alike("SELECT * FROM totals", "42501")
    alice.run("GRANT SELECT ON totals TO bob")
    bob.assert_offloaded("SELECT * FROM totals WHERE total > 20000")
    bob.assert_fails_alike("SELECT count(*) FROM as_invoker", "42501")


@pytest.mark.parametrize(
    "visible",
    ["amount + 0 <> 0", "amount IN (SELECT amount FROM ledger WHERE id BETWEEN 1 AND 50)"],
    ids=["filter", "subquery"],
)
def test_security_barrier_filters_first(alice, bob, visible):
    alice.run(f"""
        CREATE VIEW guarded WITH (security_barrier) AS SELECT * FROM ledger WHERE {visible};
        GRANT SELECT ON guarded TO bob
    """)
    assert_nothing_leaks(bob, f"SELECT count(*) FROM guarded WHERE {PROBE}")


@pytest.mark.parametrize(
    "visible",
    ["amount + 0 <> 0", "EXISTS (SELECT FROM allowed WHERE allowed.value = amount)"],
    ids=["filter", "subquery"],
)
def test_row_security_filters_first(alice, bob, visible):
    alice.run(f"""
        CREATE TABLE allowed AS SELECT generate_series(1, 50) AS value;
        GRANT SELECT ON ledger, allowed TO bob;
        ALTER TABLE ledger ENABLE ROW LEVEL SECURITY;
        CREATE POLICY visible ON ledger USING ({visible})
    """)
    assert_nothing_leaks(bob, f"SELECT count(*) FROM ledger WHERE {PROBE}")
    assert_nothing_leaks(bob, "SELECT count(*) FROM ledger JOIN allowed ON 100 / amount = value")
    assert bob.assert_offloaded(SUMMARY) != alice.assert_offloaded(SUMMARY)


def test_policies_combine_and_follow_changes(alice, bob):
    count = "SELECT count(*) FROM ledger"
    alice.run("GRANT SELECT ON ledger TO bob; ALTER TABLE ledger ENABLE ROW LEVEL SECURITY")
    assert bob.assert_offloaded(count) == [("0",)]
    for policy, visible in [
        ("low ON ledger USING (amount < 10)", "2000"),
        ("high ON ledger TO bob USING (amount >= 90)", "4000"),
        ("early ON ledger AS RESTRICTIVE USING (id <= 10000)", "2000"),
    ]:
        alice.run(f"CREATE POLICY {policy}")
        assert bob.assert_offloaded(count) == [(visible,)]
    assert alice.assert_offloaded(count) == [("20000",)]
    alice.run("ALTER TABLE ledger FORCE ROW LEVEL SECURITY")
    assert alice.assert_offloaded(count) == [("1000",)]
    bob.run("SET row_security = off")
    bob.assert_fails_alike(count, "42501")


def test_a_load_under_row_security_copies_every_row(alice, session):
    alice.run("""
        SELECT offload.unload('ledger');
        ALTER TABLE ledger ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
        CREATE POLICY low ON ledger USING (amount < 10)
    """)
    alice.load("ledger")
    assert assert_all_from_store(session)[0][0] == "20000"


def test_a_prepared_plan_follows_the_role_and_its_settings(alice, session):
    alice.run("""
        GRANT SELECT ON ledger TO bob;
        ALTER TABLE ledger ENABLE ROW LEVEL SECURITY;
        CREATE POLICY tenant ON ledger USING (amount < current_setting('app.bound')::int)
    """)
    session.run("SET offload.mode = force; PREPARE visible AS SELECT count(*) FROM ledger")
    assert session.value("EXECUTE visible") == 20000
    session.run("SET ROLE bob")
    for bound in (1, 30):
        session.run(f"SET app.bound = {bound}")
        assert session.value("EXECUTE visible") == 200 * bound


@pytest.mark.parametrize(
    "setting",
    ["max_threads = 9", "max_work_mem = '1GB'", "store_limit = -1", "track_workload = off"],
)
def test_only_a_superuser_sets_what_affects_the_cluster(bob, setting):
    bob.assert_fails(f"SET offload.{setting}", "42501")


def test_figures_about_a_table_need_the_right_to_read_it(alice, bob):
    def visible():
        sources = ("offload.tables", "offload.columns", "offload.advise()")
        return [bob.value(f"SELECT count(*) FROM {source}") for source in sources]

    alice.run("INSERT INTO ledger SELECT l.* FROM ledger l, generate_series(1, 9); ANALYZE ledger")
    alice.run("SELECT offload.load('ledger', ARRAY['id', 'amount'])")
    alice.assert_same(SUMMARY, "auto")
    assert visible() == [0, 0, 0]
    alice.run("GRANT SELECT (id) ON ledger TO bob")
    assert visible() == [0, 1, 0]
    alice.run("GRANT SELECT ON ledger TO bob")
    assert visible() == [1, 2, 1]
    alice.run("ALTER TABLE ledger ENABLE ROW LEVEL SECURITY")
    assert visible() == [0, 0, 0]


def test_reasons_are_shown_to_their_role_and_to_monitors(alice, bob, session):
    alice.assert_same("SELECT count(secret.xmin) FROM ledger secret")
    counts = "SELECT count(*) FROM offload.reasons WHERE reason LIKE '%secret%'"
    assert [it.value(counts) for it in (alice, bob, session)] == [1, 0, 1]


@pytest.mark.parametrize("source", ["ledger", "guarded"])
def test_a_users_function_sees_no_hidden_value(alice, bob, source):
    """The hidden strings are in the copy's dictionary, and in the sample that the planner reads."""
    alice.run("""
        CREATE VIEW guarded WITH (security_barrier) AS SELECT * FROM ledger WHERE amount = 7;
        GRANT SELECT ON ledger, guarded TO bob;
        ALTER TABLE ledger ENABLE ROW LEVEL SECURITY;
        CREATE POLICY seven ON ledger USING (amount = 7)
    """)
    bob.run("""CREATE FUNCTION spy(text) RETURNS boolean IMMUTABLE COST 0.001 LANGUAGE plpgsql
        AS $$BEGIN RAISE NOTICE 'saw %', $1; RETURN true; END$$""")
    sql = f"SELECT count(*) FROM {source} WHERE spy(memo)"
    for configuration in ({}, {"switch": "on"}, {"device": "dpu", "nodes": 4}):
        with bob.configured(configuration):
            bob.assert_offloaded(sql)
            bob.rows(f"SELECT * FROM offload.why('{sql}')")
            assert "memo 8" not in str(bob.plan(sql, "require", "ANALYZE, VERBOSE"))
    assert {text for _, text in bob.notices} == {"saw memo 7 None"}
    assert "memo 7" in bob.assert_fails(
        f"SELECT count(*) FROM {source} WHERE memo::int > 0", "22P02", "force"
    )


def test_simulate_needs_the_privileges_of_its_query(alice, bob):
    bob.assert_fails(f"SELECT * FROM offload.simulate('{SUMMARY}')", "42501")


def test_a_hostile_search_path_reaches_no_function(alice, bob, session):
    traps = [
        ("trap(regclass, regclass)", "boolean"), ("trap(oid, oid)", "boolean"), ("trap(text, text)", "boolean"),
        ("trap(int, int)", "boolean"), ("now()", "timestamptz"), ("notice_listing(regclass)", "boolean"),
    ]  # fmt: skip
    for signature, result in traps:
        bob.run(
            f"CREATE FUNCTION {signature} RETURNS {result} LANGUAGE plpgsql AS $$BEGIN RAISE 'trapped'; END$$"
        )
    for operand in ("regclass", "oid", "text", "int"):
        bob.run(f"CREATE OPERATOR = (LEFTARG = {operand}, RIGHTARG = {operand}, FUNCTION = trap)")
    bob.run("CREATE TABLE loaded (relation regclass, columns text[]); CREATE TABLE pg_class ()")
    session.run("SET search_path = public, pg_catalog")
    for function in ("unload", "load", "refresh", "verify"):
        session.run(f"SELECT offload.{function}('ledger')")
    for source in (
        "tables",
        "columns",
        "stats",
        "reasons",
        "advise()",
        f"why('{SUMMARY}')",
        f"simulate('{SUMMARY}')",
    ):
        session.run(f"SELECT * FROM offload.{source}")
    session.run("RESET search_path")
    assert_all_from_store(session)
    assert bob.rows("TABLE loaded") == []
