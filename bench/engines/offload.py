"""pg_offload on its default settings, over the same tables as PostgreSQL."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from bench.answers import Row, identical
from bench.engine import Execution
from bench.engines.postgres import timed_query
from bench.progress import step
from bench.workload import Table
from scripts.cluster import Cluster


@dataclass(frozen=True)
class StoredTable:
    name: str
    store_bytes: int
    heap_bytes: int
    # None if the copy was made by an earlier run.
    load_seconds: float | None


class Offload:
    name = "pg_offload"

    def __init__(self, cluster: Cluster) -> None:
        self._connection = cluster.connect()

    def load(self, tables: Sequence[Table], reuse: bool) -> list[StoredTable]:
        """Loads every table afresh, or with `reuse` only those that have no ready copy."""
        print("Loading the columnar store", flush=True)
        if not reuse:
            self._connection.execute("DROP EXTENSION IF EXISTS pg_offload")
        self._connection.execute("CREATE EXTENSION IF NOT EXISTS pg_offload")
        return [self._load_table(table.name) for table in tables]

    def execute(self, sql: str) -> Execution:
        offloaded_before, fell_back_before = self._counters()
        execution = timed_query(self._connection, sql)
        offloaded, fell_back = self._counters()
        if fell_back > fell_back_before:
            return replace(execution, problem="fell back to PostgreSQL's plan")
        if offloaded == offloaded_before:
            return replace(execution, problem="was not offloaded")
        return execution

    def same_row(self, expected: Row, actual: Row) -> bool:
        return identical(expected, actual)

    def close(self) -> None:
        self._connection.close()

    def _load_table(self, name: str) -> StoredTable:
        sizes = (
            "SELECT bytes, heap_bytes FROM offload.tables"
            " WHERE relation = %s::regclass AND state = 'ready'"
        )
        seconds = None
        if not self._connection.execute(sizes, [name]).fetchall():
            with step(f"offload.load('{name}')") as load:
                self._connection.execute("SELECT offload.load(%s::regclass)", [name])
            seconds = load.seconds
        [(store_bytes, heap_bytes)] = self._connection.execute(sizes, [name]).fetchall()
        return StoredTable(name, store_bytes, heap_bytes, seconds)

    def _counters(self) -> tuple[int, int]:
        counters = self._connection.execute("SELECT offloaded, fell_back FROM offload.stats")
        [(offloaded, fell_back)] = counters.fetchall()
        return offloaded, fell_back
