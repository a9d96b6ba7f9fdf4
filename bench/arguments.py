"""Types of command-line arguments."""

import math
from argparse import ArgumentTypeError


def scale_factor(text: str) -> float:
    # Below this the generator repeats partsupp's primary key.
    if not 0.01 <= float(text) < math.inf:
        raise ArgumentTypeError("must be 0.01 or more")
    return float(text)


def positive_integer(text: str) -> int:
    if int(text) < 1:
        raise ArgumentTypeError("must be 1 or more")
    return int(text)


def numbers(text: str) -> list[int]:
    return [int(number) for number in text.split(",")]


def setting(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not name or not equals:
        raise ArgumentTypeError("must be NAME=VALUE")
    return name, value
