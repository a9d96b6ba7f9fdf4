"""Times one query under several values of a setting. They take turns, to share the noise."""

import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import cycle, permutations

from bench.database import Database, available_threads, tuned_settings
from bench.engines.offload import Offload
from bench.workloads.tpch import Tpch
from scripts.cluster import Cluster, Connection
from scripts.state import exclusive_directory, scratch_directory

Seconds = dict[str, float]

ROUNDS = 5
WARM_UP_SECONDS = 0.004
SECONDS_FOR_AN_ATTEMPT, LEAST_ROUNDS, ATTEMPTS = 0.6, 3, 8


@contextmanager
def tpch_cluster(scale: float, keep: bool) -> Iterator[Cluster]:
    """With a loaded database. With `keep`, that is the one of `make bench ARGS=--keep`."""
    workload = Tpch(scale)
    with exclusive_directory("bench") if keep else scratch_directory() as directory:
        database = Database(workload, directory, workload.name if keep else "cluster")
        try:
            database.start(tuned_settings(available_threads()), with_extension=True)
            with closing(Offload(database.cluster)) as engine:
                engine.load(workload.tables(), reuse=True)
            yield database.cluster
        finally:
            if not keep:
                database.cluster.destroy()


@contextmanager
def tpch_connection(scale: float, keep: bool) -> Iterator[Connection]:
    with tpch_cluster(scale, keep) as cluster, cluster.connect() as connection:
        yield connection


def seconds_of(connection: Connection, sql: str) -> float:
    start = time.perf_counter()
    connection.execute(sql)
    return time.perf_counter() - start


def medians(*runs: Callable[[], float]) -> list[float]:
    """They take turns, after a round that does not count."""
    rounds = [[run() for run in runs] for _ in range(ROUNDS + 1)]
    return [statistics.median(own) for own in zip(*rounds[1:], strict=True)]


def median_seconds(
    connection: Connection,
    sql: str,
    setting: tuple[str, Sequence[str]],
    is_miss: Callable[[Seconds], bool],
) -> Seconds:
    """For each of the setting's values. What looks like a miss is measured for longer."""
    name, values = setting
    times: dict[str, list[float]] = {value: [] for value in values}
    for _ in range(ATTEMPTS):
        end = time.monotonic() + SECONDS_FOR_AN_ATTEMPT
        for turn, order in enumerate(cycle(permutations(values))):
            if turn >= LEAST_ROUNDS and time.monotonic() > end:
                break
            for value in order:
                connection.execute(f"SET {name} = '{value}'")
                times[value].append(warm_seconds(connection, sql))
        seconds = {value: statistics.median(own) for value, own in times.items()}
        if not is_miss(seconds):
            break
    return seconds


def warm_seconds(connection: Connection, sql: str) -> float:
    """A short query is repeated, until the caches are its own and the last one's threads sleep."""
    warm = time.perf_counter() + WARM_UP_SECONDS
    while True:
        start = time.perf_counter()
        connection.execute(sql)
        end = time.perf_counter()
        if start > warm or end - start > 10 * WARM_UP_SECONDS:
            return end - start
