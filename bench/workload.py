"""What a workload gives the engines: tables, data and queries."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from bench import tpc_kit


@dataclass(frozen=True)
class Table:
    name: str
    columns: str
    primary_key: str
    indexes: Sequence[str] = ()
    # Where DuckDB lacks some of the types, the select list that makes its columns from their text.
    peer_values: str = ""
    # That of the cluster which holds it.
    locale: str = "C"

    def definition(self) -> str:
        return f"CREATE TABLE {self.name} ({self.columns})"

    def file(self, directory: Path) -> Path:
        """Where its rows are, as CSV with a header."""
        return directory / f"{self.name}.csv"


@dataclass(frozen=True)
class Query:
    number: int
    sql: str
    # The keys of the outermost ORDER BY.
    order_by: Sequence[str] = ()
    limit: int | None = None
    # Present where DuckDB's dialect differs.
    peer_sql: str = ""

    @property
    def name(self) -> str:
        return f"Q{self.number}"


def parsed_query(number: int, text: str) -> Query:
    sql = text.strip().removesuffix(";").rstrip()
    outermost, nested = sql, 1
    while nested:
        outermost, nested = re.subn(r"\([^()]*\)", "[]", outermost)
    limit = re.search(r"LIMIT\s+(\d+)$", outermost)
    _, *order = re.split(r"ORDER\s+BY", outermost[: limit.start() if limit else None])
    keys = re.sub(r"\b(ASC|DESC|NULLS\s+\w+)\b", "", order[-1]).split(",") if order else []
    return Query(
        number, sql, [key.strip().lower() for key in keys], int(limit[1]) if limit else None
    )


def packaged_queries(name: str) -> list[Query]:
    texts = tpc_kit.run(name, [f"SELECT query_nr, query FROM {name}_queries() ORDER BY 1"])
    return [parsed_query(number, text) for number, text in texts]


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
