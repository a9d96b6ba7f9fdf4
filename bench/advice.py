"""Compares following `offload.advise()` with loading every table, on TPC-H with nothing loaded."""

import argparse
import statistics
from collections.abc import Sequence

from bench import arguments
from bench.progress import step
from bench.turns import seconds_of, tpch_connection
from bench.workloads.tpch import Tpch
from scripts.cluster import Connection
from scripts.failure import run_command

ROUNDS, REPEATS = 4, 5
LEAST_SHARE = 0.9


def _with_store(
    connection: Connection, commands: Sequence[str], queries: Sequence[str]
) -> tuple[float, int]:
    """The geometric mean of the median times, and the store's bytes, after these loads alone."""
    connection.execute("SELECT offload.unload(relation) FROM offload.tables")
    for command in commands:
        connection.execute(command)
    times = [statistics.median(seconds_of(connection, q) for _ in range(REPEATS)) for q in queries]
    [(size,)] = connection.execute("SELECT sum(bytes)::int8 FROM offload.tables").fetchall()
    return statistics.geometric_mean(times), size


def main() -> int:
    parser = argparse.ArgumentParser(prog="make bench-advice ARGS=", description=__doc__)
    parser.add_argument("--scale", type=arguments.scale_factor, default=1, help="(default 1)")
    workload = Tpch(scale := parser.parse_args().scale)
    queries = [query.sql for query in workload.queries()]
    with tpch_connection(scale, keep=False) as connection:
        connection.execute("SELECT offload.unload(relation) FROM offload.tables")
        with step("run the queries with nothing loaded"):
            before = statistics.geometric_mean(seconds_of(connection, sql) for sql in queries)
        stores = {
            "advised": [
                row[0] for row in connection.execute("SELECT command FROM offload.advise()")
            ],
            "everything": [f"SELECT offload.load('{table.name}')" for table in workload.tables()],
        }
        rounds = [
            [_with_store(connection, commands, queries) for commands in stores.values()]
            for _ in range(ROUNDS)
        ]
    print(f"\nNothing loaded: {before * 1000:.1f} ms")
    means = []
    for (name, commands), runs in zip(stores.items(), zip(*rounds, strict=True), strict=True):
        means.append(statistics.median(seconds for seconds, _ in runs))
        print(
            f"{name:<12}{len(commands)} tables in {runs[-1][1] / 1e6:.0f} MB:"
            f" {means[-1] * 1000:.1f} ms, {before / means[-1]:.1f} times faster"
        )
    print(f"The advice gives {means[1] / means[0]:.0%} of the speed-up")
    return 0 if means[1] / means[0] >= LEAST_SHARE else 1


if __name__ == "__main__":
    run_command(main)
