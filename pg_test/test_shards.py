"""The example of examples/shards.py."""

import psycopg
import pytest

from examples.shards import REPORT, offloaded, sharded
from pg_test.servers import needs_contrib


@needs_contrib
def test_shards_offload_their_parts_and_one_that_is_down_is_an_error(installation):
    with sharded(installation, 200_000) as [coordinator, *shards], coordinator.connect() as client:

        def report():
            before = [offloaded(shard) for shard in shards]
            rows = client.execute(REPORT).fetchall()
            return rows, [
                offloaded(shard) - count for shard, count in zip(shards, before, strict=True)
            ]

        def on_shards(sql):
            for shard in shards:
                with shard.connect() as admin:
                    admin.execute(sql)
            client.execute("SELECT postgres_fdw_disconnect_all()")

        plan = str(client.execute(f"EXPLAIN (VERBOSE) {REPORT}").fetchall())
        assert plan.count("Relations: Aggregate on ((") == 2
        on_shards("INSERT INTO orders SELECT min(id) + 3, 99999, '2024-12-24' FROM customers")
        on_shards("ALTER ROLE coordinator SET offload.mode = off")
        expected, counts = report()
        assert counts == [0, 0]
        on_shards("ALTER ROLE coordinator RESET offload.mode")
        assert report() == (expected, [1, 1])

        shards[1].kill()
        with pytest.raises(psycopg.OperationalError, match="shard1"):
            client.execute(REPORT)
        assert client.execute("SELECT count(*) FROM orders WHERE customer < 10000").fetchall() == [
            (100_001,)
        ]
        shards[1].restart()
        assert report() == (expected, [1, 1])
