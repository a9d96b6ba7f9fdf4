"""Times a large result on its way into a pyarrow table, by offload.arrow and by other means."""

import argparse
import secrets
import subprocess
import time
from collections.abc import Callable
from functools import partial

import adbc_driver_postgresql.dbapi
import connectorx
import psycopg
import pyarrow

from bench.database import available_threads, tuned_settings
from bench.turns import medians
from examples.arrow import read_table
from scripts.cluster import on_loopback, throwaway_cluster
from scripts.failure import Failure, run_command

SETUP = """
CREATE EXTENSION pg_offload;
CREATE TABLE sales AS
SELECT n::bigint AS id, h % 100000 AS customer, (h % 50)::smallint AS units,
    (h % 1000000 / 100.0)::numeric(12, 2) AS amount, h / 1024.0::float8 AS score,
    h % 3 = 0 AS is_paid, date '2020-01-01' + h % 2000 AS day,
    timestamp '2020-01-01' + n * interval '17 s' AS placed,
    (ARRAY['open', 'shipped', 'returned', NULL])[1 + h % 4] AS state,
    'order ' || to_hex(h) AS reference
FROM generate_series(1, {rows}) n, LATERAL (SELECT hashint4(n) & 2147483647 AS h) hashed;
CREATE ROLE analyst LOGIN PASSWORD '{password}';
GRANT SELECT ON sales TO analyst
"""
QUERY = "SELECT * FROM sales"
ACCESS = b"local all all trust\nhost postgres analyst 127.0.0.1/32 scram-sha-256\n"


def _by_offload(address: str) -> pyarrow.Table:
    with psycopg.connect(address) as connection:
        return read_table(connection, QUERY)


def _by_adbc(address: str) -> pyarrow.Table:
    with adbc_driver_postgresql.dbapi.connect(address) as connection, connection.cursor() as cursor:
        cursor.execute(QUERY)
        return cursor.fetch_arrow_table()


def _by_connectorx(address: str, parts: int) -> pyarrow.Table:
    split = {"partition_on": "id", "partition_num": parts} if parts > 1 else {}
    return connectorx.read_sql(address, QUERY, return_type="arrow", **split)


def _seconds(read: Callable[[], object]) -> float:
    start = time.perf_counter()
    table = read()
    seconds = time.perf_counter() - start
    del table
    return seconds


def main() -> int:
    parser = argparse.ArgumentParser(prog="make bench-arrow ARGS=", description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000)
    rows, password, threads = parser.parse_args().rows, secrets.token_hex(), available_threads()
    with throwaway_cluster({**tuned_settings(threads), **on_loopback()}) as cluster:
        cluster.write("pg_hba.conf", ACCESS)
        with cluster.connect() as admin:
            admin.execute(SETUP.format(rows=rows, password=password))
            for sql in ("VACUUM ANALYZE", "SELECT offload.load('sales'), pg_reload_conf()"):
                admin.execute(sql)
        address = f"postgresql://analyst:{password}@127.0.0.1:{cluster.port()}/postgres"
        readers = {
            "offload.arrow": partial(_by_offload, address),
            "ADBC": partial(_by_adbc, address),
            "ConnectorX": partial(_by_connectorx, address, 1),
            f"ConnectorX in {threads} parts": partial(_by_connectorx, address, threads),
        }
        ours = _by_offload(address).sort_by("id")
        for name, read in readers.items():
            if not read().sort_by("id").cast(ours.schema).equals(ours):
                raise Failure(f"{name} gives other values")
        del ours
        copy = f"COPY ({QUERY}) TO STDOUT (FORMAT binary)"
        psql = [str(cluster.installation.program("psql")), "-X", "-c", copy, address]
        runs: dict[str, Callable[[], object]] = dict(readers)
        runs["Binary COPY, not decoded"] = partial(
            subprocess.run, psql, stdout=subprocess.DEVNULL, check=True
        )
        times = medians(*(partial(_seconds, run) for run in runs.values()))
    for name, seconds in zip(runs, times, strict=True):
        print(f"{name:<28}{seconds:7.2f} s{seconds / times[0]:7.1f}x")
    return 0


if __name__ == "__main__":
    run_command(main)
