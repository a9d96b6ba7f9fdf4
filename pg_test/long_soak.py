"""Readers, writers, cancels and reconnects for SOAK_MINUTES, in which nothing may grow."""

import os
import random
import statistics
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import psycopg
import pytest

from pg_test.database import temporary_database
from pg_test.servers import WITH_WORKERS, running_cluster

SECONDS = 60 * float(os.environ.get("SOAK_MINUTES", "30"))
ROWS = 400_000
TABLE = f"""
    CREATE TABLE events (id int PRIMARY KEY, kind int, amount numeric, note text) WITH (fillfactor = 80);
    INSERT INTO events SELECT id, id % 1000, id / 100.0, md5(id::text) FROM generate_series(1, {ROWS}) id;
    ANALYZE events
"""
QUERIES = [
    "SELECT kind, count(*), avg(amount), max(note) FROM events GROUP BY kind",
    "SELECT count(*) FROM events a JOIN events b ON a.note = b.note WHERE a.kind < 50",
    "SELECT id, rank() OVER (PARTITION BY kind ORDER BY amount) FROM events ORDER BY 2, 1 LIMIT 10",
    "SELECT initcap(left(note, 2)), count(*), random() FROM events GROUP BY 1",
    "SELECT sum(1 / (kind - 500)) FROM events",
    "SET LOCAL offload.work_mem = '8MB'; SELECT count(DISTINCT note) FROM events",
    "SET LOCAL offload.nodes = 3; SELECT kind, sum(amount) FROM events GROUP BY kind",
    "DECLARE c CURSOR FOR SELECT * FROM events WHERE kind < 900; FETCH 10 c",
    "SELECT * FROM offload.tables, offload.stats, offload.reasons",
]
# By how much the last third's median may exceed the middle third's.
SLACK = {
    "memory": 1.1,
    "threads": 1.0,
    "descriptors": 1.1,
    "mappings": 1.15,
    "files": 1.15,
    "bytes": 1.15,
}


def read(connection):
    with suppress(psycopg.errors.QueryCanceled, psycopg.errors.DivisionByZero):
        connection.execute(f"SET LOCAL offload.mode = force; {random.choice(QUERIES)}")


def measure(database, pids):
    """The processes are those that last: the readers' backends, the worker and the launcher."""
    found = dict.fromkeys(SLACK, 0)
    for process in (Path("/proc", str(pid)) for pid in pids):
        status = dict(line.split(":") for line in (process / "status").read_text().splitlines())
        found["memory"] += int(status["RssAnon"].split()[0])
        found["threads"] += int(status["Threads"])
        found["descriptors"] += len(list((process / "fd").iterdir()))
        found["mappings"] += (process / "maps").read_text().count("\n")
    for path in database.store_files():
        with suppress(FileNotFoundError):
            found["bytes"] += path.stat().st_size
            found["files"] += 1
    return found


@pytest.mark.timeout(SECONDS + 300)
def test_nothing_grows(installation):
    settings = WITH_WORKERS | {
        "autovacuum": "on",
        "autovacuum_naptime": "10s",
        "wal_keep_size": "0",
    }
    with (
        running_cluster(installation, "soak", **settings) as cluster,
        temporary_database(cluster) as database,
    ):
        session, over = database.session(), threading.Event()
        session.run(TABLE)
        session.load("events")
        steady, cancelled, writer = (database.session().connection for _ in range(3))

        def reconnect():
            with cluster.connect(database.name) as connection:
                read(connection)

        def write():
            key = random.randint(1, ROWS)
            writer.execute(
                f"UPDATE events SET amount = amount + 1, note = md5(note) WHERE id = {key}"
            )
            writer.execute(
                f"WITH gone AS (DELETE FROM events WHERE id = {key} RETURNING *) INSERT INTO events TABLE gone"
            )

        def repeat(step, pause):
            count = 0
            while not over.wait(random.uniform(0, 2 * pause)):
                step()
                count += 1
            return count

        actors = {
            "reads": (lambda: read(steady), 0.3),
            "reads under cancels": (lambda: read(cancelled), 0.1),
            "cancels": (cancelled.cancel_safe, 0.1),
            "reconnects": (reconnect, 0.7),
            "writes": (write, 0.02),
        }
        with ThreadPoolExecutor(len(actors)) as pool:
            running = {name: pool.submit(repeat, *actor) for name, actor in actors.items()}
            try:
                time.sleep(5)
                own = session.rows(
                    "SELECT pid FROM pg_stat_activity WHERE backend_type LIKE 'pg_offload%'"
                )
                pids = [pid for (pid,) in own] + [it.info.backend_pid for it in (steady, cancelled)]
                samples, end = [], time.monotonic() + SECONDS
                while time.monotonic() < end and not any(it.done() for it in running.values()):
                    samples.append(measure(database, pids))
                    time.sleep(1)
            finally:
                over.set()
        print({name: it.result() for name, it in running.items()})
        session.assert_offloaded(QUERIES[0])
        assert session.rows("SELECT memory_bytes, threads FROM offload.stats") == [(0, 0)]
        third = len(samples) // 3
        medians = {
            name: [
                statistics.median(it[name] for it in samples[at * third :][:third])
                for at in range(3)
            ]
            for name in SLACK
        }
        print(medians)
        assert [
            name for name, (_, middle, last) in medians.items() if last > SLACK[name] * middle
        ] == []
