"""TPC-H SF1 on eight simulated nodes, with lost packets and a restart, in little memory."""

import pytest

from bench.answers import difference, identical, reference_answer
from bench.workloads.tpch import Tpch
from pg_test.test_tpch import QUERIES, loaded

MEGABYTES = 128
RACK = {
    "device": "dpu",
    "nodes": 8,
    "packet_loss": 0.01,
    "work_mem": f"{MEGABYTES}MB",
    "rack_profile": "restart_after=9, duplication=0.01, reordering=0.01",
}


@pytest.fixture(scope="module")
def session(cluster):
    with loaded(cluster, Tpch(1)) as database:
        yield database.session()


@pytest.mark.parametrize("name", QUERIES)
def test_a_query_is_exact_within_its_memory(session, name):
    query = QUERIES[name]
    expected = reference_answer(session.connection, query)
    for choice in ({"join_placement": "switch"}, {"switch": "on"}):
        with session.configured(RACK | choice):
            actual, rise = session.counted(query.sql, "require")
            node = session.plan(query.sql, "require", "ANALYZE")
        assert (actual.sqlstate, rise.offloaded, rise.fell_back) == (None, 1, 0), actual.message
        assert not difference(query, expected, actual.rows, identical), choice
        assert node["Peak Memory Bytes"] <= MEGABYTES << 20, choice
        assert node["Model"]["Switch Restarts"] == 1 or node["Model"]["Packets"] < 9
