"""The results as text."""

from bench.engines.duck import Duck
from bench.engines.hyper import Hyper
from bench.engines.offload import Offload
from bench.engines.postgres import Postgres
from bench.results import Results, Times

# Heading, then the engines whose times are its numerator and its denominator.
RATIOS = [
    ("PG / ours", Postgres.name, Offload.name),
    ("ours / Duck", Offload.name, Duck.name),
    ("ours / Hyper", Offload.name, Hyper.name),
    ("PG / Duck", Postgres.name, Duck.name),
]


def _ratios(results: Results) -> list[tuple[str, str, str]]:
    return [ratio for ratio in RATIOS if set(ratio[1:]) <= set(results.engines)][:3]


def _line(label: str, cells: list[str], remark: str = "") -> str:
    return f"{label:<9}{''.join(f'{cell:>14}' for cell in cells)}   {remark}".rstrip()


def _figures(results: Results, times: Times) -> list[str]:
    cells = [f"{seconds * 1000:,.1f} ms" if seconds else "-" for seconds in times.values()]
    for _, numerator, denominator in _ratios(results):
        above, below = times[numerator], times[denominator]
        cells.append(f"{above / below:.2f}x" if above and below else "-")
    return cells


def heading(results: Results) -> str:
    columns = [*results.engines, *(name for name, _, _ in _ratios(results))]
    return (
        f"{results.title}, {results.threads} threads of {results.machine}\n"
        f"Warm, median of {results.repeats}, timed at the client with planning included\n\n"
        + _line("query", columns, "answers")
    )


def query_line(results: Results, query: str) -> str:
    failed = [engine for engine, measured in results.queries[query].items() if measured.problem]
    verdict = f"FAILED: {', '.join(failed)}" if failed else "agree"
    if not failed and query in results.unchecked:
        verdict = "unchecked: PostgreSQL did not finish"
    return _line(query, _figures(results, results.medians(query)), verdict)


def mean_line(results: Results) -> str:
    return _line("geo. mean", _figures(results, results.geometric_means()))


def store_table(results: Results) -> str:
    def sizes(store: int, heap: int) -> list[str]:
        return [f"{heap / 1e6:,.1f} MB", f"{store / 1e6:,.1f} MB", f"{store / heap:.0%}"]

    width = max(len(table.name) for table in results.store)
    lines = [_line("table".ljust(width), ["heap", "store", "store / heap", "COPY", "offload.load"])]
    for table in results.store:
        load = "reused" if table.load_seconds is None else f"{table.load_seconds:.2f} s"
        copy = f"{results.copy_seconds[table.name]:.2f} s"
        lines.append(
            _line(
                table.name.ljust(width), [*sizes(table.store_bytes, table.heap_bytes), copy, load]
            )
        )
    store = sum(table.store_bytes for table in results.store)
    heap = sum(table.heap_bytes for table in results.store)
    lines.append(_line("all".ljust(width), sizes(store, heap)))
    if peer := results.duckdb_file_bytes:
        lines.append(
            f"DuckDB's file has {peer / 1e6:,.1f} MB: the store is {store / peer:.2f} times that"
        )
    return "\n".join(lines)
