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
