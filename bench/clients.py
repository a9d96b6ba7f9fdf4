"""Measures TPC-H throughput with several clients at once, and a new connection's first query."""

import argparse
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import psycopg

from bench import arguments
from bench.turns import seconds_of, tpch_connection
from bench.workloads.tpch import Tpch
from scripts.cluster import Connection
from scripts.failure import run_command

CLIENTS = (1, 8, 32)
ROUNDS = 3
# Each count of clients does the same work: this many passes over the queries, in all.
PASSES = 32


def _connect(address: str) -> Connection:
    connection = psycopg.connect(address, autocommit=True, prepare_threshold=None)
    connection.execute("SET offload.mode = require")
    return connection


def _stream(queries: list[str], passes: int, client: int, connection: Connection) -> None:
    for at in range(passes * len(queries)):
        connection.execute(queries[(at + 7 * client) % len(queries)])


def _throughput(
    monitor: Connection, connections: list[Connection], queries: list[str]
) -> tuple[float, int, int]:
    """Queries a second, and the most threads and bytes that the engine was seen to use."""
    threads = memory = 0
    with ThreadPoolExecutor(len(connections)) as pool:
        stream, start = partial(_stream, queries, PASSES // len(connections)), time.perf_counter()
        running = [pool.submit(stream, *client) for client in enumerate(connections)]
        while not all(client.done() for client in running):
            [used] = monitor.execute("SELECT threads, memory_bytes FROM offload.stats").fetchall()
            threads, memory = max(threads, used[0]), max(memory, used[1])
            time.sleep(0.05)
        seconds = time.perf_counter() - start
    for client in running:
        client.result()
    return PASSES * len(queries) / seconds, threads, memory


def _first_query(address: str, sql: str) -> list[float]:
    with _connect(address) as connection:
        return [seconds_of(connection, sql) for _ in range(4)]


def main() -> int:
    parser = argparse.ArgumentParser(prog="make bench-clients ARGS=", description=__doc__)
    parser.add_argument("--scale", type=arguments.scale_factor, default=1, help="(default 1)")
    parser.add_argument("--keep", action="store_true", help="as for `make bench`")
    options = parser.parse_args()
    queries = [query.sql for query in Tpch().queries()]
    with tpch_connection(options.scale, options.keep) as monitor:
        runs = [_first_query(monitor.info.dsn, sql) for sql in queries]
        first, warm = (statistics.geometric_mean(run[at] for run in runs) for at in (0, -1))
        print(f"\nA connection's first query: {first * 1000:.1f} ms, later {warm * 1000:.1f} ms")
        connections = [_connect(monitor.info.dsn) for _ in range(max(CLIENTS))]
        _throughput(monitor, connections, queries)
        rounds = [
            [_throughput(monitor, connections[:count], queries) for count in CLIENTS]
            for _ in range(ROUNDS)
        ]
        by_count = list(zip(*rounds, strict=True))
        rates = [statistics.median(run[0] for run in own) for own in by_count]
        for count, rate, own in zip(CLIENTS, rates, by_count, strict=True):
            print(
                f"{count:3} clients: {rate:5.1f} queries/s, {rate / max(rates):4.0%} of the best;"
                f" at most {max(run[1] for run in own)} threads"
                f" and {max(run[2] for run in own) / 1e6:.0f} MB"
            )
    return 0


if __name__ == "__main__":
    run_command(main)
