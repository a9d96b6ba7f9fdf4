"""Writers, DDL, VACUUM and kill -9 at once, while readers compare both modes inside one snapshot.

The seed fixes what each actor does, though not how they interleave. STRESS_COMPARISONS and STRESS_SEED
make the long form: `make stress`.
"""

import os
import random
import signal
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import psycopg
import pytest

from pg_test.database import Database
from pg_test.servers import WITH_WORKERS, running_cluster
from pg_test.session import offload_nodes

COMPARISONS = int(os.environ.get("STRESS_COMPARISONS", "600"))
SEED = int(os.environ.get("STRESS_SEED", "1"))
COMPARISONS_PER_KILL = 200
KEYS = 30000

SETUP = f"""
    CREATE TABLE plain (id int PRIMARY KEY, amount numeric, memo text) WITH (fillfactor = 80);
    CREATE TABLE parted (LIKE plain INCLUDING INDEXES) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF parted FOR VALUES FROM (MINVALUE) TO ({KEYS // 2});
    CREATE TABLE high PARTITION OF parted FOR VALUES FROM ({KEYS // 2}) TO (MAXVALUE);
    INSERT INTO plain SELECT g, g % 100, 'memo ' || g % 50 FROM generate_series(1, {KEYS}) g;
    INSERT INTO parted TABLE plain;
    SELECT offload.load('plain'), offload.load('parted')
"""
QUERIES = [
    "SELECT count(*), sum(id), sum(amount), sum(id * amount), max(memo), sum(length(memo)) FROM {t}",
    "SELECT id / 1000, count(*), sum(amount), min(memo) FROM {t} GROUP BY 1 ORDER BY 1",
    "SELECT count(*), sum(a.amount - b.amount) FROM plain a JOIN parted b USING (id)",
]
WRITES = [
    "UPDATE {t} SET amount = amount + 1 WHERE id = {k}",
    "UPDATE {t} SET amount = {n}, memo = 'memo {n}' WHERE id BETWEEN {k} AND {k} + {n}",
    "UPDATE {t} SET id = ({k} + 15000) % 30000 WHERE id = {k}",
    "UPDATE {t} SET memo = repeat(md5('{k}'), 300) WHERE id = {k}",
    "DELETE FROM {t} WHERE id BETWEEN {k} AND {k} + {n}",
    "INSERT INTO {t} SELECT g, {n}, 'new' FROM generate_series({k}, {k} + 3 * {n}) g ON CONFLICT DO NOTHING",
    "INSERT INTO {t} VALUES ({k}, 0.5, 'upsert') ON CONFLICT (id) DO UPDATE SET amount = {n}",
    "MERGE INTO {t} USING generate_series({k}, {k} + 9) g ON g = id WHEN MATCHED THEN DELETE"
    " WHEN NOT MATCHED THEN INSERT VALUES (g, 1, 'merged')",
    "SELECT FROM {t} WHERE id BETWEEN {k} AND {k} + {n} FOR KEY SHARE",
    "SAVEPOINT s; DELETE FROM {t} WHERE id BETWEEN {k} AND {k} + {n}; ROLLBACK TO s",
    "SAVEPOINT s; UPDATE {t} SET amount = -amount WHERE id = {k}; RELEASE s",
]
REFILL = "INSERT INTO {t} SELECT g, {n}, 'refill' FROM generate_series(1, 30000) g ON CONFLICT DO NOTHING"
DDL = [
    f"TRUNCATE {{t}}; {REFILL}",
    "ALTER TABLE {t} ADD IF NOT EXISTS extra int DEFAULT {n}; ALTER TABLE {t} DROP extra",
    "ALTER TABLE {t} DROP memo, ADD memo text DEFAULT 'old {n}'",
    "ALTER TABLE {t} ALTER amount TYPE numeric USING amount + 1",
    "ALTER TABLE plain SET UNLOGGED; DELETE FROM plain WHERE id = {k}; ALTER TABLE plain SET LOGGED",
    "ALTER TABLE parted DETACH PARTITION high; DELETE FROM high WHERE id < {k};"
    f" ALTER TABLE parted ATTACH PARTITION high FOR VALUES FROM ({KEYS // 2}) TO (MAXVALUE)",
    "SELECT offload.unload('{t}'), offload.load('{t}')",
]
UPKEEP = [
    "VACUUM {t}",
    "VACUUM {t}",
    "VACUUM FREEZE {t}",
    "SELECT offload.refresh('{t}')",
    "CHECKPOINT",
    "VACUUM FULL {t}",
    "CLUSTER plain USING plain_pkey",
    "DELETE FROM {t} WHERE id > 25000",
    REFILL,
]
# Losing a race is part of the test.
EXPECTED_ERRORS = (psycopg.OperationalError, psycopg.errors.UniqueViolation)


def fill_in(rng, templates):
    table = rng.choice(["plain", "parted"])
    return rng.choice(templates).format(t=table, k=rng.randrange(KEYS), n=rng.randrange(60))


def write(connection, rng):
    connection.execute(f"BEGIN; SET LOCAL synchronous_commit = {rng.choice(['on', 'off'])}")
    for _ in range(rng.randint(1, 3)):
        connection.execute(fill_in(rng, WRITES))
        time.sleep(rng.choice([0, 0.005, 0.02, 0.1]))
    if rng.random() < 0.1:
        name = f"'p{rng.getrandbits(60)}'"
        connection.execute(f"PREPARE TRANSACTION {name}")
        time.sleep(0.05)
        connection.execute(f"{rng.choice(['COMMIT', 'ROLLBACK'])} PREPARED {name}")
    else:
        connection.execute("COMMIT" if rng.random() < 0.8 else "ROLLBACK")


def maintain(connection, rng):
    time.sleep(0.3)
    abandoned = "SELECT gid FROM pg_prepared_xacts WHERE prepared < pg_postmaster_start_time() OR prepared < now() - interval '3 s'"
    for (name,) in connection.execute(abandoned).fetchall():
        connection.execute(f"COMMIT PREPARED '{name}'")
    if rng.random() < 0.25:
        connection.execute(f"BEGIN; LOCK plain, parted; {fill_in(rng, DDL)}")
        connection.execute(rng.choice(["COMMIT", "ROLLBACK"]))
    else:
        connection.execute(fill_in(rng, UPKEEP))


class Stress:
    def __init__(self, database):
        self.database = database
        self.done = Event()
        self.tally = Counter()

    def compare(self, connection, rng):
        # DDL is not bound by snapshots, so the lock comes first.
        level = rng.choice(["REPEATABLE READ"] * 5 + ["SERIALIZABLE"])
        connection.execute(
            f"BEGIN ISOLATION LEVEL {level}; LOCK plain, parted IN ACCESS SHARE MODE"
        )
        connection.execute("SELECT 1")
        for _ in range(rng.randint(1, 3)):
            time.sleep(rng.choice([0] * 12 + [0.01, 0.15]))
            if rng.random() < 0.1:
                connection.execute(fill_in(rng, WRITES))
            sql = fill_in(rng, QUERIES)
            actual = connection.execute(f"/*+ OFFLOAD(REQUIRE) */ {sql}").fetchall()
            assert actual == connection.execute(f"/*+ NO_OFFLOAD */ {sql}").fetchall(), sql
            self.tally["comparisons"] += 1
        if rng.random() < 0.2:
            explained = connection.execute(f"EXPLAIN (ANALYZE, FORMAT JSON) /*+ OFFLOAD */ {sql}")
            [node] = offload_nodes(explained.fetchone()[0][0]["Plan"])
            assert not node["Fallback"]
            self.tally.update(store=node["Blocks From Store"], heap=node["Blocks From Heap"])
        connection.execute("COMMIT")

    def keep_doing(self, action, number):
        rng = random.Random(SEED * 100 + number)
        try:
            while not self.done.is_set():
                try:
                    with self.database.cluster.connect(self.database.name) as connection:
                        connection.execute(
                            "SET lock_timeout = '500ms'; SET deadlock_timeout = '50ms'"
                        )
                        while not self.done.is_set():
                            action(connection, rng)
                except EXPECTED_ERRORS as error:
                    if error.sqlstate and not error.sqlstate.startswith(
                        ("23", "40", "55P03", "57P")
                    ):
                        raise
                    time.sleep(0.02)
        finally:
            self.done.set()

    def kill(self, rng):
        cluster = self.database.cluster
        cluster.wait_until_ready()
        with cluster.connect() as admin:
            pids = admin.execute(
                f"SELECT pid FROM pg_stat_activity WHERE datid = {self.database.oid} AND backend_type = 'pg_offload worker'"
            )
            worker = pids.fetchone()
        if worker and rng.random() < 0.5:
            os.kill(worker[0], signal.SIGKILL)
        else:
            cluster.kill()
            cluster.restart()
        self.tally["kills"] += 1


@pytest.mark.timeout(180 + COMPARISONS // 4)
def test_no_difference_under_stress(installation):
    settings = {**WITH_WORKERS, "autovacuum": "on", "autovacuum_naptime": "1", "wal_keep_size": "0"}
    settings |= {"max_prepared_transactions": "20", "max_parallel_workers_per_gather": "0"}
    with running_cluster(installation, "stress", **settings) as cluster:
        stress, rng = Stress(Database(cluster, "")), random.Random(SEED)
        stress.database.session().run(SETUP)
        actions = [write, write, maintain, stress.compare, stress.compare]
        with ThreadPoolExecutor(len(actions)) as pool:
            actors = [pool.submit(stress.keep_doing, action, n) for n, action in enumerate(actions)]
            try:
                while stress.tally["comparisons"] < COMPARISONS and not stress.done.wait(0.05):
                    if stress.tally["comparisons"] > COMPARISONS_PER_KILL * (
                        stress.tally["kills"] + 0.5
                    ):
                        stress.kill(rng)
            finally:
                stress.done.set()
        for actor in actors:
            actor.result()
        print(dict(stress.tally))
        assert stress.tally["store"] > stress.tally["heap"] / 2
        crashes = [line for line in cluster.log.read_text().splitlines() if "by signal" in line]
        assert all("signal 9" in line for line in crashes)
