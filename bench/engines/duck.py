"""DuckDB, in this process, with its tables in memory, or compressed in a file if they are large."""

import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import duckdb

from bench.answers import Row, close
from bench.database import memory_bytes
from bench.engine import EngineError, Execution
from bench.progress import step
from bench.workload import Table

# In memory the tables take more than their CSV files, and the other engines need room too.
MOST_IN_MEMORY = 0.25


class Duck:
    name = "DuckDB"

    def __init__(self, tables: Sequence[Table], data: Path, threads: int) -> None:
        self._directory = tempfile.TemporaryDirectory()
        size = sum(table.file(data).stat().st_size for table in tables)
        fits = size <= MOST_IN_MEMORY * memory_bytes()
        self._connection = duckdb.connect(
            ":memory:" if fits else Path(self._directory.name, "tables.duckdb"),
            config={"threads": threads, "autoinstall_known_extensions": False},
        )
        self._connection.execute("SET enable_progress_bar = false")
        self._connection.execute("SET default_null_order = 'postgres'; SET integer_division = true")
        print(f"Filling DuckDB {duckdb.__version__}{'' if fits else ', in a file'}", flush=True)
        with step("COPY every table"):
            for table in tables:
                fill = f"COPY {table.name} FROM ? (FORMAT csv, HEADER)"
                if table.peer_values:
                    rows = "read_csv(?, header = true, all_varchar = true, escape = '\"')"
                    fill = f"CREATE TABLE {table.name} AS SELECT {table.peer_values} FROM {rows}"
                else:
                    self._connection.execute(table.definition())
                self._connection.execute(fill, [str(table.file(data))])
            self._connection.execute("CHECKPOINT")

    def execute(self, sql: str) -> Execution:
        start = time.perf_counter()
        try:
            rows = self._connection.execute(sql).fetchall()
        except duckdb.Error as error:
            raise EngineError(str(error)) from error
        seconds = time.perf_counter() - start
        return Execution(
            seconds, [[None if cell is None else str(cell) for cell in row] for row in rows]
        )

    def same_row(self, expected: Row, actual: Row) -> bool:
        return close(expected, actual)

    def close(self) -> None:
        self._connection.close()
        self._directory.cleanup()
