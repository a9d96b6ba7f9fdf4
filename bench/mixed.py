"""Checks the cost model: times mixed queries under offload.mode off, force and auto."""

import argparse

from bench import arguments
from bench.turns import Seconds, median_seconds, tpch_connection
from bench.workloads.mixed import queries
from scripts.cluster import Connection
from scripts.failure import run_command

MODES = ("off", "force", "auto")
ALLOWED_RATIO = 1.2
# The scatter of a round trip's median.
NOISE_SECONDS = 40e-6


def _is_miss(seconds: Seconds) -> bool:
    return seconds["auto"] > ALLOWED_RATIO * min(seconds["off"], seconds["force"]) + NOISE_SECONDS


def _is_chosen_well(connection: Connection, name: str, sql: str) -> bool:
    seconds = median_seconds(connection, sql, ("offload.mode", MODES), _is_miss)
    connection.execute("SET offload.mode = auto")
    why = "SELECT postgres_cost, offload_cost, offloaded FROM offload.why(%s)"
    verdicts = connection.execute(why, [sql]).fetchall()
    costs = "".join(f"{cost or 0:9.0f}" for cost in verdicts[0][:2])
    choice = "engine" if any(offloaded for *_, offloaded in verdicts) else "PostgreSQL"
    times = "".join(f"{seconds[mode] * 1000:9.2f}" for mode in MODES)
    ratio = seconds["auto"] / min(seconds["off"], seconds["force"])
    print(f"{name:<34}{times}{ratio:7.2f} {costs}  {choice}", flush=True)
    return not _is_miss(seconds)


def main() -> int:
    parser = argparse.ArgumentParser(prog="make bench-mixed ARGS=", description=__doc__)
    add = parser.add_argument
    add("--scale", type=arguments.scale_factor, default=1, help="of TPC-H (default 1)")
    add("--only", default="", help="run the queries whose names contain this")
    add("--keep", action="store_true", help="as for `make bench`")
    options = parser.parse_args()
    with tpch_connection(options.scale, options.keep) as connection:
        print(f"\n{'ms':<34}{'off':>9}{'force':>9}{'auto':>9}  ratio    estimated costs, choice")
        failures = [
            name
            for name, sql in queries().items()
            if options.only in name and not _is_chosen_well(connection, name, sql)
        ]
    for name in failures:
        print(f"FAILED {name}: auto takes over {ALLOWED_RATIO} times the better mode")
    return 1 if failures else 0


if __name__ == "__main__":
    run_command(main)
