import pytest

from pg_test.database import temporary_database
from pg_test.servers import running_cluster
from pg_test.shards import sharded_databases
from scripts.installation import Installation
from scripts.state import scratch_directory

SERVER_LOG_LINES = 25


@pytest.fixture(scope="session")
def installation():
    with scratch_directory() as directory:
        private = Installation(directory / "postgres")
        private.copy_postgres()
        private.install_extension()
        yield private


@pytest.fixture(scope="session")
def cluster(installation):
    with running_cluster(installation, "cluster") as running:
        yield running


@pytest.fixture
def database(cluster):
    with temporary_database(cluster) as created:
        yield created


@pytest.fixture
def session(database):
    return database.session()


@pytest.fixture
def ledger(database):
    """A session on a database with the table of data/ledger.sql, loaded."""
    session = database.session_with("ledger")
    session.load("ledger")
    return session


@pytest.fixture(scope="module")
def sharded(cluster):
    with sharded_databases(cluster) as databases:
        yield databases


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """Shows the end of the server's log with a failure: a crash explains itself only there."""
    report = yield
    cluster = getattr(item, "funcargs", {}).get("cluster")
    if report.failed and call.when == "call" and cluster:
        lines = cluster.log.read_text(errors="replace").splitlines()[-SERVER_LOG_LINES:]
        report.sections.append(("server log", "\n".join(line[:300] for line in lines)))
    return report
