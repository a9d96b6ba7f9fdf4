"""Queries, writers and maintenance at the same time."""

import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from threading import Event

import psycopg

from pg_test.ledger import SUMMARY, assert_all_from_store

TOTALS = "SELECT count(*), sum(amount) FROM ledger"


def transfer_until(done, session):
    """Moves amounts between rows, which keeps the totals. Returns the number of transfers."""
    choose = random.Random(1)
    session.run("SET synchronous_commit = off")
    transfers = 0
    while transfers == 0 or not done.is_set():
        payer, payee = choose.sample(range(1, 20001), 2)
        session.run("BEGIN")
        session.run(f"UPDATE ledger SET amount = amount - 7 WHERE id = {payer}")
        session.run(f"UPDATE ledger SET amount = amount + 7 WHERE id = {payee}")
        session.run(choose.choice(["COMMIT", "COMMIT", "ROLLBACK"]))
        transfers += 1
    return transfers


def maintain_until(done, session):
    while not done.wait(0.005):
        session.run("SELECT offload.refresh('ledger')")
        session.run("VACUUM ledger")
        session.run("SELECT offload.unload('ledger')")
        session.load("ledger")


def test_no_query_sees_half_a_transaction(database, ledger):
    ledger.run("CREATE INDEX ON ledger (id)")
    expected = ledger.assert_offloaded(TOTALS)
    done = Event()
    with ThreadPoolExecutor() as pool:
        writer = pool.submit(transfer_until, done, database.session())
        maintainer = pool.submit(maintain_until, done, database.session())
        try:
            for _ in range(300):
                outcome = ledger.outcome(TOTALS, "require")
                assert outcome.rows == expected, outcome.message
        finally:
            done.set()
        assert writer.result() > 0
        maintainer.result()
    ledger.assert_offloaded("SELECT id, amount FROM ledger")


def test_simultaneous_loads_of_one_table_leave_one_copy(database):
    session = database.session_with("ledger")
    with ThreadPoolExecutor() as pool:
        loads = [pool.submit(database.session().load, "ledger") for _ in range(3)]
    for load in loads:
        load.result()
    assert session.value("SELECT count(*) FROM offload.tables") == 1
    session.run("SELECT offload.refresh('ledger')")
    assert_all_from_store(session)


def test_simultaneous_queries_share_the_copy(database, ledger):
    expected = ledger.oracle(SUMMARY).rows

    def answers(session):
        return [session.outcome(SUMMARY, "require").rows for _ in range(20)]

    before = database.counters()
    with ThreadPoolExecutor() as pool:
        for answered in pool.map(answers, [database.session() for _ in range(4)]):
            assert answered == [expected] * 20
    assert database.counters().offloaded == before.offloaded + 80


def test_serializable_writers_keep_an_invariant_that_they_read_from_the_store(database):
    """Each takes one of two seats if it sees one free, and gives its own up again."""
    admin = database.session()
    admin.run(
        "CREATE TABLE seats AS SELECT id, false AS taken, repeat('x', 200) AS note FROM generate_series(1, 8000) id"
    )
    admin.run("CREATE INDEX ON seats (id)")
    admin.load("seats")
    count = "SELECT count(*) FROM seats WHERE taken"

    def compete(number):
        session, seen = database.session(), []
        session.run("SET offload.mode = require; SET default_transaction_isolation = serializable")
        for _ in range(250):
            with suppress(psycopg.errors.SerializationFailure):
                with session.connection.transaction():
                    taken = session.value(count)
                    session.run(
                        f"UPDATE seats SET taken = NOT taken AND {taken} < 2 WHERE id = {1000 * number}"
                    )
                seen.append(taken)
        return seen

    with ThreadPoolExecutor() as pool:
        assert max(map(max, pool.map(compete, range(1, 5)))) == 2
    database.session().run("BEGIN; UPDATE seats SET taken = false WHERE id = 1")
    admin.run("BEGIN ISOLATION LEVEL SERIALIZABLE")
    assert admin.blocks(count).store > 200
