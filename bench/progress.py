"""Says what is being done, and how long it took."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass
class Step:
    seconds: float = 0.0


@contextmanager
def step(description: str) -> Iterator[Step]:
    print(f"  {description} ...", end="", flush=True)
    timed = Step()
    start = time.perf_counter()
    try:
        yield timed
    except BaseException:
        print(flush=True)
        raise
    timed.seconds = time.perf_counter() - start
    print(f" {timed.seconds:.1f} s", flush=True)
