"""Checks the cost model: times mixed queries under offload.mode off, force and auto."""

import argparse
import statistics
import time
from contextlib import ExitStack, closing
from itertools import cycle, permutations

from bench import arguments
from bench.database import Database, available_threads, tuned_settings
from bench.engines.offload import Offload
from bench.workloads.mixed import queries
from bench.workloads.tpch import Tpch
from scripts.cluster import Connection
from scripts.failure import run_command
from scripts.state import exclusive_directory, scratch_directory

MODES = ("off", "force", "auto")
ALLOWED_RATIO = 1.2
# The scatter of a round trip's median.
NOISE_SECONDS = 40e-6
WARM_UP_SECONDS = 0.004
SECONDS_FOR_A_QUERY, LEAST_ROUNDS, ATTEMPTS = 0.6, 3, 8


def _measure(connection: Connection, sql: str) -> dict[str, float]:
    """The modes take turns, so that noise hits them alike. A miss is measured for longer."""
    times: dict[str, list[float]] = {mode: [] for mode in MODES}
    for _ in range(ATTEMPTS):
        end = time.monotonic() + SECONDS_FOR_A_QUERY
        for turn, order in enumerate(cycle(permutations(MODES))):
            if turn >= LEAST_ROUNDS and time.monotonic() > end:
                break
            for mode in order:
                connection.execute(f"SET offload.mode = {mode}")
                times[mode].append(_warm_seconds(connection, sql))
        seconds = {mode: statistics.median(own) for mode, own in times.items()}
        if not _is_miss(seconds):
            break
    return seconds


def _warm_seconds(connection: Connection, sql: str) -> float:
    """A short query is repeated, until the caches are its own and the last one's threads sleep."""
    warm = time.perf_counter() + WARM_UP_SECONDS
    while True:
        start = time.perf_counter()
        connection.execute(sql)
        end = time.perf_counter()
        if start > warm or end - start > 10 * WARM_UP_SECONDS:
            return end - start


def _is_miss(seconds: dict[str, float]) -> bool:
    return seconds["auto"] > ALLOWED_RATIO * min(seconds["off"], seconds["force"]) + NOISE_SECONDS


def _run(database: Database, only: str) -> int:
    database.start(tuned_settings(available_threads()), with_extension=True)
    with ExitStack() as stack:
        stack.enter_context(closing(Offload(database.cluster))).load(
            database.workload.tables(), reuse=True
        )
        connection = stack.enter_context(database.cluster.connect())
        print(f"\n{'ms':<34}{'off':>9}{'force':>9}{'auto':>9}  ratio    estimated costs, choice")
        failures = []
        for name, sql in queries().items():
            if only not in name:
                continue
            seconds = _measure(connection, sql)
            best = min(seconds["off"], seconds["force"])
            why = "SELECT postgres_cost, offload_cost, offloaded FROM offload.why(%s)"
            connection.execute("SET offload.mode = auto")
            verdicts = connection.execute(why, [sql]).fetchall()
            costs = "".join(f"{cost or 0:9.0f}" for cost in verdicts[0][:2])
            choice = "engine" if any(offloaded for *_, offloaded in verdicts) else "PostgreSQL"
            times = "".join(f"{seconds[mode] * 1000:9.2f}" for mode in MODES)
            print(f"{name:<34}{times}{seconds['auto'] / best:7.2f} {costs}  {choice}", flush=True)
            if _is_miss(seconds):
                failures.append(name)
    for name in failures:
        print(f"FAILED {name}: auto takes over {ALLOWED_RATIO} times the better mode")
    return 1 if failures else 0


def main() -> int:
    parser = argparse.ArgumentParser(prog="make bench-mixed ARGS=", description=__doc__)
    add = parser.add_argument
    add("--scale", type=arguments.scale_factor, default=1, help="of TPC-H (default 1)")
    add("--only", default="", help="run the queries whose names contain this")
    add("--keep", action="store_true", help="share the cluster of `make bench ARGS=--keep`")
    options = parser.parse_args()
    workload = Tpch(options.scale)
    with exclusive_directory("bench") if options.keep else scratch_directory() as directory:
        database = Database(workload, directory, workload.name if options.keep else "cluster")
        try:
            return _run(database, options.only)
        finally:
            if not options.keep:
                database.cluster.destroy()


if __name__ == "__main__":
    run_command(main)
