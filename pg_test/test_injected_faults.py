"""A differential workload under failing allocations and files, cancels, exits, kills and recovery conflicts.

A statement gives PostgreSQL's answer or a clean error, and nothing is left behind. FAULT_COMPARISONS and FAULT_SEED
make the long form: `make faults`. The seed fixes each actor's choices, though not how they interleave.
"""

import os
import random
import signal
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from threading import Event

import psycopg
import pytest

from pg_test.database import Database, wait_until
from pg_test.ledger import assert_no_stray_file
from pg_test.private_memory import status
from pg_test.servers import SETTINGS, WITH_WORKERS, backup_of, running_cluster

COMPARISONS = int(os.environ.get("FAULT_COMPARISONS", "250"))
SEED = int(os.environ.get("FAULT_SEED", "1"))
COMPARISONS_PER_KILL = min(COMPARISONS // 2, 1000)
SERVER = WITH_WORKERS | {
    "offload.threads": "3",
    "offload.max_threads": "6",
    "max_parallel_workers_per_gather": "0",
    "max_standby_streaming_delay": "20",
}
SETUP = """
    CREATE TABLE facts AS SELECT g id, g % 997 k, (g % 1000) / 8.0 amount, md5(g::text) memo
    FROM generate_series(1, 40000) g;
    CREATE INDEX ON facts (id);
    CREATE TABLE names AS SELECT g k, 'name ' || g % 40 AS name FROM generate_series(0, 996) g;
    CREATE FUNCTION bucket(int) RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1 % 13; END';
    ANALYZE;
    SELECT offload.load('facts'), offload.load('names')
"""
QUERIES = [
    "SELECT count(*), sum(amount), max(memo) FROM facts WHERE k > {n}",
    "SELECT name, count(*), sum(amount) FROM facts JOIN names USING (k) GROUP BY 1",
    "SELECT count(*), sum(x.id - y.id) FROM facts x JOIN facts y ON x.memo = y.memo AND y.k > {n}",
    "SELECT count(*), max(c) FROM (SELECT left(memo, 4), count(*) c FROM facts GROUP BY 1) s",
    "SELECT id, memo FROM facts ORDER BY memo, id OFFSET 30000 + {n}",
    "SELECT sum(r) FROM (SELECT rank() OVER (PARTITION BY k % 7 ORDER BY memo) r FROM facts) s",
    "SELECT bucket(k), cardinality(array_agg(id)), count(DISTINCT memo) FROM facts GROUP BY 1",
    "SELECT id, to_hex(k), repeat(memo, 3) FROM facts WHERE id % 3 = {n} % 3",
    "SELECT x.id FROM facts x JOIN names ON names.k < 3 WHERE x.k > {n} / 10",
]
WRITES = [
    "UPDATE facts SET amount = amount + 1 WHERE id BETWEEN {n} * 40 AND {n} * 40 + 300",
    "UPDATE facts SET memo = md5(memo) WHERE id = {n}",
    "VACUUM facts",
    "BEGIN; LOCK names; COMMIT",
    "SELECT offload.refresh('facts')",
    "SELECT offload.unload('names'), offload.load('names')",
]
# Out of memory or disk, I/O, cancel, exit, lock timeout, and conflict with recovery.
CLEAN = ("53100", "53200", "58030", "57014", "57P01", "57P02", "57P03", "55P03", "40001", "40P01")
CLIENTS = "FROM pg_stat_activity WHERE application_name = 'victim'"


class Workload:
    def __init__(self, primary, standby):
        self.primary, self.standby = primary, standby
        self.done, self.tally = Event(), Counter()

    def compare(self, connection, rng):
        sql = rng.choice(QUERIES).format(n=rng.randrange(900))
        faults = {
            "debug_seed": rng.getrandbits(30),
            "debug_failing_allocations": rng.choice([0, 0, 30, 1000, 30000]),
            "debug_failing_files": rng.choice([0, 3, 50]),
            "work_mem": rng.choice(["2MB", "4MB", "1GB"]),
        }
        connection.execute("BEGIN ISOLATION LEVEL REPEATABLE READ")
        for name, value in faults.items():
            connection.execute(f"SET LOCAL offload.{name} = '{value}'")
        actual = connection.execute(f"/*+ OFFLOAD */ {sql}").fetchall()
        expected = connection.execute(f"/*+ NO_OFFLOAD */ {sql}").fetchall()
        connection.execute("COMMIT")
        assert Counter(actual) == Counter(expected), f"{sql} under {faults}"
        self.tally["comparisons"] += 1

    def write(self, connection, rng):
        time.sleep(0.05)
        connection.execute(rng.choice(WRITES).format(n=rng.randrange(900)))

    def interrupt(self, connection, rng):
        time.sleep(rng.uniform(0, 0.4))
        how = rng.choice(["pg_cancel_backend"] * 3 + ["pg_terminate_backend"])
        whom = f"{CLIENTS} OR backend_type = 'pg_offload worker' AND random() < 0.2"
        connection.execute(
            f"SELECT {how}(pid) FROM (SELECT pid {whom} ORDER BY random() LIMIT 1) s"
        )

    def keep_doing(self, number, action, database):
        rng, connection = random.Random(SEED * 100 + number), None
        try:
            while not self.done.is_set():
                try:
                    if not connection or connection.closed:
                        connection = database.cluster.connect(database.name)
                        if action != self.interrupt:
                            connection.execute("SET application_name = victim")
                    connection.rollback()
                    action(connection, rng)
                except psycopg.Error as error:
                    is_lost = error.sqlstate is None and isinstance(error, psycopg.OperationalError)
                    assert is_lost or error.sqlstate in CLEAN, f"{error.sqlstate}: {error}"
                    self.tally[error.sqlstate or "lost"] += 1
                    time.sleep(0.01)
        finally:
            self.done.set()
            if connection:
                connection.close()

    def kill(self, rng):
        cluster = rng.choice([self.primary, self.standby]).cluster
        cluster.wait_until_ready()
        with suppress(psycopg.OperationalError, ProcessLookupError), cluster.connect() as admin:
            for (pid,) in admin.execute(f"SELECT pid {CLIENTS} ORDER BY random() LIMIT 1"):
                os.kill(pid, signal.SIGKILL)
                self.tally["kills"] += 1

    def run(self):
        actors = [(self.write, self.primary)]
        for database in (self.primary, self.standby):
            actors += [(self.compare, database), (self.interrupt, database)]
        rng = random.Random(SEED)
        with ThreadPoolExecutor(len(actors)) as pool:
            running = [pool.submit(self.keep_doing, n, *actor) for n, actor in enumerate(actors)]
            try:
                while self.tally["comparisons"] < COMPARISONS and not self.done.wait(0.05):
                    if self.tally["comparisons"] > COMPARISONS_PER_KILL * (
                        self.tally["kills"] + 0.7
                    ):
                        self.kill(rng)
            finally:
                self.done.set()
        for actor in running:
            actor.result()


def set_for_all(session, setting):
    """For the workers too."""
    session.run(f"ALTER SYSTEM SET {setting}")
    session.run("SELECT pg_reload_conf()")


def assert_nothing_is_left(database):
    database.cluster.wait_until_ready()
    session = database.session()

    set_for_all(session, "offload.debug_failing_files = 0")
    session.run("SET offload.debug_failing_files = 0")
    held = f"""
        SELECT (SELECT count(*) {CLIENTS}) + (SELECT memory_bytes + threads FROM offload.stats)
            + (SELECT count(*) FROM pg_locks WHERE database = {database.oid} AND pid <> pg_backend_pid())
            + (SELECT count(*) FROM pg_ls_tmpdir())
    """
    wait_until(lambda: session.value(held) == 0, "all is given back")
    session.run("SELECT offload.refresh('facts')")
    assert session.value("SELECT offload.verify('facts')")
    assert_no_stray_file(database, session)
    assert session.assert_offloaded(QUERIES[1])
    log = database.cluster.log.read_text(errors="replace")
    crashes = [line for line in log.splitlines() if "by signal" in line or "PANIC" in line]
    assert all("signal 9" in line for line in crashes), crashes
    assert "leak" not in log and "was not closed" not in log and "internal error" not in log


@pytest.mark.timeout(180 + COMPARISONS)
def test_no_difference_under_faults(installation):
    with running_cluster(installation, "faulty", **SERVER) as cluster:
        primary = Database(cluster, "")
        primary.session().run(SETUP)
        set_for_all(primary.session(), "offload.debug_failing_files = 30")
        with backup_of(cluster, "follower", "--write-recovery-conf") as follower:
            follower.start(SETTINGS | SERVER | {"wal_retrieve_retry_interval": "100"})
            workload = Workload(primary, primary.on(follower))
            workload.run()
            print(dict(workload.tally))
            assert workload.tally["kills"] and workload.tally["57014"] and workload.tally["40001"]
            assert_nothing_is_left(workload.primary)
            assert_nothing_is_left(workload.standby)


def test_a_backend_that_keeps_failing_does_not_grow(database):
    session, rng = database.session(), random.Random(SEED)
    session.run(SETUP)
    session.run("SET offload.work_mem = '3MB'; SET offload.debug_failing_files = 20")
    pid = session.connection.info.backend_pid

    def footprint_after(rounds):
        for _ in range(rounds):
            session.run(f"SET offload.debug_failing_allocations = {rng.choice([10, 300, 5000])}")
            sql = rng.choice(QUERIES).format(n=rng.randrange(900))
            outcome = session.outcome(f"EXPLAIN ANALYZE {sql}", "require")
            assert outcome.sqlstate in (None, "0A000", *CLEAN), outcome.message
        maps = Path(f"/proc/{pid}/maps").read_text()
        return status(pid, "RssAnon"), status(pid, "Threads"), maps.count("pgsql_tmp")

    before, after = footprint_after(150), footprint_after(max(300, COMPARISONS // 3))
    assert after[0] < before[0] + 16 * 1024
    assert after[1] <= 2 + int(session.value("SHOW offload.threads")) and after[2] == 0
    assert database.counters().offloaded > 400
    assert not any(
        "pgsql_tmp" in str(path.readlink()) for path in Path(f"/proc/{pid}/fd").iterdir()
    )
