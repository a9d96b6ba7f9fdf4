"""Long generated reports, each of which must run whole in the engine. FUZZ_COUNT is as in test_random_queries.py."""

import pytest

from bench.database import fill
from bench.workloads.long_reports import LongReport
from bench.workloads.reports import Reports
from pg_test.database import temporary_database
from pg_test.session import CONFIGURATIONS
from pg_test.test_random_queries import BATCH, SEEDS

# A report is some twenty times the work of one of the short queries.
REPORTS = SEEDS[: max(1, len(SEEDS) // 20)]


@pytest.fixture(scope="module")
def shops(cluster):
    workload = Reports(scale=0.005)
    directory = cluster.directory.parent / "shops"
    directory.mkdir()
    workload.generate(directory)
    with temporary_database(cluster) as database:
        session = database.shared_session()
        fill(session.connection, workload.tables(), directory)
        session.load(*(table.name for table in workload.tables()))
        session.run("UPDATE sales SET units = units + 1 WHERE id % 1000 = 0")
        yield session


@pytest.mark.parametrize("first", REPORTS[::BATCH])
def test_long_reports(shops, first):
    for seed in range(first, min(first + BATCH, REPORTS.stop)):
        with shops.configured(CONFIGURATIONS[seed % len(CONFIGURATIONS)]):
            shops.assert_offloaded(f"{LongReport(seed).text()} -- seed {seed}")
