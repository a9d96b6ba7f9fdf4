"""What a workload gives the engines: tables, data and queries."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol


@dataclass(frozen=True)
class Table:
    name: str
    columns: str
    primary_key: str
    indexes: Sequence[str] = ()

    def definition(self) -> str:
        return f"CREATE TABLE {self.name} ({self.columns})"

    def file(self, directory: Path) -> Path:
        """Where its rows are, as CSV with a header."""
        return directory / f"{self.name}.csv"


@dataclass(frozen=True)
class Query:
    number: int
    sql: str
    # The output columns that the outermost ORDER BY names.
    order_by: Sequence[str] = ()
    limit: int | None = None

    @property
    def name(self) -> str:
        return f"Q{self.number}"


class Workload(Protocol):
    @property
    def title(self) -> str: ...

    @property
    def data_name(self) -> str:
        """A file name shared by the variants that have the same rows."""

    @property
    def name(self) -> str:
        """A file name for this variant."""

    def tables(self) -> list[Table]: ...

    def queries(self) -> list[Query]: ...

    def generate(self, directory: Path) -> None:
        """Writes every table's file."""
