"""jsonb, arrays, set-returning functions and the rest, in a database that sorts as en_US.UTF-8.

FUZZ_COUNT and FUZZ_SEED are as in test_random_queries.py.
"""

import random

import pytest

from pg_test.database import temporary_database
from pg_test.query_files import queries
from pg_test.random_applications import ApplicationGenerator
from pg_test.servers import running_cluster
from pg_test.session import CONFIGURATIONS, difference
from pg_test.test_random_queries import BATCH, SEEDS, TIME_ZONES


@pytest.fixture(scope="module")
def english(cluster):
    with (
        running_cluster(cluster.installation, "english", locale="en_US.UTF-8") as own,
        temporary_database(own) as database,
    ):
        session = database.session_with("applications")
        session.load("app")
        session.run("UPDATE app SET id = id WHERE id % 400 = 0")
        yield database.shared_session()


@pytest.mark.parametrize("sql", list(queries("applications")))
def test_the_engine_computes_it_by_itself(english, sql):
    english.assert_offloaded_in_each_configuration(sql)
    assert "postgres." not in str(english.plan(sql, "require", "VERBOSE"))


def problem_of(session, seed):
    """Nothing if the statement is not valid, as where it compares two types that have no operator."""
    sql = f"{ApplicationGenerator(seed).query()} -- seed {seed}"
    session.run(f"SET TimeZone = '{TIME_ZONES[seed % len(TIME_ZONES)]}'")
    expected = session.outcome(sql, "off")
    if expected.sqlstate and expected.sqlstate.startswith("42"):
        return None
    with session.configured(CONFIGURATIONS[seed // len(TIME_ZONES) % len(CONFIGURATIONS)]):
        actual, rise = session.counted(sql, "require")
    problem = difference(sql, expected, actual)
    if not problem and not expected.sqlstate and (rise.offloaded == 0 or rise.fell_back > 0):
        problem = "the engine did not answer"
    return problem and f"{problem}\n{sql}"


@pytest.mark.parametrize("first", SEEDS[::BATCH])
def test_random_queries(english, first):
    problems = [problem_of(english, seed) for seed in range(first, min(first + BATCH, SEEDS.stop))]
    assert not any(problems), "\n\n".join(filter(None, problems))
    assert problems.count(None) <= max(1, len(problems) // 5), "too many are not valid SQL"


def test_any_thread_sorts_text_as_the_locale_does(english):
    source = random.Random(1)
    letters = [*map(chr, range(32, 127)), *"aAbBlLeE  --" * 6, *"é·ßÖเก日\u0301\t\x01"]
    words = ["".join(source.choices(letters, k=source.randint(0, 5))) for _ in range(60_000)]
    english.run("CREATE TABLE words AS SELECT unnest(%s::text[]) AS word", [words])
    english.load("words")
    english.assert_offloaded("SELECT word FROM words ORDER BY word")
    english.assert_offloaded("SELECT min(word), max(word) FROM words GROUP BY left(word, 1)")


def test_a_document_with_many_keys_or_levels(english):
    english.run("""
        CREATE TABLE odd AS SELECT (SELECT jsonb_object_agg('key' || k, k + g) FROM generate_series(1, 10000) k) AS j
            FROM generate_series(1, 20) g;
        INSERT INTO odd VALUES ((repeat('{"key7": [', 500) || '1.0' || repeat(']}', 500))::jsonb)
    """)
    english.load("odd")
    english.assert_offloaded(
        "SELECT j -> 'key7', j ->> 'key9999', j ? 'key0', md5(j::text), j @> j FROM odd"
    )
    english.assert_offloaded(
        "SELECT count(DISTINCT j), count(*), max(value) FROM odd, jsonb_each_text(j - 'key7') WHERE key = 'key77'"
    )


def test_a_long_array_is_taken_apart_in_one_pass(english):
    english.run(
        "CREATE TABLE long AS SELECT array_agg(g::text) AS words FROM generate_series(1, 300000) g"
    )
    english.load("long")
    with english.setting("statement_timeout", "20s"):
        english.assert_offloaded(
            "SELECT count(*), sum(word::int * place) FROM long, unnest(words) WITH ORDINALITY u (word, place)"
        )


def test_a_cancel_stops_an_endless_series(english):
    with english.setting("statement_timeout", "200ms"):
        english.assert_fails(
            "SELECT count(*) FROM app, generate_series(1, id * 10000000000)", "57014", "require"
        )
