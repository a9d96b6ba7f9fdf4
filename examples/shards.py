"""A coordinator and two shards on loopback, joined by postgres_fdw. Each offloads its part."""

import secrets
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from scripts.cluster import PRELOAD, Cluster
from scripts.failure import run_command
from scripts.installation import Installation
from scripts.state import scratch_directory

SHARDS, CUSTOMERS, ORDERS = 2, 20_000, 2_000_000
CUSTOMER_COLUMNS = "(id int, region int)"
ORDER_COLUMNS = "(customer int, amount numeric(10,2), day date)"

# Both tables are split on the customer, so a shard has all that it needs for its part of a join.
SHARD = f"""
CREATE EXTENSION pg_offload;
CREATE ROLE coordinator LOGIN PASSWORD '{{password}}';
CREATE TABLE customers {CUSTOMER_COLUMNS};
CREATE TABLE orders {ORDER_COLUMNS};
GRANT SELECT ON customers, orders TO coordinator;
INSERT INTO customers SELECT id, id % 5 FROM generate_series({{first}}, {{end}} - 1) id;
INSERT INTO orders
SELECT {{first}} + n % ({{end}} - {{first}}), n % 9973 / 100.0, '2024-01-01'::date + n % 365
FROM generate_series(1, {{orders}}) n;
ANALYZE
"""
COORDINATOR = f"""
CREATE EXTENSION postgres_fdw;
CREATE TABLE customers {CUSTOMER_COLUMNS} PARTITION BY RANGE (id);
CREATE TABLE orders {ORDER_COLUMNS} PARTITION BY RANGE (customer);
ALTER DATABASE postgres SET enable_partitionwise_join = on;
ALTER DATABASE postgres SET enable_partitionwise_aggregate = on
"""
ATTACHMENT = """
CREATE SERVER shard{number} FOREIGN DATA WRAPPER postgres_fdw OPTIONS (
    host '127.0.0.1', port '{port}', dbname 'postgres', async_capable 'true', fetch_size '10000',
    use_remote_estimate 'true');
CREATE USER MAPPING FOR CURRENT_USER SERVER shard{number}
    OPTIONS (user 'coordinator', password '{password}');
CREATE FOREIGN TABLE customers{number} PARTITION OF customers FOR VALUES FROM ({first}) TO ({end})
    SERVER shard{number} OPTIONS (table_name 'customers');
CREATE FOREIGN TABLE orders{number} PARTITION OF orders FOR VALUES FROM ({first}) TO ({end})
    SERVER shard{number} OPTIONS (table_name 'orders')
"""
# postgres_fdw pushes an aggregate down only if it groups by the partition key.
REPORT = """
SELECT c.id, count(*), sum(amount) FROM customers c JOIN orders o ON o.customer = c.id
WHERE region = 3 AND day >= '2024-07-01' GROUP BY c.id ORDER BY 3 DESC, 1 LIMIT 3
"""
ACCESS = b"local all all trust\nhost postgres coordinator 127.0.0.1/32 scram-sha-256\n"


def _free_port() -> str:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return str(listener.getsockname()[1])


@contextmanager
def sharded(installation: Installation, orders: int) -> Iterator[list[Cluster]]:
    """The coordinator, and then the shards."""
    names = ["coordinator", *(f"shard{number}" for number in range(SHARDS))]
    clusters = [Cluster(installation, installation.prefix.parent / name) for name in names]
    with ExitStack() as stack:
        for cluster in clusters:
            stack.callback(cluster.destroy)
            cluster.create()
        clusters[0].start({"fsync": "off"})
        coordinator = stack.enter_context(clusters[0].connect())
        coordinator.execute(COORDINATOR)
        for number, shard in enumerate(clusters[1:]):
            shard.write("pg_hba.conf", ACCESS)
            shard.start(
                {**PRELOAD, "fsync": "off", "listen_addresses": "127.0.0.1", "port": _free_port()}
            )
            first, end = (CUSTOMERS * it // SHARDS for it in (number, number + 1))
            values = {"password": secrets.token_hex(), "first": first, "end": end}
            with shard.connect() as connection:
                connection.execute(SHARD.format(orders=orders // SHARDS, **values))
                connection.execute("SELECT offload.load('customers'), offload.load('orders')")
            coordinator.execute(ATTACHMENT.format(number=number, port=shard.port(), **values))
        yield clusters


def offloaded(shard: Cluster) -> int:
    with shard.connect() as connection:
        [(count,)] = connection.execute("SELECT offloaded FROM offload.stats").fetchall()
    return int(count)


def main() -> int:
    with scratch_directory() as directory:
        installation = Installation(directory / "postgres")
        installation.copy_postgres()
        installation.install_extension()
        with (
            sharded(installation, ORDERS) as [coordinator, *shards],
            coordinator.connect() as connection,
        ):
            print(REPORT)
            for sql in (f"EXPLAIN (VERBOSE, COSTS OFF) {REPORT}", REPORT):
                print(*(" | ".join(map(str, row)) for row in connection.execute(sql)), "", sep="\n")
            for number, shard in enumerate(shards):
                print(f"Fragments that shard {number} offloaded: {offloaded(shard)}")
    return 0


if __name__ == "__main__":
    run_command(main)
