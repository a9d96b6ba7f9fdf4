"""Tableau's Hyper, as a child process with its telemetry off and its tables in one file."""

import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from bench.answers import Row, close_when_rounded
from bench.engine import EngineError, Execution
from bench.progress import step
from bench.workload import Table
from scripts.failure import Failure

try:
    import tableauhyperapi as hyper
except ImportError:
    hyper = None


class Hyper:
    name = "Hyper"

    def __init__(self, tables: Sequence[Table], data: Path, threads: int) -> None:
        if hyper is None:
            raise Failure("Hyper has no package for this machine; leave it out with --engines")
        self._stack = ExitStack()
        directory = self._stack.enter_context(tempfile.TemporaryDirectory(dir=data.parent))
        parameters = {"log_config": "", "hard_concurrent_query_thread_limit": str(threads)}
        telemetry = hyper.Telemetry.DO_NOT_SEND_USAGE_DATA_TO_TABLEAU
        process = self._stack.enter_context(hyper.HyperProcess(telemetry, parameters=parameters))
        self._connection = self._stack.enter_context(
            hyper.Connection(process.endpoint, Path(directory, "db.hyper"), hyper.CreateMode.CREATE)
        )
        print(f"Filling Hyper {hyper.__version__}", flush=True)
        with step("COPY every table"):
            for table in tables:
                source = hyper.escape_string_literal(str(table.file(data)))
                key = f"ASSUMED PRIMARY KEY ({table.primary_key})"
                self._connection.execute_command(f"{table.definition()[:-1]}, {key})")
                self._connection.execute_command(
                    f"COPY {table.name} FROM {source} (FORMAT csv, HEADER)"
                )

    def execute(self, sql: str) -> Execution:
        """Leaves out the client's conversion of values, which would hide the engine's time."""
        try:
            start = time.perf_counter()
            self._connection.execute_command(sql)
            seconds = time.perf_counter() - start
            rows = self._connection.execute_list_query(sql)
        except hyper.HyperException as error:
            raise EngineError(str(error)) from error
        return Execution(
            seconds, [[None if cell is None else str(cell) for cell in row] for row in rows]
        )

    def same_row(self, expected: Row, actual: Row) -> bool:
        return close_when_rounded(expected, actual)

    def close(self) -> None:
        self._stack.close()
