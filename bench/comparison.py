"""Runs the queries on each engine in turn, printing the table as it fills."""

import platform
import re
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path

import psycopg

from bench import table
from bench.database import Database, available_threads, tuned_settings
from bench.engine import Engine
from bench.engines.duck import Duck
from bench.engines.hyper import Hyper
from bench.engines.offload import Offload, StoredTable
from bench.engines.postgres import Postgres
from bench.measure import Measurement, measure
from bench.results import Results
from bench.workload import Query
from scripts.failure import Failure

ENGINES = ("postgres", "offload", "duckdb", "hyper")


@dataclass(frozen=True)
class Comparison:
    queries: Sequence[Query]
    engines: Sequence[str]
    repeats: int
    # Seconds after which PostgreSQL is taken not to finish a query.
    patience: int = 60
    reuse_store: bool = False
    threads: int = field(default_factory=available_threads)
    settings: dict[str, str] = field(default_factory=dict)

    def run(self, database: Database) -> Results:
        """Leaves the cluster running."""
        try:
            results = self._measure(database)
        except psycopg.Error as error:
            log = database.cluster.log.read_text(errors="replace").splitlines()[-10:]
            raise Failure("\n".join([str(error), "The server's log ends:", *log])) from error
        print(table.mean_line(results))
        if results.store:
            print(f"\n{table.store_table(results)}")
        for problem in results.problems():
            print(f"FAILED {problem}")
        return results

    def _measure(self, database: Database) -> Results:
        settings = {**tuned_settings(self.threads), **self.settings}
        database.start(settings, with_extension="offload" in self.engines)
        with ExitStack() as stack:
            engines, store = self._open_engines(database, stack)
            results = Results(
                title=database.workload.title,
                machine=_processor(),
                threads=self.threads,
                repeats=self.repeats,
                settings=settings,
                engines=[engine.name for engine in engines],
                copy_seconds=database.copy_seconds(),
                store=store,
                duckdb_file_bytes=next(
                    (it.file_bytes for it in engines if isinstance(it, Duck)), None
                ),
            )
            print(f"\n{table.heading(results)}", flush=True)
            for query in self.queries:
                reference = database.reference(query, self.patience)
                results.unchecked += [] if reference else [query.name]
                results.queries[query.name] = {
                    engine.name: measure(engine, query, reference, self.repeats)
                    if reference or engine.name != Postgres.name
                    else Measurement([], "")
                    for engine in engines
                }
                print(table.query_line(results, query.name), flush=True)
        return results

    def _open_engines(
        self, database: Database, stack: ExitStack
    ) -> tuple[list[Engine], list[StoredTable]]:
        tables = database.workload.tables()
        engines: list[Engine] = []
        store = []
        if "postgres" in self.engines:
            engines.append(stack.enter_context(closing(Postgres(database.cluster))))
        if "offload" in self.engines:
            offload = stack.enter_context(closing(Offload(database.cluster)))
            store = offload.load(tables, self.reuse_store)
            engines.append(offload)
        if "duckdb" in self.engines:
            engines.append(stack.enter_context(closing(Duck(tables, database.data, self.threads))))
        if "hyper" in self.engines:
            engines.append(stack.enter_context(closing(Hyper(tables, database.data, self.threads))))
        return engines, store


def _processor() -> str:
    model = re.search(r"^model name\s*: (.*)$", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    return model[1] if model else platform.machine()
