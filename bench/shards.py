"""Times reports over two shards that do not group by the shard key, beside PostgreSQL's plan."""

import argparse
import statistics
from functools import partial
from typing import Any

from bench.turns import medians, seconds_of
from examples.shards import REPORT, SHARDS, throwaway_shards
from scripts.cluster import Connection
from scripts.failure import Failure, run_command

REPORTS = {
    "totals": "SELECT count(*), sum(amount), avg(amount), stddev(amount), max(day) FROM orders",
    "by day": "SELECT day, count(*), sum(amount), avg(amount) FILTER (WHERE product < 50)"
    " FROM orders GROUP BY day HAVING count(*) > 10 ORDER BY day",
    "joined alike": REPORT,
    "local table": "SELECT kind, date_trunc('quarter', day::timestamp), sum(amount) FROM orders"
    " JOIN products p ON p.id = product GROUP BY ROLLUP (1, 2) ORDER BY 1, 2",
    "distinct": "SELECT product / 100, count(DISTINCT customer), count(DISTINCT day) FROM orders"
    " GROUP BY 1 ORDER BY 1",
    "top groups": "SELECT product, sum(amount) FROM orders GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 10",
    "window": "SELECT day, sum(sum(amount)) OVER (ORDER BY day) FROM orders GROUP BY 1 ORDER BY 1",
}
GROUPS = "SELECT max(total) FROM (SELECT sum(amount) AS total FROM orders GROUP BY {}) totals"
KEYS = ["product", "product / 20, day", "product, day"]
# All that helps PostgreSQL's own plan.
OPTIONS = "async_capable 'true', fetch_size '10000', use_remote_estimate 'true'"
PLAIN = """
SET offload.mode = off; SET work_mem = '256MB';
SET enable_partitionwise_join = on; SET enable_partitionwise_aggregate = on
"""


def _node(connection: Connection, sql: str) -> dict[str, Any]:
    [([plan],)] = connection.execute(f"EXPLAIN (ANALYZE, FORMAT JSON) {sql}")
    node: dict[str, Any] = plan["Plan"]
    if "Shards" not in node:
        raise Failure(f"the shards were not given their parts of: {sql}")
    return node


def _traffic(connection: Connection, sql: str) -> str:
    reads = _node(connection, sql)["Shards"]
    return "".join(f"{sum(read[key] for read in reads):>10}" for key in ("Rows", "Bytes"))


def _compare(ours: Connection, plain: Connection) -> None:
    print(f"{'':<14}{'PostgreSQL':>12}{'pg_offload':>12}{'':>8}{'Rows':>10}{'Bytes':>10}")
    gains = []
    for name, sql in REPORTS.items():
        if ours.execute(sql).fetchall() != plain.execute(sql).fetchall():
            raise Failure(f"the answers differ: {sql}")
        slow, fast = medians(partial(seconds_of, plain, sql), partial(seconds_of, ours, sql))
        gains.append(slow / fast)
        times = f"{slow * 1000:9.0f} ms{fast * 1000:9.1f} ms{gains[-1]:7.0f}x"
        print(f"{name:<14}{times}{_traffic(ours, sql)}", flush=True)
    print(f"Geometric mean: {statistics.geometric_mean(gains):.0f}x")


def _grow_groups(ours: Connection, shards: list[Connection]) -> None:
    """What a statement takes beyond the shards' own work is spent on sending and merging."""
    print(f"\n{'Grouped by':<20}{'Rows':>10}{'Bytes':>10}{'In all':>12}{'Shards alone':>14}")
    for key in KEYS:
        sql = GROUPS.format(key)
        whole, *own = medians(*(partial(seconds_of, it, sql) for it in (ours, *shards)))
        times = f"{whole * 1000:9.1f} ms{sum(own) * 1000:11.1f} ms"
        print(f"{key:<20}{_traffic(ours, sql)}{times}", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(prog="make bench-shards ARGS=", description=__doc__)
    parser.add_argument("--orders", type=int, default=2_000_000, help="on both shards together")
    with throwaway_shards(parser.parse_args().orders) as [coordinator, *shards]:
        ours, plain = coordinator.connect(), coordinator.connect()
        for number in range(SHARDS):
            plain.execute(f"ALTER SERVER shard{number} OPTIONS ({OPTIONS})")
        plain.execute(f"ANALYZE; {PLAIN}")
        _compare(ours, plain)
        _grow_groups(ours, [shard.connect() for shard in shards])
    return 0


if __name__ == "__main__":
    run_command(main)
