"""Strings in databases whose default collation or encoding is not the cluster's."""

import pytest

from pg_test.database import temporary_database
from pg_test.query_files import queries
from pg_test.servers import needs_contrib, needs_icu

OPTIONS = {
    "icu": "LOCALE_PROVIDER icu ICU_LOCALE 'en-US'",
    "c": "LOCALE 'C'",
    "sql_ascii": "ENCODING 'SQL_ASCII' LOCALE 'C'",
    "turkish": "LOCALE_PROVIDER icu ICU_LOCALE 'tr-TR'",
}


@pytest.fixture(
    scope="module",
    params=[pytest.param(it, marks=[needs_icu] * ("icu" in OPTIONS[it])) for it in OPTIONS],
)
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


@pytest.mark.parametrize("sql", list(queries("strings", "hosted")))
def test_answer(localized, sql):
    localized.shared_session().assert_offloaded(sql)


WORDS = """
    CREATE TABLE words AS SELECT id, (SELECT string_agg(substr('aAbBiIıİßẞσςΣäÄñ -1ǆ日chŉ' || U&'\\0301\\0307', 1 + abs(hashint4(id * 9 + n)) % 26, 1), '')
        FROM generate_series(0, id % 5) n) AS word FROM generate_series(1, 20000) id
"""  # noqa: RUF001


@needs_icu
@pytest.mark.parametrize(
    "locale", ["und", "tr", "lt", "el", "cs", "de-u-co-phonebk", "en-u-kf-upper-kn-true"]
)
def test_any_thread_sorts_and_cases_as_icu_does(session, locale):
    session.run(f"CREATE COLLATION own (provider = icu, locale = '{locale}')")
    session.run(WORDS)
    session.load("words")
    sql = "SELECT word, lower(word COLLATE own), upper(word COLLATE own), word COLLATE own < 'b' FROM words ORDER BY word COLLATE own"
    session.assert_offloaded(sql)
    assert session.analyzed_node(sql)["PostgreSQL Functions"] == []


@needs_contrib
def test_citext_is_a_key_on_any_thread(session):
    session.run(f"{WORDS}; CREATE EXTENSION citext; ALTER TABLE words ALTER word TYPE citext")
    session.load("words")
    for sql in [
        "SELECT min(id), count(*) FROM words GROUP BY word",
        "SELECT count(*), count(DISTINCT x.word) FROM words x JOIN words y USING (word) WHERE x.id % 50 = 4",
        "SELECT id FROM words WHERE word IN ('äB', 'Σ') OR word <> 'A' ORDER BY word DESC, id",
    ]:
        session.assert_offloaded(sql)
        assert session.analyzed_node(sql)["PostgreSQL Functions"] == []


@needs_icu
def test_nondeterministic_collation_keeps_its_equality(session):
    session.run("""
        CREATE COLLATION any_case (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
        CREATE TABLE names (id int, name text COLLATE any_case);
        INSERT INTO names SELECT g, (ARRAY['ann', 'ANN', 'Bob'])[g % 3 + 1] FROM generate_series(1, 300) g
    """)
    session.load("names")
    session.assert_offloaded("SELECT count(*) FROM names WHERE name = 'Ann'")
    session.assert_offloaded("SELECT min(id), count(*) FROM names GROUP BY name")
    session.assert_offloaded("SELECT count(DISTINCT name) FROM names")
    session.assert_offloaded("SELECT count(*) FROM names x JOIN names y USING (name)")
    session.assert_offloaded("SELECT id FROM names ORDER BY name, id")


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("LATIN1", "Öl,öl,ßa,Iris,ÿ"),
        ("EUC_JP", "日本語,本,ニホン,Iris,語a"),
        ("WIN1251", "Мир,мир,Iris,я"),
    ],
)
def test_other_encodings(cluster, encoding, words):
    with temporary_database(cluster, f"ENCODING '{encoding}' LOCALE 'C'") as database:
        session, word = database.session(), words.split(",")[1]
        session.run(
            f"CREATE TABLE words AS SELECT w FROM unnest('{{{words}}}'::text[]) w, generate_series(1, 9)"
        )
        session.load("words")
        sql = f"""
            SELECT w, length(w), substring(w, 2, 1), left(w, 1), upper(w), strpos(w, '{word}'), w LIKE '_{word}%',
                w ILIKE '{word}', w ~ '^.{{2}}$', w ~ '[{word}]', count(*) FROM words GROUP BY w ORDER BY w
        """
        session.assert_offloaded(sql)
        assert session.outcome(f"EXPLAIN {sql}", "require").sqlstate is None
