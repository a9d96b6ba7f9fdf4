"""A coordinator whose shards are other databases of the same cluster."""

from contextlib import ExitStack, contextmanager

from pg_test.database import temporary_database
from pg_test.session import difference, offload_nodes

KEYS = {"customers": "id", "orders": "customer", "visits": "id"}
SHARDS = 4
# By schema, the shard of each partition. None is the coordinator.
LAYOUTS = {"two": [0, 1], "mixed": [0, None, 1, 2, 0], "four": [0, 1, 2, 3]}
COLUMNS = """
    SELECT string_agg(attname || ' ' || format_type(atttypid, atttypmod), ', ' ORDER BY attnum)
    FROM pg_attribute WHERE attrelid = 'whole.{}'::regclass AND attnum > 0
"""


def attach(coordinator, name, shard):
    cluster = shard.cluster
    coordinator.run(
        f"CREATE SERVER {name} FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{cluster.socket}',"
        f" port '{cluster.port()}', dbname '{shard.name}', batch_size '1000');"
        f"CREATE USER MAPPING FOR PUBLIC SERVER {name}"
        " OPTIONS (user 'postgres', password_required 'false')"
    )


def _spread(coordinator, shards, schema, table):
    homes, columns = LAYOUTS[schema], coordinator.value(COLUMNS.format(table))
    method = "RANGE" if schema == "two" else "HASH"
    parent = f"{schema}.{table}"
    coordinator.run(f"CREATE TABLE {parent} ({columns}) PARTITION BY {method} ({KEYS[table]})")
    for number, home in enumerate(homes):
        bounds = f"FOR VALUES WITH (MODULUS {len(homes)}, REMAINDER {number})"
        if method == "RANGE":
            bounds = ["FOR VALUES FROM (MINVALUE) TO (30)", "DEFAULT"][number]
        partition = f"{parent}{number} PARTITION OF {parent} {bounds}"
        if home is None:
            coordinator.run(f"CREATE TABLE {partition}")
        else:
            shards[home].run(f"CREATE TABLE {parent}{number} ({columns})")
            coordinator.run(f"CREATE FOREIGN TABLE {partition} SERVER shard{home}")
    coordinator.run(f"INSERT INTO {parent} TABLE whole.{table}; ANALYZE {parent}")
    for number, home in enumerate(homes):
        if home in (0, 1):
            shards[home].load(f"{parent}{number}")


@contextmanager
def sharded_databases(cluster):
    """The coordinator, with data/shards.sql in each layout, and then the shards.

    The first shard offloads all it can. The last has no pg_offload, and its enum is in reverse.
    """
    with ExitStack() as stack:
        databases = [stack.enter_context(temporary_database(cluster)) for _ in range(SHARDS + 1)]
        coordinator = databases[0].session_with("shards")
        shards = [database.session() for database in databases[1:]]
        schemas = "".join(f"CREATE SCHEMA {schema};" for schema in LAYOUTS)
        coordinator.run(f"CREATE EXTENSION postgres_fdw; {schemas}")
        shards[0].run(f"ALTER DATABASE {databases[1].name} SET offload.mode = force")
        shards[-1].run("DROP EXTENSION pg_offload")
        for number, shard in enumerate(shards):
            moods = "'glad', 'fine', 'sad'" if shard is shards[-1] else "'sad', 'fine', 'glad'"
            shard.run(f"CREATE TYPE mood AS ENUM ({moods}); {schemas}")
            attach(coordinator, f"shard{number}", shard.database)
        for schema in LAYOUTS:
            for table in KEYS:
                _spread(coordinator, shards, schema, table)
        coordinator.load("products", "parcels")
        for database in databases:
            database.disconnect()
        yield databases


def problem_over(session, layout, sql, mode="require"):
    """How the engine's answer over the shards departs from PostgreSQL's over one table."""
    session.run("SET search_path = whole, public")
    expected = session.oracle(sql)
    session.run(f"SET search_path = {layout}, public")
    actual, rise = session.counted(sql, mode)
    problem = difference(sql, expected, actual)
    if not problem and (rise.offloaded == 0 or rise.fell_back > 0):
        problem = "the engine did not answer"
    return problem and f"{problem}\n{sql} -- {layout}"


def shard_reads(session, sql, mode="auto"):
    """What EXPLAIN ANALYZE says of each query that is sent to a shard."""
    nodes = offload_nodes(session.plan(sql, mode, "ANALYZE"))
    return [read for node in nodes for read in node.get("Shards", [])]
