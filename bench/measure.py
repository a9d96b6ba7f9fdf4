"""Times one query on one engine, and checks every answer it gives."""

import statistics
from dataclasses import dataclass

from bench.answers import Answer, difference
from bench.engine import Engine, EngineError
from bench.workload import Query


@dataclass(frozen=True)
class Measurement:
    # Empty if the engine raised an error.
    seconds: list[float]
    problem: str

    @property
    def median(self) -> float | None:
        return statistics.median(self.seconds) if self.seconds else None


def measure(engine: Engine, query: Query, reference: Answer | None, repeats: int) -> Measurement:
    """The first execution warms the caches and is not timed."""
    sql = query.peer_sql if query.peer_sql and engine.name == "DuckDB" else query.sql
    try:
        executions = [engine.execute(sql) for _ in range(1 + repeats)]
    except EngineError as error:
        return Measurement([], f"failed: {error}")
    problems = (
        (reference and difference(query, reference, execution.rows, engine.same_row))
        or execution.problem
        for execution in executions
    )
    return Measurement(
        [execution.seconds for execution in executions[1:]], next(filter(None, problems), "")
    )
