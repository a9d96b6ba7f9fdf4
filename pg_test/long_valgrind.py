"""The engine under Valgrind's memcheck, with spills, threads, cancels and exits: `make valgrind`."""

import re

import pytest

from pg_test.database import Database
from pg_test.query_files import queries
from pg_test.servers import SETTINGS, running_cluster
from pg_test.test_injected_faults import QUERIES, SETUP
from pg_test.test_interrupts import ENDLESS, interrupted

FILES = ("strings", "numerics", "hosted", "aggregates", "joins", "subqueries", "windows", "ordered")

# Optimized Rust may test the unset payload of an enum before its tag, which memcheck takes for a fault.
OPTIONS = [
    "--undef-value-errors=no",
    "--quiet",
    "--trace-children=yes",
    "--fair-sched=yes",
    "--error-limit=no",
    "--num-callers=30",
]


@pytest.mark.timeout(7200)
def test_no_invalid_access(installation):
    with running_cluster(installation, "valgrind") as cluster:
        database = Database(cluster, "")
        database.session_with("awkward").load("t", "a")
        database.session_with("ledger").run(SETUP)
        cluster.stop()
        cluster.wrapper = ["valgrind", *OPTIONS]
        cluster.start(SETTINGS | {"offload.threads": "3", "offload.max_threads": "3"})
        database.disconnect()

        session = database.session()
        session.load("b")
        for parameter in queries(*FILES):
            outcome, rise = session.counted(parameter.values[0], "require")
            assert (outcome.message, rise.offloaded > 0) == ("", True)
        session.run("SET offload.work_mem = '2MB'")
        for odds in (0, 2000):
            session.run(f"SET offload.debug_failing_allocations = {odds}")
            for sql in QUERIES:
                assert session.outcome(sql.format(n=5), "force").sqlstate in (None, "53200")
        for interrupt in ("pg_cancel_backend", "pg_terminate_backend"):
            assert interrupted(database.session(), ENDLESS["hash_join"], interrupt)
        cluster.stop()

        reports = re.split(r"==\d+== \n", cluster.log.read_text(errors="replace"))
        ours = [
            report for report in reports if re.search(r"==\d+== +(at|by) .*pg_offload\.so", report)
        ]
        # Valgrind takes the checked memmove in PostgreSQL's cache of regular expressions for a memcpy.
        ours = [report for report in ours if "overlap in memcpy_chk" not in report]
        assert not ours, "\n".join(
            line for report in ours[:20] for line in re.findall(r"==\d+== .*", report)[:7]
        )
        assert not any("by signal" in report for report in reports)
