"""What the benchmark asks of an engine."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from bench.answers import Row


@dataclass(frozen=True)
class Execution:
    # At the client, from sending the query's text to holding every row.
    seconds: float
    rows: Sequence[Row]
    # Why the time is not this engine's, if it is not.
    problem: str = ""


class EngineError(Exception):
    """The engine could not answer a query."""


class Engine(Protocol):
    name: str

    def execute(self, sql: str) -> Execution: ...

    def same_row(self, expected: Row, actual: Row) -> bool: ...

    def close(self) -> None: ...
