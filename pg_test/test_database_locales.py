"""Strings in databases whose default collation or encoding is not the cluster's."""

import pytest

from pg_test.database import temporary_database
from pg_test.query_files import queries

OPTIONS = {
    "icu": "LOCALE_PROVIDER icu ICU_LOCALE 'en-US'",
    "c": "LOCALE 'C'",
    "sql_ascii": "ENCODING 'SQL_ASCII' LOCALE 'C'",
}


@pytest.fixture(scope="module", params=OPTIONS)
def localized(cluster, request):
    with temporary_database(cluster, OPTIONS[request.param]) as database:
        session = database.session_with("awkward")
        if request.param == "sql_ascii":
            # Bytes that are not UTF-8, and sessions that pass them on unchecked.
            session.run(r"UPDATE t SET s = E'a\xffb', u = E'\xc3' || id WHERE id % 100 = 7")
            database.client_encoding = "SQL_ASCII"
        session.load("t", "a", "b")
        database.session_with("awkward_changes")
        yield database


@pytest.mark.parametrize("sql", list(queries("strings")))
def test_answer(localized, sql):
    localized.shared_session().assert_offloaded(sql)


def test_nondeterministic_collation_keeps_its_equality(session):
    session.run("""
        CREATE COLLATION any_case (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
        CREATE TABLE names (id int, name text COLLATE any_case);
        INSERT INTO names SELECT g, (ARRAY['ann', 'ANN', 'Bob'])[g % 3 + 1] FROM generate_series(1, 300) g
    """)
    session.load("names")
    session.assert_same("SELECT count(*) FROM names WHERE name = 'Ann'")
    session.assert_same("SELECT min(id), count(*) FROM names GROUP BY name")
    session.assert_same("SELECT count(DISTINCT name) FROM names")
    session.assert_same("SELECT count(*) FROM names x JOIN names y USING (name)")
    session.assert_same("SELECT id FROM names ORDER BY name, id")
