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
