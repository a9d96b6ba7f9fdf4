"""Where the precondition of a rewrite fails, the answer is still PostgreSQL's."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from pg_test.database import temporary_database, wait_until
from pg_test.query_files import queries


@pytest.fixture(scope="module")
def tables(cluster):
    with temporary_database(cluster) as database:
        session = database.session_with("preconditions")
        session.load("t", "fs", "patterns", "scores", "many", "doc")
        yield database


@pytest.fixture
def session(tables):
    session = tables.session()
    session.run("SET statement_timeout = '60s'")
    yield session
    session.connection.close()


@pytest.mark.parametrize("line", list(queries("preconditions")))
def test_precondition(session, line):
    sql, _, expected = line.partition("; -- ")
    if expected == "left":
        session.assert_same(sql, "auto")
        rise = session.assert_same(sql, "force")
        assert rise.declined + rise.fell_back > 0
    elif expected:
        session.assert_fails_alike(sql, expected)
    else:
        session.assert_offloaded(sql, "force")


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT CASE WHEN i < 0 THEN secret(i) END FROM t",
        "SELECT secret(i) FROM nothing",
        "SELECT hidden(i) FROM t WHERE i < 0 GROUP BY k",
        "SELECT i FROM t WHERE i > 0 OR i IN (SELECT secret(i) FROM nothing)",
    ],
)
def test_privileges_are_checked_before_any_row(session, sql):
    session.run("""
        BEGIN;
        CREATE FUNCTION secret(int) RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1; END';
        CREATE AGGREGATE hidden(int) (SFUNC = int4pl, STYPE = int);
        REVOKE EXECUTE ON FUNCTION secret, hidden FROM PUBLIC;
        CREATE ROLE outsider;
        GRANT SELECT ON t, nothing TO outsider;
        SET ROLE outsider
    """)
    session.assert_fails_alike(sql, "42501")


def test_an_insert_that_locks_rows_is_declined_for_that_reason(session):
    why = "SELECT reasons FROM offload.why('INSERT INTO nothing SELECT i FROM t FOR UPDATE')"
    assert session.value(why)[0] == "it locks rows with FOR UPDATE or FOR SHARE"


def test_a_recursive_search_is_explained(session):
    sql = """
        EXPLAIN VERBOSE WITH RECURSIVE walk(i) AS (
            SELECT i FROM t UNION ALL SELECT t.i FROM t JOIN walk ON t.i = walk.i + 4
        ) SEARCH BREADTH FIRST BY i SET place
        SELECT * FROM walk ORDER BY place
    """
    assert "Offload" in str(session.outcome(sql, "force").rows)


@pytest.mark.parametrize("change", ["leaving NO INHERIT base", "joining INHERIT base"])
def test_the_children_are_those_of_postgresqls_plan(database, change):
    """A query that has waited for a child's lock goes on with the children that it had listed."""
    owner, reader, observer = (database.session() for _ in range(3))
    owner.run("""
        CREATE TABLE base AS SELECT 1 x; CREATE TABLE joining AS SELECT 100 x;
        CREATE TABLE leaving () INHERITS (base); INSERT INTO leaving VALUES (10)
    """)
    owner.run(f"BEGIN; LOCK leaving; ALTER TABLE {change}")
    sql = "SELECT sum(x) FROM base"
    with ThreadPoolExecutor() as pool:
        running = pool.submit(reader.outcome, sql, "require")
        wait_until(lambda: observer.rows("SELECT FROM pg_locks WHERE NOT granted"), "it waits")
        owner.run("COMMIT")
    assert running.result().rows == [("11",)]
