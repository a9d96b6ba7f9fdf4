"""The figures of one run."""

import statistics
from dataclasses import dataclass, field

from bench.engines.offload import StoredTable
from bench.measure import Measurement

# Seconds by engine; None where the engine failed.
Times = dict[str, float | None]


@dataclass
class Results:
    title: str
    machine: str
    threads: int
    repeats: int
    settings: dict[str, str]
    engines: list[str]
    copy_seconds: dict[str, float]
    store: list[StoredTable]
    duckdb_file_bytes: int | None = None
    # By query, then by engine.
    queries: dict[str, dict[str, Measurement]] = field(default_factory=dict)
    # The queries that PostgreSQL did not finish, so that there is no answer to check against.
    unchecked: list[str] = field(default_factory=list)

    def medians(self, query: str) -> Times:
        return {engine: measured.median for engine, measured in self.queries[query].items()}

    def geometric_means(self) -> Times:
        def mean(engine: str) -> float | None:
            medians = [query[engine].median for query in self.queries.values()]
            answered = [median for median in medians if median is not None]
            return statistics.geometric_mean(answered) if answered == medians else None

        return {engine: mean(engine) for engine in self.engines}

    def problems(self) -> list[str]:
        return [
            f"{query} on {engine}: {measured.problem}"
            for query, engines in self.queries.items()
            for engine, measured in engines.items()
            if measured.problem
        ]
