"""Measures the operators: scans against memory bandwidth, joins under skew, and spilling."""

import argparse
import subprocess
from collections.abc import Callable
from functools import partial
from typing import Any

from bench.database import available_threads
from bench.progress import step
from bench.turns import median_seconds, seconds_of, tpch_connection
from scripts.cluster import Connection
from scripts.failure import run_command
from scripts.state import CHECKOUT

PAIRS, FACT_ROWS, KEYS = 72_000_000, 24_000_000, 1_500_000
# Keys are spread out, so that they are hashed. Of the skewed ones, four in five are the same.
TABLES = f"""
CREATE TABLE pairs AS SELECT hashint4(i) AS a, hashint4(-i) / 2 AS b
FROM (SELECT generate_series(1, {PAIRS}) AS i) numbers;
CREATE TABLE facts AS SELECT hashint4(-i) / 2 AS b,
    (hashint4(i + 1) & 2147483647) % {KEYS} * 1000003::int8 AS uniform,
    CASE WHEN i % 5 > 0 THEN 0
        ELSE (hashint4(i + 1) & 2147483647) % {KEYS} * 1000003::int8 END AS skewed
FROM generate_series(1, {FACT_ROWS}) i;
CREATE TABLE keys AS SELECT i * 1000003::int8 AS key, hashint4(i) AS payload, 0 AS zero,
    CASE WHEN i % 5 > 0 THEN 0 ELSE i * 1000003::int8 END AS skewed
FROM generate_series(0, {KEYS} - 1) i;
VACUUM ANALYZE pairs, facts, keys
"""
SCAN = "SELECT sum(b) FROM pairs WHERE a < {}"
PASSING, SCAN_ROUNDS = (0.1, 0.5, 0.9), 20
JOIN = "SELECT sum(payload) FROM facts JOIN keys ON key = facts.{}"
# Arithmetic hides a condition from the sample, and each of these is then taken to keep a third.
UNDERESTIMATED = " AND ".join(f"b + {n} < 2000000000" for n in range(6))
ESTIMATED = " AND ".join(f"b / {n + 1} < 2000000000" for n in range(6))
SPILLING = {
    "join": "SELECT sum(l_quantity), max(o_comment) FROM orders JOIN lineitem"
    " ON l_orderkey = o_orderkey",
    "group": "SELECT max(n) FROM (SELECT count(*) AS n FROM lineitem"
    " GROUP BY l_partkey, l_shipdate) g",
    "sort": "SELECT l_orderkey FROM lineitem ORDER BY l_extendedprice, l_partkey OFFSET 6000000",
    "window": "SELECT max(place) FROM (SELECT rank() OVER"
    " (PARTITION BY o_custkey ORDER BY o_totalprice) AS place FROM orders) ranked",
}


def _best_seconds(connection: Connection, *queries: str) -> list[float]:
    """The queries take turns. Like the bandwidth, each time is the best of several."""
    seconds = partial(seconds_of, connection)
    return [min(own) for own in zip(*(map(seconds, queries) for _ in range(9)), strict=True)]


def _node(connection: Connection, sql: str) -> Any:
    [(plan,)] = connection.execute(f"EXPLAIN (ANALYZE, FORMAT JSON) {sql}").fetchall()
    return plan[0]["Plan"]


def _bandwidths(threads: int) -> list[float]:
    command = [
        "scripts/cargo.sh",
        "run",
        "--quiet",
        "--release",
        "--locked",
        "-p",
        "offload-vector",
    ]
    command += ["--example", "memory_bandwidth", "1", str(threads)]
    return list(map(float, subprocess.check_output(command, cwd=CHECKOUT).split()))


def scans(connection: Connection) -> None:
    threads = available_threads()
    queries = [
        f"SET offload.simd = {simd}; SET offload.threads = {count};"
        + SCAN.format(int((2 * share - 1) * 2**31))
        for share in PASSING
        for simd, count in (("auto", threads), ("auto", 1), ("avx2", threads))
    ]
    # On a shared host the bandwidth drifts, so it takes turns with the queries.
    rates, times = zip(
        *((_bandwidths(threads), _best_seconds(connection, *queries)) for _ in range(SCAN_ROUNDS)),
        strict=True,
    )
    alone, together = map(max, *rates)
    print(f"Memory: {alone / 1e9:.1f} GB/s on one thread, {together / 1e9:.1f} GB/s on {threads}")
    [(size,)] = connection.execute(
        "SELECT sum(bytes)::int8 FROM offload.columns WHERE relation = 'pairs'::regclass"
    ).fetchall()
    print(f"Filter and sum over {size / 1e6:.0f} MB of encoded columns")
    least = map(min, *times)
    for share, best, one, avx2 in zip(PASSING, least, least, least, strict=True):
        print(
            f"  {share:.0%} pass: {PAIRS / best / 1e9:.2f} G rows/s,"
            f" {size / best / 1e9:.1f} GB/s,"
            f" {size / best / together:.0%} of the bandwidth ({size / avx2 / together:.0%} with"
            f" AVX2), {one / best:.2f} times one thread"
        )
    connection.execute("RESET offload.simd; RESET offload.threads")


def joins(connection: Connection) -> None:
    few = "SELECT sum(a.payload) FROM keys a JOIN keys b ON a.key = b.{}"
    queries = {
        "uniform": JOIN.format("uniform"),
        "80% of the probe rows on one key": JOIN.format("skewed"),
        "uniform, equal sides": few.format("key"),
        "80% of one side on one key": few.format("skewed"),
        "well estimated": f"{JOIN.format('uniform')} WHERE {ESTIMATED}",
        "one side 700 times its estimate": f"{JOIN.format('uniform')} WHERE {UNDERESTIMATED}",
    }
    build = "/*+ NO_SWITCH */ SELECT count(*) FROM keys a JOIN keys b ON a.key = b.key + 1"
    *times, building = _best_seconds(connection, *queries.values(), build)
    print(f"Joins of {KEYS:,} hashed keys with {FACT_ROWS:,} rows, or with themselves")
    for at, (name, seconds) in enumerate(zip(queries, times, strict=True)):
        print(f"  {name:<36}{seconds * 1000:7.1f} ms{seconds / times[at - at % 2]:7.2f}x")
    probing = (times[0] - building) / (FACT_ROWS - KEYS)
    print(
        f"  Probe {1e-6 / probing:.0f} M rows/s,"
        f" build {KEYS / (building - KEYS * probing) / 1e6:.0f} M rows/s"
    )


def spilling(connection: Connection) -> None:
    print("With offload.work_mem at a quarter of the peak that the query has without a limit")
    [(unlimited,)] = connection.execute("SHOW offload.work_mem").fetchall()
    for name, sql in SPILLING.items():
        need = _node(connection, sql)["Peak Memory Bytes"]
        limits = (unlimited, f"{need // 4096}kB")
        seconds = median_seconds(connection, sql, ("offload.work_mem", limits), lambda _: False)
        connection.execute(f"SET offload.work_mem = '{limits[1]}'")
        node = _node(connection, sql)
        connection.execute("RESET offload.work_mem")
        rate = node["Partitioned Rows"] / max(node["Partition Time"], 1e-3) / 1e3
        print(
            f"  {name:<8}{seconds[limits[0]] * 1000:7.0f} ms in {need / 1e6:4.0f} MB,"
            f"{seconds[limits[1]] * 1000:7.0f} ms in {node['Peak Memory Bytes'] / 1e6:4.0f} MB:"
            f" {seconds[limits[1]] / seconds[limits[0]]:.2f}x;"
            f" {node['Spilled Bytes'] / 1e6:.0f} MB spilled,"
            f" a thread partitions {rate:.0f} M rows/s"
        )


PARTS: dict[str, Callable[[Connection], None]] = {
    part.__name__: part for part in (scans, joins, spilling)
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="make bench-operators ARGS=", description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append", help="(default all)")
    parser.add_argument("--keep", action="store_true", help="as for `make bench`")
    options = parser.parse_args()
    with tpch_connection(1, options.keep) as connection:
        if connection.execute("SELECT to_regclass('keys')").fetchall() == [(None,)]:
            with step("generate pairs, facts and keys"):
                for statement in TABLES.split(";"):
                    connection.execute(statement)
        for table in ("pairs", "facts", "keys"):
            connection.execute("SELECT offload.load(%s)", [table])
        connection.execute("CHECKPOINT")
        connection.execute("SET offload.mode = require")
        for name in options.only or PARTS:
            print()
            PARTS[name](connection)
    return 0


if __name__ == "__main__":
    run_command(main)
