"""A workload's rows in a private, tuned cluster, made once and reused while the directory lasts."""

import json
import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

from psycopg.errors import QueryCanceled
from psycopg.sql import quote

from bench.answers import Answer, reference_answer
from bench.progress import step
from bench.workload import Query, Table, Workload
from scripts.cluster import PRELOAD, Cluster, Connection
from scripts.installation import Installation


def available_threads() -> int:
    return len(os.sched_getaffinity(0))


def memory_bytes() -> int:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def tuned_settings(threads: int) -> dict[str, str]:
    """What an administrator would set for analytics on this machine."""
    megabytes = memory_bytes() >> 20
    return {
        "shared_buffers": f"{min(megabytes // 4, 16384)}MB",
        "effective_cache_size": f"{megabytes * 3 // 4}MB",
        "work_mem": f"{min(megabytes // 32, 256)}MB",
        "maintenance_work_mem": f"{min(megabytes // 16, 1024)}MB",
        "max_wal_size": "8GB",
        "random_page_cost": "1.1",
        "max_worker_processes": str(threads + 8),
        "max_parallel_workers": str(threads),
        "max_parallel_workers_per_gather": str(threads),
        # A container's /dev/shm is often too small for a parallel hash join.
        "dynamic_shared_memory_type": "sysv",
    }


def index_and_analyze(connection: Connection, table: Table) -> None:
    connection.execute(f"ALTER TABLE {table.name} ADD PRIMARY KEY ({table.primary_key})")
    for columns in table.indexes:
        connection.execute(f"CREATE INDEX ON {table.name} ({columns})")
    connection.execute(f"VACUUM ANALYZE {table.name}")


def fill(connection: Connection, tables: Sequence[Table], data: Path) -> dict[str, float]:
    """Creates, fills, indexes and analyzes the tables. Returns the seconds that each COPY took."""
    copy_seconds = {}
    for table in tables:
        connection.execute(table.definition())
        with step(f"COPY {table.name}") as copy:
            source = quote(str(table.file(data)))
            connection.execute(f"COPY {table.name} FROM {source} (FORMAT csv, HEADER)")
        copy_seconds[table.name] = copy.seconds
    for table in tables:
        with step(f"index and analyze {table.name}"):
            index_and_analyze(connection, table)
    connection.execute("CHECKPOINT")
    return copy_seconds


class Database:
    def __init__(self, workload: Workload, directory: Path, cluster_name: str) -> None:
        self.workload = workload
        self.data = directory / workload.data_name
        self.cluster = Cluster(Installation(directory / "postgres"), directory / cluster_name)
        # Written last, so an interrupted fill is started again.
        self._receipt = self.cluster.directory / f"{workload.name}.json"

    def start(self, settings: Mapping[str, str], with_extension: bool) -> None:
        """Restarts the cluster on the latest build, and fills it if that is still to do."""
        self.cluster.stop()
        self.cluster.installation.copy_postgres()
        if with_extension:
            self.cluster.installation.install_extension()
            settings = {**PRELOAD, **settings}
        self._generate()
        if self._receipt.exists():
            self.cluster.start(settings)
            return
        print("Filling a private PostgreSQL cluster", flush=True)
        self.cluster.create(self.workload.tables()[0].locale)
        self.cluster.start(settings)
        with self.cluster.connect() as connection:
            self._receipt.write_text(
                json.dumps(fill(connection, self.workload.tables(), self.data))
            )

    def copy_seconds(self) -> dict[str, float]:
        return dict(json.loads(self._receipt.read_text()))

    def reference(self, query: Query, patience: int) -> Answer | None:
        """Nothing if PostgreSQL takes more than `patience` seconds."""
        saved = self.cluster.directory / f"answer-{query.number}.json"
        gave_up = saved.with_suffix(f".over-{patience}")
        if not saved.exists() and not gave_up.exists():
            with self.cluster.connect() as connection:
                connection.execute(f"SET statement_timeout = '{patience}s'")
                try:
                    saved.write_text(json.dumps(asdict(reference_answer(connection, query))))
                except QueryCanceled:
                    gave_up.touch()
        return Answer(**json.loads(saved.read_text())) if saved.exists() else None

    def _generate(self) -> None:
        if all(table.file(self.data).exists() for table in self.workload.tables()):
            return
        print(f"Generating {self.workload.title}", flush=True)
        partial = self.data.with_name(f"{self.data.name}.partial")
        for leftover in (partial, self.data):
            shutil.rmtree(leftover, ignore_errors=True)
        partial.mkdir()
        self.workload.generate(partial)
        partial.rename(self.data)
