"""Shows pg_offload beside PostgreSQL on TPC-H, in a private cluster that is left to explore."""

import argparse
import os

from bench import arguments
from bench.comparison import Comparison
from bench.database import Database
from bench.workloads.tpch import Tpch
from scripts.failure import Failure, run_command
from scripts.state import exclusive_directory


def _start(database: Database) -> int:
    comparison = Comparison(database.workload.queries(), ["postgres", "offload"], repeats=1)
    results = comparison.run(database)
    print(
        "\nThe cluster is still running. Open psql on it with `make demo-psql`, or:\n"
        f"  {database.cluster.psql_command()}\n"
        "and try:\n"
        "  \\timing on\n"
        "  EXPLAIN ANALYZE SELECT l_shipmode, avg(l_quantity) FROM lineitem GROUP BY 1;\n"
        "  SET offload.mode = off;\n"
        "Stop it with `make demo-stop`. `make clean` removes it and its data."
    )
    return 1 if results.problems() else 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["start", "psql", "stop"])
    parser.add_argument("--scale", type=arguments.scale_factor, default=1)
    options = parser.parse_args()

    with exclusive_directory("demo") as directory:
        database = Database(Tpch(options.scale), directory, "cluster")
        if options.action == "start":
            return _start(database)
        if options.action == "stop":
            database.cluster.stop()
            print("The demo's cluster is stopped.")
            return 0
    if not database.cluster.postmaster():
        raise Failure("the demo's cluster is not running; start it with `make demo`")
    psql = database.cluster.psql_arguments()
    os.execv(psql[0], psql)


if __name__ == "__main__":
    run_command(main)
