"""Rows from a formula for each column, which DuckDB evaluates.

In a formula, i is the row's number and total their count. u(n) is the row's n-th uniform number,
and z(n, top) its n-th integer below top, of which the small ones are the most frequent. word(n) is
a word of six letters.
"""

import re
from collections.abc import Iterable
from pathlib import Path

import duckdb

# A column's name, its type, and its formula.
Column = tuple[str, str, str]

MACROS = """
CREATE MACRO uniform(i, n) AS (hash(i * 64 + n) >> 11) / 9007199254740992;
CREATE MACRO syllable(n) AS
    'bdfgklmnprstvz'[(n % 14)::integer + 1] || 'aeiou'[(n // 14 % 5)::integer + 1];
CREATE MACRO word(n) AS syllable(hash(n)) || syllable(hash(n) // 70) || syllable(hash(n) // 4900);
"""


def definition(columns: Iterable[Column]) -> str:
    return ", ".join(f"{name} {ty}" for name, ty, _ in columns)


def write_rows(columns: Iterable[Column], total: int, path: Path, casts: bool = True) -> None:
    """Without `casts`, a formula gives the text of its value, in a type that DuckDB may lack."""
    values = ", ".join(f"({value}){f'::{ty}' * casts} AS {name}" for name, ty, value in columns)
    values = re.sub(r"\bz\((\d+), (\d+)\)", r"floor(power(\2, u(\1)))::integer", values)
    values = re.sub(r"\btotal\b", str(total), re.sub(r"\bu\(", "uniform(i, ", values))
    with duckdb.connect() as connection:
        connection.execute("SET enable_progress_bar = false")
        connection.execute(MACROS)
        connection.execute(
            f"COPY (SELECT {values} FROM range({total}) t (i)) TO ? (FORMAT csv, HEADER)",
            [str(path)],
        )
