"""Runs statements in the DuckDB that has the tpch and tpcds extensions, in a process of its own."""

import json
import os
import subprocess
import sys
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import duckdb


def run(extension: str, statements: Sequence[str]) -> list[list[Any]]:
    """The rows of the last statement."""
    output = subprocess.check_output(
        [sys.executable, "-m", __name__, extension, *statements],
        cwd=Path(__file__).parents[1],
        env={**os.environ, "PYTHONPATH": str(Path(sys.prefix, "tpc"))},
    )
    return list(json.loads(output))


def main(extension: str, *statements: str) -> None:
    library = f"extensions/v{duckdb.__version__}/{extension}.duckdb_extension"
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as connection:
        connection.execute("SET enable_progress_bar = false")
        connection.load_extension(str(files(f"duckdb_extension_{extension}") / library))
        for statement in statements:
            connection.execute(statement)
        json.dump(connection.fetchall(), sys.stdout)


if __name__ == "__main__":
    main(*sys.argv[1:])
