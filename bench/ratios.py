"""Measures a connection's first query, how times grow with the rows, and cases beside DuckDB."""

import argparse
import statistics
import tempfile
from contextlib import closing
from functools import partial
from pathlib import Path

from bench.database import available_threads
from bench.engine import EngineError
from bench.engines.duck import Duck
from bench.regret import prepared_database, read_case, server_settings
from bench.turns import medians, seconds_of, tpch_cluster
from bench.workload import Table
from bench.workloads.tpch import Tpch
from scripts.cluster import Connection, throwaway_cluster
from scripts.failure import run_command

ROWS = 1_000_000
GROWING = {
    "join": "SELECT sum(a.amount + b.amount) FROM {0} a JOIN {0} b ON a.parent = b.id",
    "grouping": "SELECT max(total) FROM (SELECT sum(amount) AS total FROM {0} GROUP BY parent) g",
    "sort": "SELECT id FROM {0} ORDER BY amount, parent OFFSET (SELECT count(*) - 1 FROM {0})",
    "window": "SELECT max(place) FROM"
    " (SELECT rank() OVER (PARTITION BY parent ORDER BY amount) AS place FROM {0}) ranked",
}
GROWING_TABLE = """
    CREATE TABLE rows_{0} AS SELECT id, 1 + (hashint4(id) & 2147483647) % ({0} / 4) AS parent,
        hashint4(-id) / 4096 AS amount FROM generate_series(1, {0}) id;
"""
COLUMNS = """
    SELECT attrelid::regclass::text,
        string_agg(attname || ' ' || format_type(atttypid, atttypmod), ', ' ORDER BY attnum),
        coalesce(string_agg(attname, ', ') FILTER (WHERE attnum = ANY (conkey)), '')
    FROM pg_attribute JOIN offload.tables ON relation = attrelid
        LEFT JOIN pg_constraint ON conrelid = attrelid AND contype = 'p'
    WHERE attnum > 0 GROUP BY 1
"""


def first(options: argparse.Namespace) -> None:
    with tpch_cluster(1, options.keep) as cluster, cluster.connect() as old:

        def in_new_connection(sql: str) -> float:
            with cluster.connect() as new:
                return seconds_of(new, sql)

        def own_times(sql: str) -> list[float]:
            """First and later, and the same for PostgreSQL's planning alone."""
            plan = f"SET LOCAL jit = off; SET LOCAL offload.mode = off; EXPLAIN {sql}"
            ways = (in_new_connection, partial(seconds_of, old))
            return medians(*(partial(way, text) for text in (sql, plan) for way in ways))

        times = [own_times(query.sql) for query in Tpch(1).queries()]
    cold, warm, least = (
        1000 * statistics.geometric_mean(own)
        for own in zip(*((a, b, b + c - d) for a, b, c, d in times), strict=True)
    )
    print(f"TPC-H: {cold:.1f} ms as a first query, {warm:.1f} ms later, {cold / warm:.2f}x")
    print(f"What PostgreSQL's own first planning adds would alone make that {least / warm:.2f}x")


def growth(_: argparse.Namespace) -> None:
    sizes = (ROWS, 10 * ROWS)
    setup = "".join(map(GROWING_TABLE.format, sizes))
    with throwaway_cluster(server_settings()) as cluster, prepared_database(cluster, setup) as own:
        own.execute("SET offload.mode = require")
        for name, sql in GROWING.items():
            few, many = medians(
                *(partial(seconds_of, own, sql.format(f"rows_{it}")) for it in sizes)
            )
            print(f"{name:<10}{few * 1000:8.1f} ms{many * 1000:8.1f} ms{many / few:7.1f}x")


def _copy_to_duck(connection: Connection) -> Duck:
    tables = [Table(name, columns, key, []) for name, columns, key in connection.execute(COLUMNS)]
    with tempfile.TemporaryDirectory() as directory:
        for table in tables:
            with connection.cursor().copy(
                f"COPY {table.name} TO STDOUT (FORMAT csv, HEADER)"
            ) as copy:
                table.file(Path(directory)).write_bytes(b"".join(copy))
        return Duck(tables, Path(directory), available_threads())


def cases(options: argparse.Namespace) -> None:
    lines, ratios = [], []
    with throwaway_cluster(server_settings()) as cluster:
        for path in options.case:
            setup, statements = read_case(path)
            with prepared_database(cluster, setup) as own, closing(_copy_to_duck(own)) as duck:
                for number, sql in enumerate(statements, 1):
                    try:
                        ours, theirs = medians(
                            partial(seconds_of, own, sql), partial(duck.seconds, sql)
                        )
                        ratios.append(ours / theirs)
                        figures = (
                            f"{ours * 1000:8.1f} ms{theirs * 1000:8.1f} ms{ours / theirs:7.2f}x"
                        )
                    except EngineError as error:
                        figures = str(error).splitlines()[0]
                    lines.append(f"{path.stem:<38}{number:>3} {figures}")
    print(f"\n{'':<42}{'pg_offload':>11}{'DuckDB':>11}", *lines, sep="\n")
    if ratios:
        print(f"Geometric mean of {len(ratios)}: {statistics.geometric_mean(ratios):.2f}x")


def main() -> int:
    parser = argparse.ArgumentParser(prog="make bench-ratios ARGS=", description=__doc__)
    parser.add_argument(
        "case", type=Path, nargs="*", help="instead, files like those of pg_test/cases"
    )
    parser.add_argument("--keep", action="store_true", help="as for `make bench`")
    options = parser.parse_args()
    for part in (cases,) if options.case else (first, growth):
        part(options)
    return 0


if __name__ == "__main__":
    run_command(main)
