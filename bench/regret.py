"""Measures regret: the time under offload.mode = auto over the better of off and force.

It also holds each statement's first and third run under auto against a bound on PostgreSQL's time.
"""

import argparse
import statistics
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import psycopg

from bench import pgbench
from bench.database import Database, available_threads, tuned_settings
from bench.engines.offload import Offload
from bench.workload import Workload
from bench.workloads import bank, skewed
from bench.workloads.tpcds import Tpcds
from bench.workloads.tpch import Tpch
from scripts.cluster import Cluster, Connection, throwaway_cluster
from scripts.failure import Failure, run_command
from scripts.state import scratch_directory

MOST_REGRET = 1.1
MOST_SLOW_FIRST_RUNS = 0.005
TIMEOUT_SECONDS = 10
# A statement that takes longer is timed once under off.
LONG_SECONDS = 0.2
TURNS = 3
FAR_BEHIND = 2
SETTLING_SECONDS = 0.3
# What one unit of a cost in offload.why stands for: UNIT in src/extension/planner/cost.rs.
UNIT_SECONDS = 3e-6
QUERY_CANCELED = "57014"
LOAD_ALL = """
    SELECT count(offload.load(oid::regclass)) FROM pg_class
    WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'p') AND NOT relispartition
"""


@dataclass
class Run:
    seconds: float
    # The rows of each statement in any order, and then the SQLSTATE of an error.
    answers: list[Counter[str] | str]


@dataclass
class Result:
    name: str
    off: float
    force: float
    auto: list[float]
    regret: float
    is_same: bool
    # The seconds that PostgreSQL's plan and the engine should take, if the engine can run it whole.
    estimates: tuple[float, float] | None

    def is_slow(self, run: int) -> bool:
        return self.auto[run] > 1.5 * self.off + 0.005


def _run(connection: Connection, mode: str, statements: Sequence[str], patience: float) -> Run:
    """All statements in one transaction."""
    connection.execute(f"BEGIN; SET LOCAL offload.mode = {mode}")
    connection.execute(f"SET LOCAL statement_timeout = {round(patience * 1000)}")
    run = Run(0, [])
    for statement in statements:
        start = time.perf_counter()
        try:
            cursor = connection.execute(statement)
        except psycopg.Error as error:
            if error.sqlstate is None:
                raise
            run.answers.append(error.sqlstate)
            break
        finally:
            run.seconds += time.perf_counter() - start
        run.answers.append(Counter(map(repr, cursor)) if cursor.description else Counter())
    connection.execute("ROLLBACK; DEALLOCATE ALL")
    return run


def _estimates(connection: Connection, statements: Sequence[str]) -> tuple[float, float] | None:
    if len(statements) > 1:
        return None
    try:
        _, _, postgres, engine, _ = connection.execute(
            "SELECT * FROM offload.why(%s)", statements
        ).fetchall()[0]
    except psycopg.DataError:
        return None
    return (postgres * UNIT_SECONDS, engine * UNIT_SECONDS) if engine else None


def _measure(connection: Connection, name: str, statements: Sequence[str]) -> Result:
    """Auto goes before force, so that its first run is also the engine's."""

    def run(mode: str, patience: float = TIMEOUT_SECONDS) -> Run:
        return _run(connection, mode, statements, patience)

    off = [run("off")]
    off += [run("off") for _ in range(2) if off[0].seconds < LONG_SECONDS]
    auto = [run("auto") for _ in range(3)]
    is_cut_off = QUERY_CANCELED in off[0].answers
    answers = (auto if is_cut_off else off)[0].answers
    usual_off = statistics.median(it.seconds for it in off)

    # Once auto has learned, the modes take turns. One that is far behind drops out.
    best = dict.fromkeys(("force", "auto"), float("inf")) | {"off": usual_off}
    for turn in range(TURNS):
        for mode in list(best)[:: -1 if turn % 2 else 1]:
            is_untried = turn == 0 and mode != "off"
            if is_untried or mode == "auto" or best[mode] < FAR_BEHIND * auto[2].seconds:
                latest = run(mode, 2 * usual_off + 0.05 if mode == "force" else TIMEOUT_SECONDS)
                auto += [latest] * (mode == "auto")
                if latest.answers == answers:
                    best[mode] = min(best[mode], latest.seconds)
    return Result(
        name,
        off=usual_off,
        force=best["force"],
        auto=[it.seconds for it in auto],
        regret=best["auto"] / min(best["off"], best["force"]),
        is_same=all(it.answers == answers for it in auto),
        estimates=_estimates(connection, statements),
    )


def server_settings() -> dict[str, str]:
    return {"autovacuum": "off", "max_parallel_workers": str(available_threads())}


def prepared_database(cluster: Cluster, setup: str) -> Connection:
    with cluster.connect() as admin:
        admin.execute("DROP DATABASE IF EXISTS regret")
        admin.execute("CREATE DATABASE regret")
    with cluster.connect("regret") as connection:
        connection.execute("CREATE EXTENSION pg_offload")
        connection.execute(setup)
        connection.execute(LOAD_ALL)
        connection.execute("CHECKPOINT")
    # The worker that a load starts must not compete with the first run.
    time.sleep(SETTLING_SECONDS)
    return cluster.connect("regret")


def read_case(path: Path) -> tuple[str, list[str]]:
    """Its set-up and its statements."""
    setup, marker, queries = path.read_text(encoding="utf-8").partition("-- queries\n")
    if not marker:
        raise Failure(f"{path} has no line '-- queries' between its set-up and its queries")
    return setup, [it.strip() for it in f"{queries}\n".split(";\n") if it.strip()]


def _cases(options: argparse.Namespace) -> Iterator[Result]:
    paths = sorted(path for path in options.cases.glob("*.sql") if options.only in path.stem)
    if not paths:
        raise Failure(f"{options.cases} has no such .sql file")
    with throwaway_cluster(server_settings()) as cluster:
        for path in paths:
            setup, statements = read_case(path)
            with prepared_database(cluster, setup) as connection:
                yield _measure(connection, path.stem, statements)


def _generated(options: argparse.Namespace) -> Iterator[Result]:
    with (
        throwaway_cluster(server_settings()) as cluster,
        prepared_database(cluster, skewed.SETUP) as connection,
    ):
        for sql in skewed.statements(options.seed, options.count):
            yield _measure(connection, sql, [sql])


def _pgbench(options: argparse.Namespace) -> Iterator[Result]:
    with throwaway_cluster(server_settings()) as cluster:
        pgbench.finish(pgbench.start(cluster, "-i", "-q", f"-s{bank.SCALE}"))
        pgbench.finish(pgbench.start(cluster, "-n", "-t5000", f"--random-seed={options.seed}"))
        with cluster.connect() as connection:
            connection.execute("CREATE EXTENSION pg_offload")
            connection.execute("VACUUM ANALYZE")
            connection.execute(LOAD_ALL)
            connection.execute("CHECKPOINT")
            time.sleep(SETTLING_SECONDS)
            for name, statements in bank.transactions(options.seed, 10):
                yield _measure(connection, name, statements)


def _standard(workload: Workload) -> Iterator[Result]:
    with scratch_directory() as directory:
        database = Database(workload, directory, "cluster")
        try:
            database.start(tuned_settings(available_threads()), with_extension=True)
            with closing(Offload(database.cluster)) as engine:
                engine.load(workload.tables(), reuse=True)
            with database.cluster.connect() as connection:
                for query in workload.queries():
                    yield _measure(connection, f"Q{query.number}", [query.sql])
        finally:
            database.cluster.destroy()


def _report_estimates(results: Sequence[Result]) -> None:
    """Times of under a millisecond are mostly the round trip's."""
    for side, name in enumerate(("PostgreSQL's plan", "The engine")):
        pairs = [((it.off, it.force)[side], it.estimates[side]) for it in results if it.estimates]
        ratios = [real / estimate for real, estimate in pairs if 0.001 < real < TIMEOUT_SECONDS]
        if len(ratios) > 1:
            tenths = statistics.quantiles(ratios, n=10, method="inclusive")
            print(
                f"{name} takes {tenths[4]:.2f} times its estimate in the median, {tenths[0]:.2f} to"
                f" {tenths[8]:.2f} for four in five, and at most {max(ratios):.1f}"
            )


def _report(results: Iterable[Result], shows_all: bool) -> bool:
    print(f"\n{'off ms':>9}{'force':>9}{'auto 1':>9}{'auto 2':>9}{'auto 3':>9} regret")
    seen = []
    for it in results:
        seen.append(it)
        faults = [("DIFFERS", not it.is_same), ("SLOW 1", it.is_slow(0)), ("SLOW 3", it.is_slow(2))]
        flags = "".join(f"{flag} " for flag, applies in faults if applies)
        if shows_all or flags:
            times = "".join(f"{time * 1000:9.2f}" for time in (it.off, it.force, *it.auto[:3]))
            print(f"{times}{it.regret:7.2f}  {flags}{it.name}", flush=True)
    regret = statistics.geometric_mean(it.regret for it in seen)
    first, third = (sum(it.is_slow(run) for it in seen) for run in (0, 2))
    differing = sum(not it.is_same for it in seen)
    print(
        f"Of {len(seen)}: {differing} differ, {first} are slow at first and {third} on a third run"
    )
    print(f"Geometric mean of the regret: {regret:.3f}")
    _report_estimates(seen)
    is_safe = differing == third == 0 and first <= MOST_SLOW_FIRST_RUNS * len(seen)
    return is_safe and regret <= MOST_REGRET


WORKLOADS: dict[str, Callable[[argparse.Namespace], Iterator[Result]]] = {
    "generated": _generated,
    "pgbench": _pgbench,
    "tpch": lambda _: _standard(Tpch(1)),
    "tpcds": lambda _: _standard(Tpcds(1)),
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="make bench-regret ARGS=", description=__doc__)
    add = parser.add_argument
    add("--workload", choices=list(WORKLOADS), default="generated", help="(default generated)")
    add("--seed", type=int, default=1, help="of the generated statements (default 1)")
    add("--count", type=int, default=500, help="of the generated statements (default 500)")
    add("--cases", type=Path, help="instead, a folder of files like those of pg_test/cases")
    add("--only", default="", help="run the cases whose names contain this")
    options = parser.parse_args()
    source = _cases if options.cases else WORKLOADS[options.workload]
    return 0 if _report(source(options), shows_all=source is not _generated) else 1


if __name__ == "__main__":
    run_command(main)
