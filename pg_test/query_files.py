"""The statements of queries/*.sql, one to a line, as test parameters named by file and line."""

from pathlib import Path

import pytest


def queries(*names):
    for name in names:
        text = (Path(__file__).parent / "queries" / f"{name}.sql").read_text(encoding="utf-8")
        for number, line in enumerate(text.splitlines(), 1):
            if line and not line.startswith("--"):
                yield pytest.param(line, id=f"{name}:{number}")
