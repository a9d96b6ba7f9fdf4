"""Generated queries on awkward data.

FUZZ_COUNT queries are run, with consecutive seeds from FUZZ_SEED. A failure prints its SQL and its
seed, and is repeated by FUZZ_SEED=<that seed> FUZZ_COUNT=1.
"""

import os

import pytest

from pg_test.database import temporary_database
from pg_test.random_edges import EdgeGenerator
from pg_test.random_queries import QueryGenerator
from pg_test.session import CONFIGURATIONS, difference

FIRST_SEED = int(os.environ.get("FUZZ_SEED", "0"))
SEEDS = range(FIRST_SEED, FIRST_SEED + int(os.environ.get("FUZZ_COUNT", "3000")))
BATCH = 100
# Of each this many seeds, one makes a query of random_edges.py. It shares no factor with the other cycles.
EDGE_CYCLE = 3
TIME_ZONES = ["UTC", "Europe/Berlin", "Australia/Lord_Howe", "America/Sao_Paulo"]


@pytest.fixture(scope="module")
def awkward(cluster):
    with temporary_database(cluster) as database:
        database.session_with("awkward").load("t", "a", "b", "empty")
        database.session_with("awkward_changes")
        database.session_with("edges").load("keyed")
        yield database


def problem_of(session, seed):
    generator = (EdgeGenerator if seed % EDGE_CYCLE == 0 else QueryGenerator)(seed)
    sql = f"{generator.query()} -- seed {seed}, {generator.family}"
    session.run(f"SET TimeZone = '{TIME_ZONES[seed % len(TIME_ZONES)]}'")
    with session.configured(CONFIGURATIONS[seed // len(TIME_ZONES) % len(CONFIGURATIONS)]):
        actual, rise = session.counted(sql, "force" if generator.may_be_partial else "require")
    expected = session.outcome(sql, "off") if generator.may_fall_back else session.oracle(sql)
    problem = difference(sql, expected, actual)
    if not problem and not generator.may_be_partial:
        has_run = rise.offloaded > 0 and (generator.may_fall_back or rise.fell_back == 0)
        problem = "" if has_run else "the engine did not answer"
    return problem and f"{problem}\n{sql}"


@pytest.mark.parametrize("first", SEEDS[::BATCH])
def test_random_queries(awkward, first):
    """Most queries must run whole in the engine. The generator says which may run in part."""
    session = awkward.shared_session()
    problems = [problem_of(session, seed) for seed in range(first, min(first + BATCH, SEEDS.stop))]
    assert not any(problems), "\n\n".join(filter(None, problems))
    assert "internal error" not in awkward.cluster.log.read_text(errors="replace")
