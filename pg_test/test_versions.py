"""What only later versions of PostgreSQL have."""

import pytest

from pg_test.servers import MAJOR

GENERATED = """
    CREATE TABLE items (id int, price int, twice int GENERATED ALWAYS AS (price * 2) VIRTUAL,
        one int GENERATED ALWAYS AS (coalesce(price * 0, 1)) VIRTUAL, name text);
    INSERT INTO items (id, price, name) SELECT id, nullif(id % 7, 0), 'n' || id % 5 FROM generate_series(1, 5000) id;
    SELECT offload.load('items')
"""
SPANS = """
    CREATE TABLE spans AS SELECT id, span::interval, moment::timestamp
    FROM (VALUES (1, 'infinity', 'infinity'), (2, '-1 day', '2020-01-01'), (3, '-infinity', '-infinity')) v (id, span, moment);
    SELECT offload.load('spans')
"""


@pytest.mark.skipif(MAJOR < 18, reason="needs PostgreSQL 18")
def test_virtual_generated_columns(session):
    session.run(GENERATED)
    for sql in (
        "SELECT name, sum(twice), min(one) FROM items WHERE twice > 3 GROUP BY name",
        "SELECT count(b.one), count(*) FROM items a LEFT JOIN items b ON b.id = a.id * 2",
        "SELECT twice, grouping(twice), count(*) FROM items GROUP BY ROLLUP (twice)",
        "SELECT items FROM items WHERE id < 9",
    ):
        session.assert_offloaded(sql)
    session.run("ALTER TABLE items ALTER twice SET EXPRESSION AS (price * 3)")
    assert session.assert_same("SELECT sum(twice), random() < 2 FROM items").offloaded == 1
    assert session.value("SELECT offload.verify('items')")


@pytest.mark.skipif(MAJOR < 17, reason="needs PostgreSQL 17")
def test_infinite_intervals(session):
    session.run(SPANS)
    for sql in (
        "SELECT id, extract(epoch FROM span), span > '1 day' FROM spans ORDER BY span",
        "SELECT moment + interval 'infinity' FROM spans WHERE id < 3",
        "SELECT min(span), max(span) FROM spans",
    ):
        session.assert_offloaded(sql)
    for sql in (
        "SELECT sum(span), avg(span) FROM spans WHERE id < 3",
        "SELECT moment - '2000-01-01' FROM spans",
    ):
        assert session.assert_same(sql).fell_back == 1


@pytest.mark.skipif(MAJOR >= 17, reason="from PostgreSQL 17 the difference is an infinite interval")
def test_infinite_timestamps_have_no_difference(database):
    session = database.session_with("awkward")
    session.load("t")
    session.assert_fails_alike("SELECT xts - ts FROM t", "22008")


@pytest.mark.skipif(MAJOR < 16, reason="needs PostgreSQL 16")
def test_json_constructors(ledger):
    ledger.assert_offloaded("""SELECT JSON_OBJECT('kind': amount, 'ids': JSON_ARRAYAGG(id ORDER BY id))::text,
        CASE amount WHEN 1 THEN JSON_ARRAY(min(memo) RETURNING text) END FROM ledger WHERE id < 300 GROUP BY amount""")


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT a.id, b.memo, random() < 2 FROM ledger a LEFT JOIN ledger b ON b.id = a.id * 9000 WHERE a.id < 5",
        "SELECT id, coalesce(b.amount, 0), random() < 2 FROM ledger a FULL JOIN ledger b USING (id) WHERE id < 5",
        "SELECT b.memo, count(*), random() < 2 FROM ledger a LEFT JOIN ledger b ON b.id = a.id * 9000 GROUP BY 1",
        "SELECT j::text, random() < 2 FROM (ledger a LEFT JOIN ledger b USING (id)) j WHERE id < 5",
    ],
)
def test_columns_that_an_outer_join_makes_null_cross_a_fragments_edge(ledger, sql):
    assert ledger.assert_same(sql).offloaded > 0
