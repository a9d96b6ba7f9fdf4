"""Generated queries on awkward data.

OFFLOAD_FUZZ_COUNT queries are run, with consecutive seeds from OFFLOAD_FUZZ_SEED. A failure prints
its SQL, and is repeated by OFFLOAD_FUZZ_SEED=<the test's seed> OFFLOAD_FUZZ_COUNT=1.
"""

import os

import pytest

from pg_test.database import temporary_database
from pg_test.random_queries import QueryGenerator

FIRST_SEED = int(os.environ.get("OFFLOAD_FUZZ_SEED", "0"))
COUNT = int(os.environ.get("OFFLOAD_FUZZ_COUNT", "300"))


@pytest.fixture(scope="module")
def awkward(cluster):
    with temporary_database(cluster) as database:
        database.session_with("awkward").load("t", "a", "b", "empty")
        database.session_with("awkward_changes")
        yield database


@pytest.mark.parametrize("seed", range(FIRST_SEED, FIRST_SEED + COUNT))
def test_random_query(awkward, seed):
    awkward.shared_session().assert_offloaded_at_each_simd_level(QueryGenerator(seed).query())
