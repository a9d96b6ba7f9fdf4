"""The statements of queries/, on the tables of data/awkward.sql."""

import pytest

from pg_test.database import temporary_database
from pg_test.query_files import queries
from pg_test.servers import MAJOR

TABLES = ("t", "a", "b", "one", "empty")
TYPES = ("integers", "floats", "numerics", "strings", "collations", "dates", "logic", "hosted")
OPERATORS = (
    "laziness",
    "aggregates",
    "sorts",
    "joins",
    "subqueries",
    "windows",
    "sets",
    "ordered",
    "pruning",
    "recursion",
)


@pytest.fixture(scope="module", params=["loaded", "changed", "unloaded"])
def awkward(cluster, request):
    with temporary_database(cluster) as database:
        session = database.session_with("awkward")
        if request.param != "unloaded":
            session.load(*TABLES)
        if request.param == "changed":
            database.session_with("awkward_changes")
        yield database


@pytest.mark.parametrize("sql", list(queries(*TYPES, *OPERATORS)))
def test_answer(awkward, sql):
    awkward.shared_session().assert_offloaded_in_each_configuration(sql)


@pytest.mark.parametrize("line", list(queries("errors")))
@pytest.mark.parametrize("switch", ["auto", "on"])
def test_error(awkward, line, switch):
    (sql, sqlstate), session = line.split("; -- "), awkward.shared_session()
    with session.setting("offload.switch", switch):
        session.assert_fails_alike(sql, sqlstate)


@pytest.mark.parametrize("sql", list(queries("declined")))
def test_declined(awkward, sql):
    session = awkward.shared_session()
    rise = session.assert_same(sql, "force")
    is_left_whole = sql.endswith("none") or (sql.endswith("none from 18") and MAJOR >= 18)
    assert (rise.declined, rise.offloaded == 0, rise.fell_back) == (1, is_left_whole, 0)
    session.assert_fails(sql, "0A000", "require")
    assert session.outcome(f"EXPLAIN (ANALYZE, VERBOSE) {sql}", "force").sqlstate is None
