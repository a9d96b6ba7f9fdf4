"""Real clients: psql, psycopg with prepared statements and binary results, and pgbouncer."""

import os
import subprocess
from contextlib import suppress

import psycopg
import pytest

from pg_test.database import wait_until
from pg_test.ledger import SUMMARY

TYPES = """SELECT amount, count(*), sum(id), avg(id), max(memo), min(id / 4.0::float8), bool_or(id > %s),
    date '2020-01-01' + amount, make_interval(days => amount) FROM ledger WHERE id > %s GROUP BY 1 ORDER BY 1"""


def test_psql(database, ledger):
    def output(mode):
        script = (
            f"SET offload.mode = {mode};\n{SUMMARY};\n\\set FETCH_COUNT 7\n"
            "SELECT memo, sum(amount) FROM ledger GROUP BY 1 ORDER BY 1;\n"
            "\\copy (SELECT amount, max(id) FROM ledger GROUP BY 1 ORDER BY 1) TO STDOUT CSV\n"
            f"{SUMMARY} \\gdesc\n"
        )
        return database.client("psql", "-X", "-v", "ON_ERROR_STOP=1", input=script)

    expected, before = output("off"), database.counters()
    assert output("require") == expected
    assert database.counters().offloaded == before.offloaded + 3


@pytest.mark.parametrize("binary", [False, True])
def test_psycopg_prepares_on_the_server(database, ledger, binary):
    """From the sixth execution on, the plan may be a generic one."""
    client, before = database.cluster.connect(database.name), database.counters()
    with client:
        client.execute("SET offload.mode = require")
        client.prepare_threshold = 0
        for bound in range(0, 10000, 1000):
            ledger.run(f"UPDATE ledger SET amount = 7 WHERE id = {bound + 5}")
            rows = client.execute(TYPES, [15000, bound], binary=binary).fetchall()
            assert rows == ledger.run(TYPES, [15000, bound]).fetchall()
        assert client.execute(
            "SELECT max(generic_plans + custom_plans) FROM pg_prepared_statements"
        ).fetchall() == [(10,)]
    assert database.counters().offloaded == before.offloaded + 10


@pytest.fixture
def pooled(database):
    """Makes connections through pgbouncer in transaction mode, which has two to the server."""
    cluster = database.cluster
    (cluster.directory / "pgbouncer.ini").write_text(f"""[databases]
pooled = host={cluster.socket} dbname={database.name} user=postgres
[pgbouncer]
unix_socket_dir = {cluster.socket}
listen_port = 6432
auth_type = any
pool_mode = transaction
default_pool_size = 2
server_round_robin = 1
{"user = nobody" if os.geteuid() == 0 else ""}
""")
    pooler, clients = subprocess.Popen(["pgbouncer", "-q", cluster.directory / "pgbouncer.ini"]), []

    def connect():
        with suppress(psycopg.OperationalError):
            address = f"host={cluster.socket} port=6432 dbname=pooled"
            clients.append(psycopg.connect(address, autocommit=True, prepare_threshold=None))
            return clients[-1]

    try:
        wait_until(connect, "pgbouncer listens")
        yield connect
    finally:
        for client in clients:
            client.close()
        pooler.terminate()
        pooler.wait()


def test_pgbouncer_in_transaction_mode(database, ledger, pooled):
    clients, hinted = [pooled() for _ in range(5)], f"/*+ OFFLOAD(REQUIRE) */ {SUMMARY}"
    before = database.counters()
    for turn, client in enumerate(clients * 2):
        committed, other = ledger.rows(SUMMARY), clients[turn % 5 - 1]
        with client.transaction():
            client.execute("SET LOCAL offload.mode = require")
            client.execute(f"DELETE FROM ledger WHERE id = {turn + 1}")
            own = client.execute(SUMMARY).fetchall()
            assert other.execute(hinted).fetchall() == committed
        assert own == ledger.rows(SUMMARY) == other.execute(hinted).fetchall() != committed
        assert other.execute("SHOW offload.mode").fetchall() == [("auto",)]
    assert database.counters().offloaded == before.offloaded + 30
