"""The hooks chain with those of other extensions, in either order."""

import pytest

from pg_test.database import temporary_database
from pg_test.ledger import SUMMARY
from pg_test.servers import needs_contrib, running_cluster

PARTIAL = "SELECT memo, count(*), random() < 2 FROM ledger GROUP BY memo"


@needs_contrib
@pytest.mark.parametrize(
    "libraries",
    ["pg_offload,pg_stat_statements,auto_explain", "auto_explain,pg_stat_statements,pg_offload"],
)
def test_statistics_and_logged_plans(installation, libraries):
    settings = {
        "shared_preload_libraries": libraries,
        "pg_stat_statements.track_planning": "on",
        "auto_explain.log_min_duration": "0",
        "auto_explain.log_analyze": "on",
    }
    with (
        running_cluster(installation, "chained", **settings) as cluster,
        temporary_database(cluster) as database,
    ):
        session = database.session_with("ledger")
        session.run("CREATE EXTENSION pg_stat_statements")
        session.load("ledger")
        for sql in (SUMMARY, PARTIAL):
            assert session.assert_same(sql, "force").offloaded == 1
        counted = "SELECT plans, calls, rows FROM pg_stat_statements WHERE query LIKE 'SELECT%FROM ledger%' ORDER BY rows"
        assert session.rows(counted) == [(2, 2, 2), (2, 2, 100)]
        assert cluster.log.read_text().count("Custom Scan (Offload)") == 2
