"""DuckDB, in this process, with its tables compressed in a file that its buffers then hold."""

import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import duckdb

from bench.answers import Row, close
from bench.engine import EngineError, Execution
from bench.progress import step
from bench.workload import Table

# A result with more rows is quicker to take as Arrow than as Python's values.
FEW_ROWS = 100


class Duck:
    name = "DuckDB"

    def __init__(self, tables: Sequence[Table], data: Path, threads: int) -> None:
        self._directory = tempfile.TemporaryDirectory()
        file = Path(self._directory.name, "tables.duckdb")
        self._answers: dict[str, list[Row]] = {}
        self._connection = duckdb.connect(
            file,
            config={"threads": threads, "autoinstall_known_extensions": False},
        )
        self._connection.execute("SET enable_progress_bar = false")
        self._connection.execute("SET default_null_order = 'postgres'; SET integer_division = true")
        print(f"Filling DuckDB {duckdb.__version__}", flush=True)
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
        # Without the indexes of its keys, since our copy has none either.
        self.file_bytes = file.stat().st_size
        with step("add the primary keys"):
            for table in (it for it in tables if it.primary_key):
                self._connection.execute(
                    f"ALTER TABLE {table.name} ADD PRIMARY KEY ({table.primary_key})"
                )
            self._connection.execute("CHECKPOINT")

    def execute(self, sql: str) -> Execution:
        """The rows are those of the statement's first run, which is not among the timed ones."""
        known = self._answers.get(sql)
        start = time.perf_counter()
        try:
            if known and len(known) > FEW_ROWS:
                rows = self._connection.sql(sql).to_arrow_table()
            else:
                rows = self._connection.execute(sql).fetchall()
        except duckdb.Error as error:
            raise EngineError(str(error)) from error
        seconds = time.perf_counter() - start
        if known is None:
            self._answers[sql] = [[None if it is None else str(it) for it in row] for row in rows]
        return Execution(seconds, self._answers[sql])

    def seconds(self, sql: str) -> float:
        return self.execute(sql).seconds

    def same_row(self, expected: Row, actual: Row) -> bool:
        return close(expected, actual)

    def close(self) -> None:
        self._connection.close()
        self._directory.cleanup()
