"""The 22 TPC-H queries, unmodified, run whole in the engine."""

from contextlib import contextmanager
from itertools import product

import pytest

from bench.answers import difference, identical, reference_answer
from bench.database import fill
from bench.workloads.tpch import Tpch
from pg_test.database import temporary_database
from pg_test.session import offload_nodes

QUERIES = {query.name: query for query in Tpch().queries()}
SMALL_VARIANTS = [
    Tpch(0.02, "char", "bigint"),
    Tpch(0.02, "varchar", "integer"),
    Tpch(0.02, "varchar", "bigint"),
]


@contextmanager
def loaded(cluster, workload):
    data = cluster.directory.parent / workload.data_name
    if not data.exists():
        workload.generate(data)
    with temporary_database(cluster) as database:
        session = database.session()
        fill(session.connection, workload.tables(), data)
        session.load(*(table.name for table in workload.tables()))
        yield database


@pytest.fixture(scope="module")
def standard(cluster):
    """Large enough for lineitem to span chunks, and for the choice of plan to be plain."""
    with loaded(cluster, Tpch(0.1)) as database:
        yield database


@pytest.fixture(scope="module", params=SMALL_VARIANTS, ids=lambda workload: workload.name)
def variant(cluster, request):
    with loaded(cluster, request.param) as database:
        yield database


def assert_runs_whole(session, query):
    actual, rise = session.counted(query.sql, "require")
    assert actual.sqlstate is None, actual.message
    assert not difference(
        query, reference_answer(session.connection, query), actual.rows, identical
    )
    assert actual.columns == session.oracle(f"SELECT * FROM ({query.sql}) q LIMIT 0").columns
    assert rise.offloaded > 0
    assert rise.fell_back == 0


@pytest.mark.parametrize("name", QUERIES)
@pytest.mark.parametrize("switch", ["auto", "on"])
def test_query(standard, name, switch):
    with standard.shared_session().setting("offload.switch", switch):
        assert_runs_whole(standard.shared_session(), QUERIES[name])


@pytest.mark.parametrize("name", QUERIES)
def test_query_on_each_rack(standard, name):
    session, query = standard.shared_session(), QUERIES[name]
    expected = reference_answer(session.connection, query)
    for nodes, placement in [
        (1, "auto"),
        *product((4, 8), ("auto", "shuffle", "replicate", "switch")),
    ]:
        rack = {"device": "dpu", "nodes": nodes, "join_placement": placement, "packet_loss": 0.05}
        with session.configured(rack):
            actual, rise = session.counted(query.sql, "require")
        assert (actual.sqlstate, rise.offloaded, rise.fell_back) == (None, 1, 0), actual.message
        assert not difference(query, expected, actual.rows, identical), rack


@pytest.mark.parametrize("name", QUERIES)
def test_query_on_another_schema(variant, name):
    assert_runs_whole(variant.shared_session(), QUERIES[name])


@pytest.mark.parametrize("name", ["Q1", "Q3", "Q6", "Q9", "Q13", "Q18"])
def test_auto_picks_the_engine(standard, name):
    assert offload_nodes(standard.shared_session().plan(QUERIES[name].sql, "auto"))


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT * FROM orders WHERE o_orderkey = 7",
        "SELECT sum(l_quantity) FROM lineitem WHERE l_orderkey = 7",
        "SELECT c_name FROM orders JOIN customer ON c_custkey = o_custkey WHERE o_orderkey = 7",
        "SELECT max(o_orderkey) FROM orders",
    ],
)
def test_auto_leaves_an_index_lookup_alone(standard, sql):
    assert standard.shared_session().assert_same(sql, "auto").offloaded == 0


def test_the_store_takes_at_most_half_the_heap(standard):
    session = standard.shared_session()
    [(store, heap)] = session.rows("SELECT sum(bytes), sum(heap_bytes) FROM offload.tables")
    assert 0 < store <= heap / 2
