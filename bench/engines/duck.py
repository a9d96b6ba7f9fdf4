"""DuckDB, in this process, with its tables in memory."""

import time
from collections.abc import Sequence
from pathlib import Path

import duckdb

from bench.answers import Row, close
from bench.engine import EngineError, Execution
from bench.progress import step
from bench.workload import Table


class Duck:
    name = "DuckDB"

    def __init__(self, tables: Sequence[Table], data: Path, threads: int) -> None:
        self._connection = duckdb.connect(
            config={"threads": threads, "autoinstall_known_extensions": False}
        )
        self._connection.execute("SET enable_progress_bar = false")
        self._connection.execute("SET default_null_order = 'postgres'; SET integer_division = true")
        print(f"Filling DuckDB {duckdb.__version__}", flush=True)
        with step("COPY every table"):
            for table in tables:
                self._connection.execute(table.definition())
                self._connection.execute(
                    f"COPY {table.name} FROM ? (FORMAT csv, HEADER)", [str(table.file(data))]
                )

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
