"""A coordinator and two shards on loopback, joined by postgres_fdw. Each offloads its part."""

import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from scripts.cluster import PRELOAD, Cluster, on_loopback
from scripts.failure import run_command
from scripts.installation import Installation
from scripts.state import scratch_directory

SHARDS, CUSTOMERS, PRODUCTS, ORDERS = 2, 20_000, 500, 2_000_000
CUSTOMER_COLUMNS = "(id int, region int)"
ORDER_COLUMNS = "(customer int, product int, amount numeric(10,2), day date)"

# Both tables are split on the customer, so a shard has all that it needs for its part of a join.
SHARD = f"""
CREATE EXTENSION pg_offload;
CREATE ROLE coordinator LOGIN PASSWORD '{{password}}';
CREATE TABLE customers {CUSTOMER_COLUMNS};
CREATE TABLE orders {ORDER_COLUMNS};
GRANT SELECT ON customers, orders TO coordinator;
INSERT INTO customers SELECT id, id % 5 FROM generate_series({{first}}, {{end}} - 1) id;
INSERT INTO orders
SELECT {{first}} + n % ({{end}} - {{first}}), n / 3 % {PRODUCTS}, n % 9973 / 100.0,
    '2024-01-01'::date + n / 7 % 365
FROM generate_series(1, {{orders}}) n;
ANALYZE
"""
COORDINATOR = f"""
CREATE EXTENSION postgres_fdw;
CREATE EXTENSION pg_offload;
CREATE TABLE customers {CUSTOMER_COLUMNS} PARTITION BY RANGE (id);
CREATE TABLE orders {ORDER_COLUMNS} PARTITION BY RANGE (customer);
CREATE TABLE products AS
SELECT id, 'kind ' || id % 12 AS kind FROM generate_series(0, {PRODUCTS} - 1) id;
ANALYZE products
"""
ATTACHMENT = """
CREATE SERVER shard{number} FOREIGN DATA WRAPPER postgres_fdw
    OPTIONS (host '127.0.0.1', port '{port}', dbname 'postgres');
CREATE USER MAPPING FOR CURRENT_USER SERVER shard{number}
    OPTIONS (user 'coordinator', password '{password}');
CREATE FOREIGN TABLE customers{number} PARTITION OF customers FOR VALUES FROM ({first}) TO ({end})
    SERVER shard{number} OPTIONS (table_name 'customers');
CREATE FOREIGN TABLE orders{number} PARTITION OF orders FOR VALUES FROM ({first}) TO ({end})
    SERVER shard{number} OPTIONS (table_name 'orders')
"""
# Each region has customers on both shards, so neither can finish a group.
REPORT = """
SELECT region, count(*), sum(amount), round(avg(amount), 2)
FROM customers c JOIN orders o ON o.customer = c.id
WHERE day >= '2024-07-01' GROUP BY region ORDER BY 3 DESC, 1 LIMIT 3
"""
ACCESS = b"local all all trust\nhost postgres coordinator 127.0.0.1/32 scram-sha-256\n"


@contextmanager
def sharded(installation: Installation, orders: int) -> Iterator[list[Cluster]]:
    """The coordinator, and then the shards."""
    names = ["coordinator", *(f"shard{number}" for number in range(SHARDS))]
    clusters = [Cluster(installation, installation.prefix.parent / name) for name in names]
    settings = {**PRELOAD, "fsync": "off"}
    with ExitStack() as stack:
        for cluster in clusters:
            stack.callback(cluster.destroy)
            cluster.create()
        clusters[0].start(settings)
        coordinator = stack.enter_context(clusters[0].connect())
        coordinator.execute(COORDINATOR)
        for number, shard in enumerate(clusters[1:]):
            shard.write("pg_hba.conf", ACCESS)
            shard.start(settings | on_loopback())
            first, end = (CUSTOMERS * it // SHARDS for it in (number, number + 1))
            values = {"password": secrets.token_hex(), "first": first, "end": end}
            with shard.connect() as connection:
                connection.execute(SHARD.format(orders=orders // SHARDS, **values))
                connection.execute("SELECT offload.load('customers'), offload.load('orders')")
            coordinator.execute(ATTACHMENT.format(number=number, port=shard.port(), **values))
        yield clusters


@contextmanager
def throwaway_shards(orders: int) -> Iterator[list[Cluster]]:
    with scratch_directory() as directory:
        installation = Installation(directory / "postgres")
        installation.copy_postgres()
        installation.install_extension()
        with sharded(installation, orders) as clusters:
            yield clusters


def offloaded(shard: Cluster) -> int:
    with shard.connect() as connection:
        [(count,)] = connection.execute("SELECT offloaded FROM offload.stats").fetchall()
    return int(count)


def main() -> int:
    with throwaway_shards(ORDERS) as [coordinator, *shards], coordinator.connect() as connection:
        print(REPORT)
        for sql in (REPORT, f"EXPLAIN (ANALYZE, COSTS OFF) {REPORT}"):
            print(*(" | ".join(map(str, row)) for row in connection.execute(sql)), "", sep="\n")
        for number, shard in enumerate(shards):
            print(f"Fragments that shard {number} offloaded: {offloaded(shard)}")
    return 0


if __name__ == "__main__":
    run_command(main)
