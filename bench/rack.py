"""Sets the simulated rack's figures beside the papers', and plots them.

Every figure comes from counted work. Only the CPU's side of performance per watt is timed. The run
fails if any other has drifted from docs/simulation.md, or if too few predictions are near.
"""

import argparse
import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure as Page

from bench.database import available_threads
from bench.progress import step
from bench.turns import seconds_of, tpch_connection
from bench.workloads.tpch import Tpch
from scripts.cluster import Connection
from scripts.examples import run_example
from scripts.failure import run_command
from scripts.state import CHECKOUT

GIB, DPU_CYCLES = 2**30, 32 * 800e6
# RAPID's x86 is a Xeon E5-2699 with 16 cores, which is rated at 145 W.
CORE_WATTS = 145 / 16
FACTS, DIMENSION = 2_000_000, 20_000
# With this share on one key, the busiest of four nodes gets 80%.
HEAVY = 0.733
NETJOIN = {"device": "cpu", "nodes": 4, "rack_profile": "link_gbits=5"}
DRIFT, NEAR = 0.03, 0.25
LEAST_PREDICTIONS, LEAST_NEAR = 12, 9
MANUAL = CHECKOUT / "docs/simulation.md"


def _pick(seed: int, keys: int) -> str:
    """One of `keys` keys that take eight bytes."""
    return f"(hashint8extended(i, {seed}) & 2147483647) % {keys} << 32"


def _skewed(seed: int) -> str:
    is_heavy = f"hashint8extended(i, {seed + 10}) & 1023 < {round(1024 * HEAVY)}"
    return f"CASE WHEN {is_heavy} THEN {seed}::int8 << 32 ELSE {_pick(seed, DIMENSION)} END"


def _each(column: Callable[[int], str], numbers: Iterable[int]) -> str:
    return ", ".join(map(column, numbers))


def _pair(n: int) -> str:
    return f"{_pick(n, 10_000)} AS k{n}, ({_pick(n, 10_000)} >> 32)::int AS s{n}"


WIDE = "hashint8extended(i, 0) >> 24 AS v"
TABLES = {
    "narrow": (FACTS, _each(lambda n: f"hashint4(i + {n}) AS c{n}", range(4)) + ", i % 1000 AS k"),
    "small": (500, "i * 2 AS k"),
    "example": (100_000, f"{_each(_pair, (1, 2))}, {WIDE}, hashint4(i) AS q"),
    "example_dimension": (10_000, "i::int8 << 32 AS k, i AS s"),
    "uniform": (FACTS, _each(lambda n: f"{_pick(n, DIMENSION)} AS k{n}", (1, 2, 3)) + f", {WIDE}"),
    "skewed": (FACTS, _each(lambda n: f"{_skewed(n)} AS k{n}", (1, 2, 3)) + f", {WIDE}"),
    # A little larger than `tree`, so that the compiler streams it, as the paper does.
    "alike": (
        1_050_000,
        _each(lambda n: f"{_pick(n, 1_000_000)} AS k{n}", (1, 2, 3)) + f", {WIDE}",
    ),
    "dimension": (DIMENSION, f"i::int8 << 32 AS k, {WIDE}"),
    "tree": (1_000_000, f"i::int8 << 32 AS k, {WIDE}"),
    "stream": (8_000_000, f"{_pick(1, 15_000)} AS k, {WIDE}"),
    "points": (1_000_000, "hashint4(i) & 65535 AS x, hashint4(-i - 1) & 16777215 AS y"),
    "lookups": (FACTS, f"{_pick(1, 1_000_000)} AS k, {WIDE}"),
}
# Tuples of 32 bytes meet two tables of 10 bytes, and keep their size.
EXAMPLE = """SELECT max(k1 + k2 + s1 + s2 + v + q) FROM example
    JOIN example_dimension b ON (b.k, b.s) = (k1, s1)
    JOIN example_dimension c ON (c.k, c.s) = (k2, s2)"""
LOOKUPS = "SELECT max(a.v - b.v) FROM lookups a JOIN tree b USING (k)"


@dataclass
class Figure:
    name: str
    paper: float
    ours: float
    is_timed: bool = False

    def row(self) -> list[str]:
        """The manual's figure and its kind."""
        rows = (line.split(" | ") for line in MANUAL.read_text().splitlines())
        return next((row[2:] for row in rows if row[0] == f"| {self.name}"), ["nan", "unlisted"])

    def is_prediction(self) -> bool:
        return self.row()[1].startswith("Prediction")

    def miss(self) -> float:
        return self.ours / self.paper - 1

    def has_drifted(self) -> bool:
        return not self.is_timed and not abs(self.ours / float(self.row()[0]) - 1) <= DRIFT

    def line(self) -> str:
        remark = self.row()[1].rstrip(" |") + f"; DRIFTED from {self.row()[0]}" * self.has_drifted()
        return f"  {self.name:<52}{self.paper:8.2f}{self.ours:8.2f}{self.miss():+7.0%}  {remark}"


@dataclass
class Panel:
    title: str
    axis: str
    xs: Sequence[float]
    curves: dict[str, Sequence[float]]
    papers: Sequence[tuple[float, float]] = ()


Findings = Iterator[Figure | Panel]


def _node(connection: Connection, sql: str, **settings: object) -> Any:
    with connection.transaction():
        for name, value in ({"device": "dpu"} | settings).items():
            connection.execute(f"SET LOCAL offload.{name} = '{value}'")
        [(plan,)] = connection.execute(f"EXPLAIN (ANALYZE, VERBOSE, FORMAT JSON) {sql}").fetchall()
    return plan[0]["Plan"]


def _model(connection: Connection, sql: str, **settings: object) -> Any:
    return _node(connection, sql, **settings)["Model"]


def _operation(model: Any, name: str) -> Any:
    return next(operation for operation in model["Operations"] if operation["Name"] == name)


def _rate(model: Any, name: str, work: int = FACTS) -> float:
    """Of the work that the query needs, so that an operator which does more is slower."""
    return float(work / _operation(model, name)["Seconds"])


def rapid(connection: Connection) -> Findings:
    scan = _model(connection, "SELECT count(*) FROM narrow WHERE c0 < 0")
    yield Figure("Filter, cycles a row", 1.65, DPU_CYCLES / _rate(scan, "Filter"))
    yield Figure("Filter on 32 cores, GiB/s", 9.6, 4 * FACTS / scan["Seconds"] / GIB)
    self_join = "SELECT max(a.c1::int8 + a.c2 + a.c3) FROM narrow a JOIN narrow b USING (c0)"
    joined = _model(connection, self_join)
    # Five columns of four bytes, in the two rounds that bring a partition down to the scratchpad.
    partitioned = _rate(joined, "Partitioned", 2 * 5 * 4 * FACTS)
    yield Figure("Hardware partitioning, GiB/s", 9.3, partitioned / GIB)
    yield Figure("Build, billion rows/s", 1.5, _rate(joined, "Build") / 1e9)
    probe, tiles = (
        "/*+ NO_SWITCH */ SELECT count(*) FROM narrow JOIN small USING (k)",
        [64, 128, 256, 512, 1024],
    )
    rates = [
        _rate(_model(connection, probe, rack_profile=f"tile_rows={it}"), "Probe") / 1e9
        for it in tiles
    ]
    yield Figure("Probe with tiles of 64, billion rows/s", 0.88, rates[0])
    yield Figure("Probe with tiles of 1,024, billion rows/s", 1.35, rates[-1])
    yield Panel(
        "RAPID: probe, billion rows/s",
        "rows in a tile",
        tiles,
        {"model": rates},
        [(64, 0.88), (1024, 1.35)],
    )
    watts, gains, bandwidths = CORE_WATTS * available_threads(), [], []
    for query in Tpch().queries():
        seconds = statistics.median(seconds_of(connection, query.sql) for _ in range(5))
        model = _model(connection, query.sql)
        gains.append(seconds * watts / model["Joules"])
        bandwidths.append(_rate(model, "Sequential", _operation(model, "Sequential")["Count"]))
    yield Figure("Transfers of TPC-H's median query, GiB/s", 9, statistics.median(bandwidths) / GIB)
    # The paper's 15 is against another system, which its own software beats 2.5 times on that CPU.
    yield Figure("TPC-H per watt, DPU over CPU", 15 / 2.5, statistics.mean(gains), is_timed=True)
    yield Panel(
        "RAPID: performance per watt, DPU over CPU", "TPC-H query", range(1, 23), {"model": gains}
    )


def _star(table: str, joins: int, dimension: str = "dimension") -> str:
    """Each join swaps a key for a value, so the tuples keep their 32 bytes."""
    terms = [f"d{n}.v" if n <= joins else f"k{n}" for n in (1, 2, 3)]
    dimensions = " ".join(f"JOIN {dimension} d{n} ON d{n}.k = k{n}" for n in range(1, joins + 1))
    return f"SELECT max(a.v + {' + '.join(terms)}) FROM {table} a {dimensions}"


def netjoin(connection: Connection) -> Findings:
    def both(sql: str, field: str) -> list[float]:
        placements = ("shuffle", "switch")
        return [_model(connection, sql, join_placement=it, **NETJOIN)[field] for it in placements]

    shuffled, switched = both(EXAMPLE, "Payload Bytes")
    yield Figure("Worked example, MB shuffled", 4.95, shuffled / 1e6)
    yield Figure("Worked example, MB to the switch", 3.4, switched / 1e6)
    gains: dict[str, Sequence[float]] = {}
    for table in ("uniform", "skewed"):
        times = (both(_star(table, joins), "Seconds") for joins in (1, 2, 3))
        gains[table] = [shuffle / switch for shuffle, switch in times]
    yield Figure("Gain at one join", 0.75, gains["uniform"][0])
    yield Figure("Gain at three joins of a large fact table", 2, gains["uniform"][2])
    yield Figure("Gain with 80% on one node", 7, gains["skewed"][2])
    even, skewed = (both(_star(table, 3), "Seconds")[1] for table in gains)
    yield Figure("Time in the switch with that skew, over without", 1, skewed / even)
    alike = (both(_star("alike", joins, "tree"), "Seconds") for joins in (1, 2, 3))
    wins = (joins for joins, (shuffle, switch) in enumerate(alike, 1) if switch < shuffle)
    yield Figure("Joins of equal tables from which the switch wins", 2, next(wins, float("inf")))
    yield Panel(
        "NetJoin: gain over shuffling", "joins", [1, 2, 3], gains, [(1, 0.75), (3, 2), (3, 7)]
    )


def thesis(connection: Connection) -> Findings:
    def seconds(profile: str) -> float:
        settings = {"device": "cpu", "nodes": 4, "join_placement": "shuffle"}
        return float(_model(connection, LOOKUPS, rack_profile=profile, **settings)["Seconds"])

    memories = [0.5, 1, 2, 4, 8, 16]
    times: dict[str, Sequence[float]] = {
        form: [
            1000 * seconds(f"accelerator_memory={mb}MB, accelerator_join={form}") for mb in memories
        ]
        for form in ("pipelined", "blocking")
    }
    yield Figure("Pipelined join over blocking", 2, times["blocking"][-1] / times["pipelined"][-1])
    yield Panel("Hybrid join, ms", "MB on each accelerator", memories, times)
    splits = range(0, 101, 5)
    rates = [FACTS / seconds(f"lookups=rpc, lookup_split={it / 100}") / 1e6 for it in splits]
    yield Figure("Best share of the B-tree on the NIC, %", 25, splits[rates.index(max(rates))])
    yield Figure(
        "Gain at the share that is chosen", 1.47, FACTS / seconds("lookups=rpc") / 1e6 / rates[0]
    )
    read = FACTS / seconds("lookups=one_sided, lookup_split=0") / 1e6
    yield Figure("One-sided, million lookups/s", 0.8, read)
    yield Figure("All on the NIC, million lookups/s", 4.7, rates[-1])
    yield Panel("B-tree: million lookups/s", "% on the NIC", splits, {"model": rates}, [(100, 4.7)])


def cheetah(connection: Connection) -> Findings:
    def pruned(sql: str, **settings: object) -> float:
        [pruner, *_] = _node(connection, sql, device="cpu", switch="on", threads=1, **settings)[
            "Switch"
        ]
        return float(100 * (1 - pruner["Rows Out"] / pruner["Rows In"]))

    top = "SELECT v FROM stream ORDER BY v LIMIT 1000"
    yield Figure("Top 1,000 of 8 million, % pruned", 99, pruned(top))
    skyline = """SELECT * FROM points a WHERE NOT EXISTS (SELECT FROM points b
        WHERE b.x >= a.x AND b.y >= a.y AND (b.x > a.x OR b.y > a.y))"""
    yield Figure("Skyline of a million, % pruned", 99, pruned(skyline))
    yield Figure("DISTINCT of 15,000 values, % pruned", 99, pruned("SELECT DISTINCT k FROM stream"))


def flows(_: Connection) -> Findings:
    output = run_example("offload-fabric", "flows")
    for name, paper, ours in (line.split("\t") for line in output.splitlines()):
        yield Figure(name.strip(), float(paper), float(ours))


def _plot(panels: list[Panel]) -> None:
    page = Page(figsize=(13, 7), layout="constrained")
    page.suptitle("Modelled, not measured")
    for place, panel in enumerate(panels, 1):
        axes = page.add_subplot(2, 3, place, title=panel.title, xlabel=panel.axis)
        for name, values in panel.curves.items():
            axes.plot(panel.xs, values, marker=".", label=name)
        if panel.papers:
            xs, ys = zip(*panel.papers, strict=True)
            axes.scatter(xs, ys, c="black", marker="x", label="paper")
        axes.set_ylim(bottom=0)
        axes.legend()
    (CHECKOUT / "build/bench").mkdir(parents=True, exist_ok=True)
    page.savefig(CHECKOUT / "build/bench/rack.svg")
    print("\nWrote build/bench/rack.svg")


def main() -> int:
    parser = argparse.ArgumentParser(prog="make bench-rack ARGS=", description=__doc__)
    parser.add_argument("--keep", action="store_true", help="as for `make bench`")
    panels, figures = [], []
    with tpch_connection(1, parser.parse_args().keep) as connection:
        with step("generate the papers' tables"):
            for name, (rows, columns) in TABLES.items():
                source = f"SELECT {columns} FROM generate_series(0, {rows - 1}) i"
                connection.execute(f"CREATE TABLE IF NOT EXISTS {name} AS {source}")
                connection.execute(f"ANALYZE {name}; SELECT offload.load('{name}')")
        connection.execute("SET offload.mode = require")
        for title, part in {
            "RAPID": rapid,
            "NetJoin": netjoin,
            "Cheetah": cheetah,
            "Thostrup's thesis": thesis,
            "Without SQL": flows,
        }.items():
            print(f"\n{title:<54}{'paper':>8}{'model':>8}")
            for finding in part(connection):
                if isinstance(finding, Panel):
                    panels.append(finding)
                else:
                    print(finding.line(), flush=True)
                    figures.append(finding)
    _plot(panels)
    predictions = [figure for figure in figures if figure.is_prediction()]
    near = sum(abs(figure.miss()) <= NEAR for figure in predictions)
    print(f"{near} of {len(predictions)} predictions are within {NEAR:.0%} of their papers.")
    is_enough = len(predictions) >= LEAST_PREDICTIONS and near >= LEAST_NEAR
    return int(not is_enough or any(figure.has_drifted() for figure in figures))


if __name__ == "__main__":
    run_command(main)
