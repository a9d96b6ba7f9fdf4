"""Each encoding, on a table of several chunks."""

import pytest

from pg_test.database import temporary_database
from pg_test.query_files import queries


@pytest.fixture(scope="module", params=["loaded", "changed"])
def encodings(cluster, request):
    with temporary_database(cluster) as database:
        database.session_with("encodings").load("big", "lookup")
        if request.param == "changed":
            database.session_with("encodings_changes")
        yield database


@pytest.mark.parametrize("sql", list(queries("encodings")))
def test_answer(encodings, sql):
    encodings.shared_session().assert_offloaded_in_each_configuration(sql)


@pytest.mark.parametrize("threads", [1, 2, 7])
def test_answer_does_not_depend_on_the_thread_count(encodings, threads):
    session = encodings.shared_session()
    with session.setting("offload.threads", threads):
        session.assert_offloaded(
            "SELECT word, kind, count(DISTINCT era), sum(price) FROM big LEFT JOIN lookup USING (word)"
            " GROUP BY 1, 2 ORDER BY 1, 2"
        )


def test_the_table_spans_chunks_and_is_read_from_them(encodings):
    session = encodings.shared_session()
    oid = session.value("SELECT 'big'::regclass::oid")
    assert len(encodings.store_files(f"{oid}/*.chunk")) >= 2
    blocks = session.blocks("SELECT sum(byte) FROM big")
    assert blocks.store > 10 * blocks.heap


LINES = """
CREATE TABLE lines AS SELECT g AS id, nullif(h % 900, 7) AS buyer, (nullif(h % 9999, 5) / 100.0)::numeric(8, 2) AS fee,
    CASE h % 50 WHEN 0 THEN 9223372036854775807 WHEN 1 THEN -9223372036854775808 WHEN 2 THEN NULL ELSE h END AS wide
FROM generate_series(1, 70000) g, LATERAL (SELECT hashint4(g / 11)::bigint & 2147483647 AS h) hashed;
CREATE TABLE buyers AS SELECT g AS id, nullif(g % 7, 3) AS tier FROM generate_series(1, 800) g;
ANALYZE
"""
OVER_LINES = [
    "SELECT * FROM lines WHERE buyer BETWEEN 100 AND 130",
    "SELECT * FROM lines WHERE id % 997 = 0",
    "SELECT count(buyer), sum(buyer), sum(wide), min(wide), max(wide) FROM lines WHERE wide < 5000000 OR fee > 90",
    "SELECT count(*), sum(fee) FROM lines JOIN buyers b ON b.id = buyer WHERE tier = 2",
    "SELECT sum(fee) FILTER (WHERE tier = 1), count(wide) FILTER (WHERE tier > 4), max(wide) FILTER (WHERE tier IS NULL) FROM lines JOIN buyers b ON b.id = buyer",
    "SELECT buyer % 5, fee > 50, count(wide), sum(wide), min(wide) FROM lines GROUP BY CUBE (1, 2)",
    "SELECT fee / 2, wide / 0.7, wide::numeric / -1, 1 / (fee + 0.01) FROM lines WHERE id % 50 = 0",
]


def test_short_runs_with_nulls_extremes_and_changed_blocks(session):
    session.run(LINES)
    session.load("lines", "buyers")
    runs = session.rows(
        "SELECT column_name::text FROM offload.columns WHERE encoding LIKE '%without repeats'"
    )
    assert sorted(runs) == [("buyer",), ("fee",), ("wide",)]
    for sql in OVER_LINES:
        session.assert_offloaded(sql)
    session.run(
        "UPDATE lines SET buyer = 101, wide = NULL WHERE id % 5003 = 0; DELETE FROM lines WHERE id % 7001 = 0"
    )
    assert min(session.blocks(OVER_LINES[0])) > 0
    for sql in OVER_LINES:
        session.assert_offloaded(sql)
