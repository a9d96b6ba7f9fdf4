"""One statement on unchanged rows gives one answer, however the threads share the work."""

import math

import pytest

from pg_test.database import temporary_database
from pg_test.servers import running_cluster

ROWS = 120000
SETUP = f"""
    CREATE TABLE o AS SELECT g id, g * 7919 % 3001 c, g % 4 k, sqrt(g) * (g % 5 - 2) w
    FROM generate_series(1, {ROWS}) g;
    ANALYZE o;
    SELECT offload.load('o');
    UPDATE o SET c = c WHERE id % 9000 = 0
"""


@pytest.fixture(scope="module")
def session(installation):
    with (
        running_cluster(installation, "steady", **{"offload.max_threads": "4"}) as cluster,
        temporary_database(cluster) as database,
    ):
        session = database.session()
        session.run(SETUP)
        yield session


def answer(session, sql, threads):
    with session.setting("offload.threads", threads):
        outcome, rise = session.counted(sql, "require")
    assert (outcome.sqlstate, rise.offloaded, rise.fell_back) == (None, 1, 0)
    return outcome.rows


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT k FROM o GROUP BY k HAVING sum(w) = (SELECT max(t) FROM (SELECT sum(w) t FROM o GROUP BY k) x)",
        "SELECT sum(w), avg(w), sum(w::float4), stddev(w), corr(w, id) FROM o",
        "SELECT k, sum(w) FROM o GROUP BY ROLLUP (k)",
        "SELECT stddev(s), sum(s) FROM (SELECT sum(w) s FROM o GROUP BY id % 50021) x",
        "SELECT c, count(*) FROM o GROUP BY c LIMIT 100 OFFSET 700",
        "SELECT DISTINCT c::text LIKE '1%', c FROM o LIMIT 100",
        "SELECT c FROM o GROUP BY c ORDER BY count(*) DESC LIMIT 20",
        "SELECT id FROM o ORDER BY k LIMIT 50 OFFSET 9000",
        "SELECT id FROM o LIMIT 50 OFFSET 60000",
        "SELECT c, row_number() OVER () FROM (SELECT c FROM o GROUP BY c) x",
        "SELECT x.c, o.id FROM (SELECT c FROM o GROUP BY c) x JOIN o ON o.id = x.c LIMIT 30",
        "SELECT c FROM o UNION SELECT id FROM o LIMIT 30",
    ],
)
def test_every_run_agrees(session, sql):
    answers = [sorted(answer(session, sql, threads), key=str) for threads in (1, 2, 3, 4) * 3]
    assert answers[0]
    assert answers == [answers[0]] * len(answers)


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT c FROM o GROUP BY c",
        "SELECT DISTINCT c FROM o",
        "SELECT c FROM o GROUP BY c ORDER BY count(*)",
    ],
)
def test_pages_have_each_group_once(session, sql):
    pages = (answer(session, f"{sql} LIMIT 100 OFFSET {at}", 4) for at in range(0, 3001, 100))
    assert sorted(int(c) for page in pages for (c,) in page) == list(range(3001))


def test_a_large_float_sum_is_correctly_rounded(session):
    exact = math.fsum(w for (w,) in session.rows("SELECT w FROM o"))
    assert float(answer(session, "SELECT sum(w) FROM o", 4)[0][0]) == exact


@pytest.mark.parametrize("value", ["'NaN'", "'-Infinity'", "'-0'", "NULL"])
def test_special_floats_in_a_large_sum(session, value):
    term = f"CASE WHEN id > 0 THEN {value}::float8 END"
    session.assert_offloaded_in_each_configuration(
        f"SELECT k, sum({term}), avg({term}), sum(id::float8), avg(id::float4) FROM o GROUP BY k"
    )


def test_a_large_sum_that_overflows_on_the_way(session):
    session.assert_fails_alike(
        "SELECT sum(CASE WHEN id < 4 THEN 1e308::float8 END) FROM o", "22003"
    )
