"""Times queries with offload.switch off, auto and on, and shows how many rows `on` prunes."""

import argparse
from functools import partial

from bench import arguments
from bench.answers import text_answer
from bench.turns import Seconds, median_seconds, tpch_connection
from bench.workloads import big_data
from bench.workloads.tpch import Tpch
from scripts.cluster import Connection
from scripts.failure import run_command

MODES = ("off", "auto", "on")
# The least that the time with the switch off may be, in multiples of the time under auto.
LEAST_GAIN, LEAST_ACCELERATION = 1 / 1.03, 1.4
LEAST_SKYLINE_GAIN = 100


def _is_miss(least: float, seconds: Seconds) -> bool:
    return seconds["off"] < least * seconds["auto"]


def _answer(connection: Connection, sql: str, hint: str) -> list[str]:
    return sorted(map(str, text_answer(connection.execute(f"/*+ {hint} */ {sql}")).rows))


def _pruned(connection: Connection, sql: str, hint: str = "") -> str:
    [(plan,)] = connection.execute(f"{hint} EXPLAIN (ANALYZE, FORMAT JSON) {sql}").fetchall()
    return ", ".join(
        f"{entry['Pruner']} {1 - entry['Rows Out'] / max(entry['Rows In'], 1):.1%}"
        for entry in plan[0]["Plan"]["Switch"]
    )


def _compare(connection: Connection, name: str, sql: str, least: float) -> list[str]:
    is_miss = partial(_is_miss, least)
    seconds = median_seconds(connection, sql, ("offload.switch", MODES), is_miss)
    connection.execute("RESET offload.switch")
    pruned = _pruned(connection, sql, "/*+ SWITCH */")
    note = "" if _pruned(connection, sql) else " (modelled traffic only)"
    times = "".join(f"{seconds[mode] * 1000:9.2f}" for mode in MODES)
    print(f"{name:<24}{times}{seconds['off'] / seconds['auto']:9.2f}   {pruned}{note}", flush=True)
    answers = [_answer(connection, sql, hint) for hint in ("NO_SWITCH", "", "SWITCH")]
    problems = [f"{name}: the answers differ"] * (answers[1:] != answers[:2])
    return problems + [f"{name}: auto gains less than {least:.2f} times"] * is_miss(seconds)


def _skyline(connection: Connection) -> list[str]:
    def is_miss(seconds: Seconds) -> bool:
        return seconds["off"] < LEAST_SKYLINE_GAIN * seconds["auto"]

    sql = big_data.SMALL_SKYLINE
    seconds = median_seconds(connection, sql, ("offload.mode", ("off", "auto")), is_miss)
    print(
        f"\nSkyline of 100,000 rows: PostgreSQL {seconds['off'] * 1000:.0f} ms,"
        f" pg_offload {seconds['auto'] * 1000:.2f} ms, {seconds['off'] / seconds['auto']:.0f} times"
    )
    agrees = _answer(connection, sql, "NO_OFFLOAD") == _answer(connection, sql, "OFFLOAD")
    return ["skyline: the answers differ"] * (not agrees) + ["skyline: too slow"] * is_miss(seconds)


def main() -> int:
    parser = argparse.ArgumentParser(prog="make bench-switch ARGS=", description=__doc__)
    parser.add_argument("--scale", type=arguments.scale_factor, default=1, help="(default 1)")
    parser.add_argument("--keep", action="store_true", help="as for `make bench`")
    options = parser.parse_args()
    with tpch_connection(options.scale, options.keep) as connection:
        if connection.execute("SELECT to_regclass('uservisits')").fetchall() == [(None,)]:
            print("Generating rankings and uservisits", flush=True)
            for statement in big_data.TABLES.format(pages=int(500_000 * options.scale)).split(";"):
                connection.execute(statement)
        connection.execute("SELECT offload.load('rankings'), offload.load('uservisits')")
        connection.execute("SET offload.mode = require")
        print(f"\n{'ms':<24}{'off':>9}{'auto':>9}{'on':>9} off/auto   rows pruned under on")
        problems = []
        others = big_data.OTHERS | {"TPC-H Q3": Tpch().queries()[2].sql}
        for queries, least in ((big_data.ACCELERATED, LEAST_ACCELERATION), (others, LEAST_GAIN)):
            for name, sql in queries.items():
                problems += _compare(connection, name, sql, least)
        problems += _skyline(connection)
    for problem in problems:
        print(f"FAILED {problem}")
    return 1 if problems else 0


if __name__ == "__main__":
    run_command(main)
