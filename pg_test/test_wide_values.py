"""A backend stays within offload.work_mem and a fixed allowance, however wide its values and results are."""

import pytest

from pg_test.database import temporary_database
from pg_test.private_memory import private_memory_below

WORK_MEM, ALLOWANCE = 48, 64
TABLES = """
    CREATE TABLE toasted AS SELECT g x, repeat(g::text || 'abcdefg', 200000) s FROM generate_series(100, 199) g;
    CREATE TABLE late AS
    SELECT g x, CASE WHEN g > 150000 THEN 500000 ELSE 5 END n FROM generate_series(1, 150500) g;
    CREATE TABLE stored AS SELECT x, repeat('z', n) || x s FROM late;
    CREATE TABLE numbers AS SELECT g x FROM generate_series(1, 5000) g;
    CREATE TABLE million AS SELECT g x, md5(g::text) s FROM generate_series(1, 1000000) g;
    CREATE TABLE huge (x int, s text);
    ALTER TABLE huge ALTER s SET STORAGE EXTERNAL;
    INSERT INTO huge SELECT g, repeat(repeat(g::text, 1000), 100000) FROM generate_series(1, 2) g;
    ANALYZE
"""


@pytest.fixture(scope="module")
def tables(cluster):
    with temporary_database(cluster) as database:
        database.session().run(TABLES)
        yield database


def limited(tables):
    session = tables.session()
    session.run(f"SET offload.work_mem = '{WORK_MEM}MB'")
    return session


def assert_within_limit(tables, sql):
    session = limited(tables)
    with private_memory_below(session, WORK_MEM + ALLOWANCE):
        actual, rise = session.counted(sql, "force")
    assert rise.offloaded > 0
    assert (actual.message, sorted(actual.rows)) == ("", sorted(session.oracle(sql).rows))
    session.connection.close()


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT max(length(s)) FROM toasted",
        "SELECT x, md5(s) FROM toasted",
        "SELECT count(*), max(length(s)) FROM (SELECT DISTINCT s FROM toasted) q",
        "SELECT x, length(repeat('z', n) || x) FROM late",
        "SELECT x, left(s, 3) FROM stored",
        "SELECT max(cardinality(v)) FROM (SELECT array_agg(x) OVER () v FROM numbers) s",
        "SELECT max(jsonb_array_length(v)) FROM (SELECT jsonb_agg(x) OVER (PARTITION BY x % 2) v FROM numbers) s",
        "SELECT max(length(v)) FROM (SELECT string_agg(repeat('x', 20), '') OVER (ORDER BY x) v FROM numbers) s",
        "SELECT count(*), max(r) < 'g' FROM (SELECT repeat(s, 8) r FROM million ORDER BY 1 OFFSET 1) q",
        "SELECT x, left(s, 5), s LIKE '%12%' FROM huge",
    ],
)
def test_a_query(tables, sql):
    assert_within_limit(tables, sql)


@pytest.mark.parametrize("order", ["", "ORDER BY s"])
def test_a_million_wide_rows(tables, order):
    session = limited(tables)
    session.run("BEGIN; SET offload.mode = require")
    session.run(f"DECLARE c NO SCROLL CURSOR FOR SELECT x, repeat(s, 20) FROM million {order}")
    with private_memory_below(session, WORK_MEM + ALLOWANCE):
        assert session.run("MOVE ALL IN c").statusmessage == "MOVE 1000000"
    session.connection.close()


@pytest.mark.parametrize("table", ["toasted", "stored", "huge"])
def test_a_load(tables, table):
    session = limited(tables)
    with private_memory_below(session, WORK_MEM + ALLOWANCE):
        session.load(table)
    assert session.state(table) == "ready"
    assert_within_limit(tables, f"SELECT x, right(s, 9) FROM {table}")
    session.run(f"SELECT offload.unload('{table}')")
