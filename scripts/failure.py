"""Failures that the user can act on, reported without a traceback."""

import sys
from collections.abc import Callable
from typing import NoReturn


class Failure(Exception):
    """Its message says what went wrong in the user's terms."""


def run_command(main: Callable[[], int]) -> NoReturn:
    """Exits with the status that `main` returns, or with the message of its failure."""
    try:
        sys.exit(main())
    except Failure as failure:
        sys.exit(f"error: {failure}")
    except KeyboardInterrupt:
        sys.exit("interrupted")
