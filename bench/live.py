"""Measures what live tables cost: to writers, to queries under writes, and after a restart."""

import argparse
import statistics
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

from bench import arguments, pgbench
from bench.answers import text_answer
from bench.database import Database, available_threads, index_and_analyze, tuned_settings
from bench.engines.offload import Offload
from bench.workload import Query
from bench.workloads.tpch import Tpch
from scripts.cluster import PRELOAD, Cluster, Connection
from scripts.failure import Failure, run_command
from scripts.installation import Installation
from scripts.state import scratch_directory

SCRIPTS = {"lookups": ["-S", "-S -M prepared"], "writers": ["-N"]}
PGBENCH_SCALE = 10
WRITES_PER_SECOND = 500
# The generator uses the first 8 of every 32 order keys, and each order has a line 1.
A_LINE = "l_orderkey = :n / 8 * 32 + :n % 8 AND l_linenumber = 1"
WRITES = {
    "updates": f"UPDATE lineitem SET l_quantity = l_quantity % 50 + 1 WHERE {A_LINE}",
    "appends": "INSERT INTO lineitem SELECT copy.* FROM lineitem line, jsonb_populate_record("
    "line, jsonb_build_object('l_orderkey', nextval('appended'))) copy"
    f" WHERE {A_LINE.replace('l_', 'line.l_')}",
}
PARTS = (*SCRIPTS, *WRITES, "restart")


@contextmanager
def _twin_servers(directory: Path) -> Iterator[tuple[Cluster, Cluster]]:
    """Two servers with pgbench's tables. The second has the extension, and the accounts loaded."""
    installation = Installation(directory / "postgres")
    installation.copy_postgres()
    installation.install_extension()
    plain, loaded = (Cluster(installation, directory / name) for name in ("plain", "loaded"))
    settings = {"shared_buffers": "1GB", "max_wal_size": "8GB"}
    try:
        for cluster, extra in ((plain, {}), (loaded, PRELOAD)):
            cluster.create()
            cluster.start(settings | extra)
            pgbench.finish(pgbench.start(cluster, "-i", "-q", f"-s{PGBENCH_SCALE}"))
        with loaded.connect() as connection:
            connection.execute("CREATE EXTENSION pg_offload")
            connection.execute("SELECT offload.load('pgbench_accounts')")
        yield plain, loaded
    finally:
        plain.destroy()
        loaded.destroy()


def throughput(plain: Cluster, loaded: Cluster, script: str, seconds: int, rounds: int) -> None:
    """The servers take turns, so that the worker takes its time from its own."""
    options = [*script.split(), "-n", "-c4", "-j2", f"-T{seconds}"]
    pairs = []
    for turn in range(rounds):
        rates = {}
        for cluster in (plain, loaded)[:: 1 if turn % 2 else -1]:
            rates[cluster] = pgbench.finish(pgbench.start(cluster, *options))
            if script in SCRIPTS["writers"]:
                _settle(loaded)
        pairs.append((rates[plain], rates[loaded]))
    without, with_it = (statistics.mean(rates) for rates in zip(*pairs, strict=True))
    low, middle, high = statistics.quantiles(ours / theirs for theirs, ours in pairs)
    print(
        f"pgbench {script}, {rounds} rounds of {seconds} s: {without:,.0f} tps without the"
        f" extension, {with_it:,.0f} with it. The median ratio is {middle:.1%}, and the quartiles"
        f" {low:.1%} and {high:.1%}.",
        flush=True,
    )


def _settle(cluster: Cluster) -> None:
    """Keeps the worker's leftover work out of the other server's turn."""
    with cluster.connect() as connection:
        connection.execute("SELECT offload.refresh('pgbench_accounts')")


def _megabytes(cluster: Cluster) -> float:
    def sizes() -> Iterator[int]:
        for path in (cluster.data / "pg_offload").rglob("*.chunk"):
            try:
                yield path.stat().st_size
            except FileNotFoundError:
                continue

    return sum(sizes()) / 1e6


def _times(engine: Offload, queries: list[Query], seconds: float) -> list[list[float]]:
    """Runs the queries in turn, with a pause between them, as a dashboard would."""
    times: list[list[float]] = [[] for _ in queries]
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        for query, own in zip(queries, times, strict=True):
            execution = engine.execute(query.sql)
            if execution.problem:
                raise Failure(f"{query.name} {execution.problem}")
            own.append(execution.seconds)
            time.sleep(0.043)
    return times


def _check_answers(connection: Connection, queries: list[Query]) -> None:
    with connection.transaction():
        connection.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
        for query in queries:
            ours, theirs = (
                text_answer(connection.execute(f"/*+ {hint} */ {query.sql}"))
                for hint in ("OFFLOAD(REQUIRE)", "NO_OFFLOAD")
            )
            if ours != theirs:
                raise Failure(f"{query.name} differs from PostgreSQL's answer")


def _prepare_writes(database: Database) -> None:
    with database.cluster.connect() as connection:
        connection.execute("CREATE SEQUENCE appended")
        connection.execute("SELECT setval('appended', max(l_orderkey)) FROM lineitem")
        connection.execute("CREATE TABLE twin AS TABLE lineitem")
        [lineitem] = (table for table in database.workload.tables() if table.name == "lineitem")
        index_and_analyze(connection, replace(lineitem, name="twin"))
        connection.execute("SELECT offload.load('twin'); CHECKPOINT")


def under_writes(database: Database, engine: Offload, kind: str, orders: int, minutes: int) -> None:
    cluster = database.cluster
    queries = [query for query in database.workload.queries() if query.number in (1, 6)]
    # The twin is never written. Beside the writers, it shows what sharing the machine costs.
    # Between their minutes it gives the quiet time, which drifts too much to measure once.
    twins = [replace(query, sql=query.sql.replace("lineitem", "twin")) for query in queries]

    def line(label: str, times: list[list[float]]) -> None:
        medians, count = [statistics.median(own) for own in times], len(queries)
        cells = [
            f"{query.name} {busy * 1000:5.1f} ms, {busy / quiet:.2f}x quiet,"
            f" {busy / twin:.2f}x twin"
            for at, query in enumerate(queries)
            for busy, twin, quiet in [medians[at::count]]
        ]
        print(f"  {label:<10}{'   '.join(cells)}   store {_megabytes(cluster):.0f} MB", flush=True)

    print(f"{WRITES_PER_SECOND} single-row {kind} a second on lineitem; median times")
    print(f"  Before them the store has {_megabytes(cluster):.0f} MB, the twin's copy included.")
    script = cluster.directory / "write.sql"
    script.write_text(f"\\set n random(1, {orders})\n{WRITES[kind]};\n")
    options = ["-n", "-c4", f"-R{WRITES_PER_SECOND}", "-T60", f"-f{script}"]
    everything, rates = [list[float]() for _ in 3 * queries], []
    for minute in range(1, minutes + 1):
        writer = pgbench.start(cluster, *options)
        try:
            times = _times(engine, queries + twins, 60)
            rates.append(pgbench.finish(writer))
        finally:
            writer.kill()
        time.sleep(1)
        times += _times(engine, twins, 4)
        line(f"minute {minute}", times)
        everything = [a + b for a, b in zip(everything, times, strict=True)]
    line("all", everything)
    with cluster.connect() as connection:
        _check_answers(connection, queries)
    print(
        f"  The {kind} ran at {min(rates):.0f} a second, and the answers agree with PostgreSQL's."
    )


def restart(cluster: Cluster, load_seconds: float) -> None:
    """Times until every table is ready, from the moment that the server takes connections."""
    ready = "SELECT bool_and(state = 'ready') FROM offload.tables"
    print(f"Restart, against {load_seconds:.2f} s for the load")
    for name, stop in (("clean stop", cluster.stop), ("kill -9", cluster.kill)):
        stop()
        cluster.restart()
        start = time.perf_counter()
        with cluster.connect() as connection:
            while connection.execute(ready).fetchall() != [(True,)]:
                time.sleep(0.005)
        seconds = time.perf_counter() - start
        print(f"  after a {name}, ready in {seconds * 1000:.0f} ms: {seconds / load_seconds:.1%}")


def main() -> int:
    parser = argparse.ArgumentParser(prog="make bench-live ARGS=", description=__doc__)
    add = parser.add_argument
    add("--only", choices=PARTS, action="append", help="run this part (default all)")
    add("--scale", type=arguments.scale_factor, default=1, help="of TPC-H (default 1)")
    add("--minutes", type=arguments.positive_integer, default=10, help="of each write (default 10)")
    add("--seconds", type=arguments.positive_integer, default=1, help="of a round (default 1)")
    add("--rounds", type=arguments.positive_integer, default=61, help="of pgbench (default 61)")
    options = parser.parse_args()
    parts = options.only or PARTS
    with scratch_directory() as directory:
        if scripts := [script for part in parts for script in SCRIPTS.get(part, [])]:
            with _twin_servers(directory) as (plain, loaded):
                for script in scripts:
                    throughput(plain, loaded, script, options.seconds, options.rounds)
        if set(parts) <= set(SCRIPTS):
            return 0
        database = Database(Tpch(options.scale), directory, "cluster")
        try:
            database.start(tuned_settings(available_threads()), with_extension=True)
            with closing(Offload(database.cluster)) as engine:
                store = engine.load(database.workload.tables(), reuse=False)
                if kinds := [kind for kind in WRITES if kind in parts]:
                    _prepare_writes(database)
                for kind in kinds:
                    under_writes(
                        database, engine, kind, int(1_500_000 * options.scale), options.minutes
                    )
            if "restart" in parts:
                restart(database.cluster, sum(table.load_seconds or 0 for table in store))
        finally:
            database.cluster.destroy()
    return 0


if __name__ == "__main__":
    run_command(main)
