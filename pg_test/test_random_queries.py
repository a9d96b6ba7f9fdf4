"""Generated queries on awkward data.

FUZZ_COUNT queries are run, with consecutive seeds from FUZZ_SEED. A failure prints its SQL and its
seed, and is repeated by FUZZ_SEED=<that seed> FUZZ_COUNT=1.
"""

import os

import pytest

from pg_test.database import temporary_database
from pg_test.random_queries import QueryGenerator
from pg_test.session import CONFIGURATIONS

FIRST_SEED = int(os.environ.get("FUZZ_SEED", "0"))
SEEDS = range(FIRST_SEED, FIRST_SEED + int(os.environ.get("FUZZ_COUNT", "3000")))
BATCH = 100
TIME_ZONES = ["UTC", "Europe/Berlin", "Australia/Lord_Howe", "America/Sao_Paulo"]


@pytest.fixture(scope="module")
def awkward(cluster):
    with temporary_database(cluster) as database:
        database.session_with("awkward").load("t", "a", "b", "empty")
        database.session_with("awkward_changes")
        yield database


@pytest.mark.parametrize("first", SEEDS[::BATCH])
def test_random_queries(awkward, first):
    """Six queries in seven must run whole in the engine. The others may run in part."""
    session = awkward.shared_session()
    for seed in range(first, min(first + BATCH, SEEDS.stop)):
        generator = QueryGenerator(seed)
        sql = f"{generator.query()} -- seed {seed}"
        session.run(f"SET TimeZone = '{TIME_ZONES[seed % len(TIME_ZONES)]}'")
        with session.configured(CONFIGURATIONS[seed // len(TIME_ZONES) % len(CONFIGURATIONS)]):
            if generator.may_be_partial:
                session.assert_same(sql)
            else:
                session.assert_offloaded(sql)
    assert "internal error" not in awkward.cluster.log.read_text(errors="replace")
