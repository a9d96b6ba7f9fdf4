"""Times a workload under this checkout and under another commit, on two servers that take turns."""

import argparse
import statistics
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from bench import arguments
from bench.database import Database, available_threads, tuned_settings
from bench.engines.offload import Offload
from bench.turns import warm_seconds
from bench.workload import Workload
from bench.workloads.tpcds import Tpcds
from bench.workloads.tpch import Tpch
from scripts.cluster import PRELOAD, Connection
from scripts.failure import run_command
from scripts.state import exclusive_directory

MOST_SLOWDOWN = 1.03
WORKLOADS: dict[str, Callable[[float], Workload]] = {"tpch": Tpch, "tpcds": Tpcds}


@contextmanager
def _server(workload: Workload, directory: Path, commit: str | None) -> Iterator[Connection]:
    database = Database(workload, directory, workload.name)
    settings = tuned_settings(available_threads()) | {"shared_buffers": "512MB"}
    try:
        database.start(settings, with_extension=False)
        database.cluster.stop()
        if commit:
            database.cluster.installation.install_release(commit)
        else:
            database.cluster.installation.install_extension()
        database.cluster.start(PRELOAD | settings)
        with closing(Offload(database.cluster)) as engine:
            engine.load(workload.tables(), reuse=True)
        with database.cluster.connect() as connection:
            yield connection
    finally:
        database.cluster.stop()


def main() -> int:
    parser = argparse.ArgumentParser(prog="make bench-release ARGS=", description=__doc__)
    parser.add_argument("--scale", type=arguments.scale_factor, default=1, help="(default 1)")
    parser.add_argument(
        "--workload", choices=list(WORKLOADS), default="tpch", help="(default tpch)"
    )
    parser.add_argument("--commit", default="bb3f6e0", help="(default: the last release)")
    parser.add_argument("--rounds", type=int, default=31, help="(default 31)")
    options = parser.parse_args()
    workload = WORKLOADS[options.workload](options.scale)
    ratios = []
    with (
        exclusive_directory(f"bench-{options.commit}") as then,
        exclusive_directory("bench-checkout") as now,
        _server(workload, then, options.commit) as released,
        _server(workload, now, None) as current,
    ):
        print(f"\nQuery {options.commit:>10}   checkout  ratio")
        for query in workload.queries():
            times: dict[Connection, list[float]] = {released: [], current: []}
            for turn in range(options.rounds):
                for connection in list(times)[:: 1 if turn % 2 else -1]:
                    times[connection].append(warm_seconds(connection, query.sql))
            before, after = (statistics.median(own) * 1000 for own in times.values())
            ratios.append(after / before)
            print(f"{query.number:>5} {before:7.2f} ms {after:7.2f} ms {ratios[-1]:6.3f}")
    mean = statistics.geometric_mean(ratios)
    print(f"Geometric mean of the ratios: {mean:.3f}")
    return 0 if mean <= MOST_SLOWDOWN else 1


if __name__ == "__main__":
    run_command(main)
