"""Decides whether an engine's rows are a right answer to a query.

The reference is PostgreSQL's answer with every row that ties at the LIMIT, so that any choice among
tied rows, in any order, is accepted, and nothing else is.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import psycopg

from bench.workload import Query
from scripts.cluster import Connection

Row = Sequence[str | None]
Comparison = Callable[[Row, Row], bool]

# DuckDB divides and averages decimals in floating point.
RELATIVE_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Answer:
    columns: Sequence[str]
    rows: Sequence[Row]


def text_answer(cursor: psycopg.Cursor[Any]) -> Answer:
    """The result as the server printed it."""
    result = cursor.pgresult
    assert result is not None

    def cell(row: int, column: int) -> str | None:
        value = result.get_value(row, column)
        return None if value is None else value.decode()

    return Answer(
        [column.name for column in cursor.description or []],
        [[cell(row, column) for column in range(result.nfields)] for row in range(result.ntuples)],
    )


def reference_answer(connection: Connection, query: Query) -> Answer:
    """Leaves the connection in offload.mode = off."""
    connection.execute("SET offload.mode = off")
    ending = r"FETCH FIRST \1 ROWS WITH TIES" if query.order_by else ""
    with_ties = re.sub(r"LIMIT\s+(\d+)$", ending, query.sql)
    return text_answer(connection.execute(with_ties))


def identical(left: Row, right: Row) -> bool:
    return list(left) == list(right)


def close(left: Row, right: Row, is_rounded: bool = False) -> bool:
    """Equal but for the padding of char(n) and the last digits of a number."""

    def cells_close(a: str | None, b: str | None) -> bool:
        if a is None or b is None:
            return a == b
        try:
            unit = 10.0 ** -len(b.partition(".")[2]) if is_rounded and "." in b else 0
            return math.isclose(float(a), float(b), rel_tol=RELATIVE_TOLERANCE, abs_tol=unit)
        except ValueError:
            return a.rstrip(" ") == b.rstrip(" ")

    return len(left) == len(right) and all(map(cells_close, left, right))


def close_when_rounded(left: Row, right: Row) -> bool:
    """Like `close`, where `right` may have cut its numbers short."""
    return close(left, right, is_rounded=True)


def difference(query: Query, reference: Answer, rows: Sequence[Row], same: Comparison) -> str:
    """What is wrong with `rows`; empty if nothing is."""
    expected = reference.rows[: query.limit]
    if len(rows) != len(expected):
        return f"{len(rows)} rows instead of {len(expected)}"

    # The order is checked as far as its keys are columns of the result.
    named = takewhile(lambda key: reference.columns.count(key) == 1, query.order_by)
    positions = [reference.columns.index(key) for key in named]
    keys = [tuple(row[position] for position in positions) for row in reference.rows]
    unclaimed: dict[Row, Counter[Row]] = {}
    for key, row in zip(keys, reference.rows, strict=True):
        unclaimed.setdefault(key, Counter())[tuple(row)] += 1

    for index, row in enumerate(rows):
        ties = unclaimed[keys[index]]
        alike = (tie for tie, count in ties.items() if count and same(tie, row))
        match = tuple(row) if ties[tuple(row)] else next(alike, None)
        if match is None:
            return f"row {index + 1} is {list(row)} instead of {list(expected[index])}"
        ties[match] -= 1
    return ""
