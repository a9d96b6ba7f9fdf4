"""A statement that ran in the engine spares PostgreSQL its search for a join order the next time, at no cost to its plan."""

import pytest

TABLES = """
CREATE TABLE fact AS SELECT g AS id, g % 100 AS a, g % 301 AS b, g % 53 AS c, g % 7 AS d FROM generate_series(1, 200000) g;
CREATE TABLE dim AS SELECT g AS id, g % 5 AS kind FROM generate_series(0, 300) g;
ALTER TABLE dim ADD PRIMARY KEY (id);
CREATE VIEW joined AS SELECT f.*, a.kind FROM fact f JOIN dim a ON a.id = f.a JOIN dim b ON b.id = f.b;
ANALYZE
"""
STAR = "SELECT j.kind, count(*) FROM joined j JOIN dim c ON c.id = j.c JOIN dim d ON d.id = j.d WHERE c.kind < 4 GROUP BY 1"


@pytest.fixture
def star(session):
    session.run(TABLES)
    session.load("fact", "dim")
    return session


def run(session, sql):
    """What became of each earlier search, in a run that the engine answers."""
    with session.setting("client_min_messages", "debug2"):
        del session.notices[:]
        session.assert_offloaded(sql, "auto")
        return [text.split()[1] for _, text in session.notices if "an earlier join order" in text]


@pytest.mark.parametrize(
    "sql",
    [
        STAR,
        "SELECT count(*), count(c.id) FROM joined j LEFT JOIN dim c ON c.id = j.c + 270 WHERE j.d IN (SELECT kind FROM dim)",
        "SELECT count(*) FROM joined j JOIN dim c ON c.id = j.c WHERE NOT EXISTS (SELECT FROM dim WHERE id = j.id)",
        f"SELECT count(*) FROM fact f {' '.join(f'JOIN dim d{n} ON d{n}.id = f.a + {n}' for n in range(6))}",
    ],
)
def test_the_second_run_repeats_the_order(star, sql):
    assert [run(star, sql) for _ in range(3)] == [[], ["repeats"], ["repeats"]]


@pytest.mark.parametrize(
    "change",
    [
        "CREATE INDEX ON fact (c)",
        "INSERT INTO dim SELECT g, 1 FROM generate_series(301, 900) g; ANALYZE dim",
        "SET enable_hashjoin = off",
        "CREATE OR REPLACE VIEW joined AS SELECT f.*, a.kind FROM dim a LEFT JOIN (fact f JOIN dim b ON b.id = f.b) ON a.id = f.a",
    ],
)
def test_a_change_brings_a_new_search(star, change):
    run(star, STAR)
    star.run(change)
    assert "repeats" not in run(star, STAR)
    assert run(star, STAR) == ["repeats"]


def test_the_repeated_plan_serves_as_the_fallback(star):
    sql = STAR.replace("count(*)", "sum(1 / (j.id - current_setting('my.bad')::int))")
    star.run("SET my.bad = 0")
    assert [run(star, sql) for _ in range(2)] == [[], ["repeats"]]
    star.run("SET my.bad = 1")
    star.assert_fails(sql, "22012", "auto")


def test_nothing_is_repeated_without_learning(star):
    star.run("SET offload.adaptive = off")
    assert [run(star, STAR) for _ in range(2)] == [[], []]
