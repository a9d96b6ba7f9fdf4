"""A process that runs out of stack or address space, or that is told to exit, takes no other with it."""

import resource
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import psycopg
import pytest

from pg_test.database import temporary_database, wait_until
from pg_test.servers import running_cluster

THREADS = {"offload.threads": "4", "offload.max_threads": "4"}
DEEP = {
    "except": lambda n: f"SELECT count(*) FROM (SELECT x FROM a{' EXCEPT SELECT 7' * n}) s",
    "intersect": lambda n: f"SELECT x FROM a{' INTERSECT ALL SELECT 7' * n}",
    "subqueries": lambda n: f"{'SELECT max(x) x FROM (' * n}TABLE a{') s' * n}",
    "expression": lambda n: f"SELECT max({'abs(' * n}x{')' * n}) FROM a",
    "windows": lambda n: (
        f"SELECT {', '.join(f'rank() OVER (ORDER BY x + {i})' for i in range(n))} FROM a WHERE x < 3"
    ),
    "conditions": lambda n: (
        f"SELECT count(*) FROM a WHERE {' AND '.join(f'x NOT IN (SELECT {i})' for i in range(n))}"
    ),
}
NESTED = """
    CREATE FUNCTION nested(depth int, query text) RETURNS void LANGUAGE plpgsql AS $$
    BEGIN IF depth = 0 THEN EXECUTE query; ELSE PERFORM nested(depth - 1, query); END IF; END $$
"""


@contextmanager
def limited_server(installation, name, limits, **settings):
    with (
        running_cluster(installation, name, limits=limits, **settings) as cluster,
        temporary_database(cluster) as database,
    ):
        yield database
        assert "terminated by signal" not in cluster.log.read_text(errors="replace")


@pytest.fixture(scope="module")
def small_stack(installation):
    with limited_server(installation, "stack", {resource.RLIMIT_STACK: 2560 << 10}) as database:
        session = database.session()
        session.run(f"CREATE TABLE a AS SELECT g x FROM generate_series(1, 3000) g; {NESTED}")
        session.run("ANALYZE a")
        yield database


@pytest.mark.parametrize("shape", DEEP)
@pytest.mark.parametrize("mode", ["auto", "force"])
def test_a_deep_query(small_stack, shape, mode):
    session = small_stack.shared_session()
    for size in (90, 330):
        session.assert_same(DEEP[shape](size), mode)
        for depth in (300, 600):
            call = f"SELECT nested({depth}, $q${DEEP[shape](size)}$q$)"
            assert session.outcome(call, mode).sqlstate in (None, "54001")


@pytest.mark.parametrize("kilobytes", [800_000, 1_300_000])
def test_a_limit_on_address_space(installation, kilobytes):
    limits = {resource.RLIMIT_AS: kilobytes << 10}
    with limited_server(
        installation, "space", limits, **{"offload.max_work_mem": "6GB"}
    ) as database:
        session = database.session()
        session.run("CREATE TABLE a AS SELECT md5(g::text) s FROM generate_series(1, 500000) g")
        session.run("ANALYZE a; SET offload.work_mem = '6GB'")
        sql = "SELECT count(*), max(r) < 'g' FROM (SELECT repeat(s, 50) r FROM a ORDER BY 1 OFFSET 1) q"
        outcome, rise = session.counted(sql, "force")
        assert rise.offloaded == 1
        assert outcome.rows == [("499999", "t")] or outcome.sqlstate == "53200"


def test_an_exit_stops_the_threads_before_it_frees_their_memory(installation):
    with limited_server(installation, "exits", {}, **THREADS) as database:
        observer = database.session()
        observer.run(
            "CREATE TABLE a AS SELECT g x, md5(g::text) s FROM generate_series(1, 150000) g"
        )
        observer.run("ANALYZE a; SELECT offload.load('a')")
        for _ in range(6):
            session = database.session()
            session.run("SET offload.mode = force; SELECT count(*) FROM a")
            # Its exit callback comes after the engine's, and so runs before it.
            session.run("CREATE TEMP TABLE scratch (x int)")
            session.run("""
                BEGIN;
                DECLARE k CURSOR FOR SELECT a.x FROM a JOIN a b ON right(a.s, 2) = right(b.s, 2)
                WHERE replace(a.s, '1', b.s) LIKE '%fff%';
                FETCH 1 FROM k
            """)
            pid = session.connection.info.backend_pid
            moving = f"""
                SELECT query LIKE 'MOVE%' AND clock_timestamp() > query_start + interval '50 ms'
                FROM pg_stat_activity WHERE pid = {pid}
            """
            with ThreadPoolExecutor() as pool:
                running = pool.submit(session.run, "MOVE ALL IN k")
                wait_until(lambda moving=moving: observer.value(moving), "the cursor moves")
                assert observer.value(f"SELECT pg_terminate_backend({pid}, 30000)")
            assert isinstance(running.exception(), psycopg.errors.AdminShutdown)
        assert observer.rows("SELECT memory_bytes, threads FROM offload.stats") == [(0, 0)]
        assert "panicked" not in database.cluster.log.read_text()
