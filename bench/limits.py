"""Measures how the time of a load grows with the partitions, and how soon a statement serves a cancel."""

import argparse
import time
from contextlib import suppress

from psycopg.errors import QueryCanceled

from bench.turns import seconds_of
from scripts.cluster import Connection, throwaway_cluster
from scripts.failure import run_command

PARTITIONS = (1000, 10000)
MOST_GROWTH = 12
MOST_DELAY_SECONDS = 0.1
MOMENTS = 12
SETTINGS = {"max_locks_per_transaction": "2048", "shared_buffers": "1GB", "max_wal_size": "8GB"}
TABLES = """
    CREATE TABLE big AS SELECT g id, hashint4(g) n, md5(g::text) s, sqrt(g) f, g / 7.0 m
    FROM generate_series(1, 3000000) g;
    CREATE TABLE wide AS SELECT g id, repeat(md5(g::text), 30000) s FROM generate_series(1, 200) g;
    ANALYZE
"""
STATEMENTS = {
    "load": "SELECT offload.load('big', '{id}'), offload.load('big')",
    "verify": "SELECT offload.verify('big')",
    "sort of numbers": "SELECT id FROM big ORDER BY n OFFSET 2999999",
    "sort of strings": "SELECT id FROM big ORDER BY s OFFSET 2999999",
    "sort of numerics": "SELECT id FROM big ORDER BY m * m * m DESC OFFSET 2999999",
    "sort by a collation": 'SELECT id FROM big WHERE id < 600000 ORDER BY s COLLATE "en-x-icu" OFFSET 599990',
    "grouping": "SELECT max(c) FROM (SELECT s, count(*) + sum(f) c FROM big GROUP BY s) x",
    "distinct count": "SELECT count(DISTINCT s), count(DISTINCT m) FROM big",
    "join": "SELECT max(a.id - b.id) FROM big a FULL JOIN big b USING (s)",
    "range join": "SELECT count(*) FROM big a JOIN big b ON b.n < a.n AND b.id < a.id WHERE a.id < 900",
    "window": "SELECT max(r) FROM (SELECT max(s) OVER (ORDER BY n ROWS 500 PRECEDING) r FROM big) x",
    "window of numerics": "SELECT max(r) FROM (SELECT avg(m) OVER (ORDER BY n) r FROM big) x",
    "percentile": "SELECT percentile_cont(0.5) WITHIN GROUP (ORDER BY f), mode() WITHIN GROUP (ORDER BY s) FROM big",
    "string_agg": "SELECT length(string_agg(s, '' ORDER BY n)) FROM big",
    "array_agg": "SELECT cardinality(array_agg(s ORDER BY n)) FROM big",
    "large frames": "SELECT max(jsonb_array_length(v)) FROM (SELECT jsonb_agg(id) OVER (ORDER BY id) v FROM big WHERE id < 3000) x",
    "PostgreSQL's function": "SELECT max(sha256(s::bytea)::text) FROM big",
    "wide values": "SELECT count(*) FROM wide WHERE replace(s, 'a', 'bb') LIKE '%a_b%c_d%z'",
    "set operation": "SELECT count(*) FROM (SELECT s FROM big EXCEPT ALL SELECT s FROM big WHERE id % 2 = 0) x",
}


def _load_seconds(connection: Connection, partitions: int) -> float:
    connection.execute(f"CREATE TABLE p{partitions} (x int) PARTITION BY RANGE (x)")
    for at in range(partitions):
        bounds = f"FROM ({at * 50}) TO ({at * 50 + 50})"
        connection.execute(
            f"CREATE TABLE p{partitions}_{at} PARTITION OF p{partitions} FOR VALUES {bounds}"
        )
    connection.execute(
        f"INSERT INTO p{partitions} SELECT generate_series(0, {partitions * 50 - 1})"
    )
    connection.execute("CHECKPOINT")
    return seconds_of(connection, f"SELECT offload.load('p{partitions}')")


def _longest_delay(connection: Connection, sql: str) -> tuple[float, float]:
    """The statement's time, and the longest that a timeout at one of several moments waited."""
    whole, longest = seconds_of(connection, sql), 0.0
    for moment in range(1, MOMENTS + 1):
        milliseconds = max(1, int(1000 * whole * moment / (MOMENTS + 1)))
        connection.execute(f"SET statement_timeout = {milliseconds}")
        start = time.perf_counter()
        with suppress(QueryCanceled):
            connection.execute(sql)
        longest = max(longest, time.perf_counter() - start - milliseconds / 1000)
        connection.execute("RESET statement_timeout")
    return whole, longest


def _check_partitions(connection: Connection) -> bool:
    few, many = (_load_seconds(connection, count) for count in PARTITIONS)
    print(f"Loading {PARTITIONS} partitions: {few:.2f} s, {many:.2f} s, {many / few:.1f} times")
    return many / few <= MOST_GROWTH


def _check_cancels(connection: Connection) -> bool:
    connection.execute(TABLES)
    connection.execute("SELECT offload.load('big'), offload.load('wide'); CHECKPOINT")
    connection.execute("SET offload.mode = require")
    delays = []
    for name, sql in STATEMENTS.items():
        whole, delay = _longest_delay(connection, sql)
        print(f"{name:<24}{whole:6.2f} s, cancelled within {delay * 1000:4.0f} ms", flush=True)
        delays.append(delay)
        connection.execute("SELECT offload.load('big')")
    return max(delays) <= MOST_DELAY_SECONDS


def main() -> int:
    checks = {"cancels": _check_cancels, "partitions": _check_partitions}
    parser = argparse.ArgumentParser(prog="make bench-limits ARGS=", description=__doc__)
    parser.add_argument("--only", choices=checks)
    only = parser.parse_args().only
    with (
        throwaway_cluster(SETTINGS | {"autovacuum": "off"}) as cluster,
        cluster.connect() as connection,
    ):
        connection.execute("CREATE EXTENSION pg_offload")
        passed = [check(connection) for name, check in checks.items() if only in (None, name)]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    run_command(main)
