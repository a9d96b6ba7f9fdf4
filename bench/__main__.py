"""Times PostgreSQL, pg_offload, DuckDB and Hyper on a workload, and checks their answers."""

import argparse
import json
from dataclasses import asdict

from bench import arguments
from bench.chart import svg_chart, terminal_chart
from bench.comparison import ENGINES, Comparison
from bench.database import Database, available_threads
from bench.results import Results
from bench.workload import Workload
from bench.workloads.apps import Apps
from bench.workloads.reports import Reports
from bench.workloads.tpcds import Tpcds
from bench.workloads.tpch import Tpch
from bench.workloads.web import Web
from scripts.failure import Failure, run_command
from scripts.state import CHECKOUT, exclusive_directory, scratch_directory


def _parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="make bench ARGS=", description=__doc__)
    add = parser.add_argument
    add(
        "--workload",
        choices=["tpch", "tpcds", "web", "apps", "reports"],
        default="tpch",
        help="(default tpch)",
    )
    add("--patience", type=arguments.positive_integer, default=60, help="for PostgreSQL (60 s)")
    add("--scale", type=arguments.scale_factor, default=1, help="scale factor (default 1)")
    add("--seed", type=int, default=0, help="after which the generated reports start (default 0)")
    add("--queries", type=arguments.numbers, help="such as 1,6,18 (default all)")
    add("--engines", default=",".join(ENGINES), help="any of %(default)s (default all)")
    add("--repeats", type=arguments.positive_integer, default=5, help="timed runs (default 5)")
    add("--strings", choices=["char", "varchar"], default="char", help="type of fixed-size text")
    add("--keys", choices=["integer", "bigint"], default="integer", help="type of the keys")
    add("--threads", type=arguments.positive_integer, help="for each engine (default all cores)")
    add("--set", type=arguments.setting, action="append", default=[], metavar="NAME=VALUE")
    add("--keep", action="store_true", help="reuse the data and cluster, and leave it running")
    add("--keep-store", action="store_true", help="as --keep, and reuse the columnar copies too")
    add("--stop", action="store_true", help="stop the cluster that --keep left running, and exit")
    add("--no-chart", action="store_true", help="leave the chart out of the terminal")
    return parser.parse_args()


def _comparison(options: argparse.Namespace, workload: Workload) -> Comparison:
    engines = options.engines.split(",")
    if unknown := set(engines) - set(ENGINES):
        raise Failure(f"there is no engine {min(unknown)!r}; choose from {', '.join(ENGINES)}")
    queries = {query.number: query for query in workload.queries()}
    if absent := set(options.queries or []) - set(queries):
        raise Failure(f"{workload.title} has no query {min(absent)}")
    settings = {"offload.threads": str(options.threads)} if options.threads else {}
    return Comparison(
        queries=[queries[number] for number in options.queries or queries],
        engines=engines,
        repeats=options.repeats,
        patience=options.patience,
        reuse_store=options.keep_store,
        threads=options.threads or available_threads(),
        settings=settings | dict(options.set),
    )


def _run(comparison: Comparison, workload: Workload, keep: bool) -> Results:
    with exclusive_directory("bench") if keep else scratch_directory() as directory:
        database = Database(workload, directory, workload.name if keep else "cluster")
        try:
            results = comparison.run(database)
        finally:
            if not keep:
                database.cluster.destroy()
    if keep:
        print(
            f"\nThe cluster runs until --stop or `make clean`:\n  {database.cluster.psql_command()}"
        )
    return results


def _save(results: Results, name: str) -> None:
    directory = CHECKOUT / "build/bench"
    directory.mkdir(parents=True, exist_ok=True)
    figures = {**asdict(results), "geometric_mean_seconds": results.geometric_means()}
    (directory / f"{name}.json").write_text(json.dumps(figures, indent=2) + "\n")
    (directory / f"{name}.svg").write_text(svg_chart(results))
    print(f"\nWrote build/bench/{name}.json and build/bench/{name}.svg")


def main() -> int:
    options = _parse_options()
    workloads: dict[str, Workload] = {
        "tpch": Tpch(options.scale, options.strings, options.keys),
        "tpcds": Tpcds(options.scale),
        "web": Web(options.scale),
        "apps": Apps(options.scale),
        "reports": Reports(options.scale, options.seed),
    }
    workload = workloads[options.workload]
    if options.stop:
        with exclusive_directory("bench") as directory:
            Database(workload, directory, workload.name).cluster.stop()
        return 0
    results = _run(_comparison(options, workload), workload, options.keep or options.keep_store)
    if not options.no_chart:
        print(f"\n{terminal_chart(results)}")
    _save(results, workload.name)
    return 1 if results.problems() else 0


if __name__ == "__main__":
    run_command(main)
