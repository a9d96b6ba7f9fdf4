"""Where the precondition of a rewrite fails, the answer is still PostgreSQL's."""

import pytest

from pg_test.database import temporary_database
from pg_test.query_files import queries


@pytest.fixture(scope="module")
def tables(cluster):
    with temporary_database(cluster) as database:
        session = database.session_with("preconditions")
        session.load("t", "fs", "patterns", "scores", "doc")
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
