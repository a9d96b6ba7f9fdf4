"""Generated queries over shards, against one table. FUZZ_COUNT is as in test_random_queries.py."""

import pytest

from pg_test.random_shards import ShardQuery
from pg_test.servers import needs_contrib
from pg_test.shards import LAYOUTS, problem_over
from pg_test.test_random_queries import BATCH, SEEDS, TIME_ZONES

pytestmark = needs_contrib
QUERIES = SEEDS[: max(1, len(SEEDS) // 10)]


@pytest.mark.parametrize("first", QUERIES[::BATCH])
def test_random_queries_over_shards(sharded, first):
    session, problems = sharded[0].shared_session(), []
    for seed in range(first, min(first + BATCH, QUERIES.stop)):
        session.run(f"SET TimeZone = '{TIME_ZONES[seed % len(TIME_ZONES)]}'")
        layout = list(LAYOUTS)[seed % len(LAYOUTS)]
        problems.append(problem_over(session, layout, f"{ShardQuery(seed).text()} -- seed {seed}"))
    assert not any(problems), "\n\n".join(filter(None, problems))
