"""Generates long reports over the tables of reports.py, such as BI tools and analysts write.

A report is a chain of WITH queries. Each knows the columns that tell its rows apart, so that every
join has a bounded result and every order is total. PostgreSQL and DuckDB read the same text.
"""

import random
from collections.abc import Callable
from dataclasses import dataclass

ENTITIES = ("customer", "product", "shop")


@dataclass(frozen=True)
class Relation:
    name: str
    # By name, each column's kind: an entity whose id it is, or count, money, label, text or date.
    columns: dict[str, str]
    key: tuple[str, ...]

    def of(self, *kinds: str) -> list[str]:
        return [name for name, kind in self.columns.items() if kind in kinds]


def _table(name: str, /, **columns: str) -> Relation:
    return Relation(name, columns, ("id",))


FACTS = [
    _table("sales", id="row", customer="customer", product="product", shop="shop",
           day="date", units="count", price="money", channel="label", coupon="label"),
    _table("tickets", id="row", customer="customer", product="product",
           day="date", minutes="count", refund="money", topic="label"),
]  # fmt: skip
DIMENSIONS = {
    "customer": _table("customers", id="customer", name="text", segment="label", joined="date"),
    "product": _table("products", id="product", name="text", category="label", cost="money"),
    "shop": _table("shops", id="shop", name="text", region="label", staff="count"),
}


class LongReport:
    def __init__(self, seed: int) -> None:
        self._random = random.Random(seed)
        self._steps: list[str] = []
        self._names = 0

    def text(self) -> str:
        pick = self._random.choice
        rows = self._summary()
        steps: list[Callable[[Relation], Relation]] = [
            self._described, self._compared, self._ranked, self._running, self._grouped,
            self._filtered, self._computed,
        ]  # fmt: skip
        for _ in range(self._random.randint(2, 5)):
            rows = pick(steps)(rows)
        shown = list(rows.columns)[:12]
        order = list(dict.fromkeys([*rows.of("money", "count")[:1], *rows.key]))
        shown += [name for name in order if name not in shown]
        return (
            f"WITH {', '.join(self._steps)} SELECT {', '.join(shown)} FROM {rows.name}"
            f" ORDER BY {order[0]} DESC{''.join(f', {key}' for key in order[1:])} LIMIT 50"
        )

    def _name(self, stem: str) -> str:
        self._names += 1
        return f"{stem}{self._names}"

    def _add(self, sql: str, columns: dict[str, str], key: tuple[str, ...]) -> Relation:
        relation = Relation(self._name("step"), columns, key)
        self._steps.append(f"{relation.name} AS ({sql})")
        return relation

    def _measure(self, rows: Relation) -> str:
        return self._random.choice(rows.of("count", "money"))

    def _condition(self, rows: Relation) -> str:
        pick, number = self._random.choice, self._random.randint
        measure = self._measure(rows)
        forms = [f"{measure} > {number(0, 2)}", f"coalesce({measure}, 0) <> {number(1, 9)}"]
        for name in rows.of("date"):
            forms += [
                f"{name} >= date '2023-{number(1, 12):02}-01'",
                f"extract(dow FROM {name}) IN (0, 5, 6)",
            ]
        for name in rows.of("label", "text"):
            forms += [f"{name} NOT LIKE '{pick('bdkm')}%'", f"({name} IS NULL OR {name} > 'f')"]
        for name in rows.of(*ENTITIES):
            other = DIMENSIONS[rows.columns[name]]
            forms.append(
                f"{name} {pick(['IN', 'NOT IN'])} (SELECT id FROM {other.name}"
                f" WHERE {other.of('label')[0]} < '{pick('kmp')}')"
            )
        return pick(forms)

    def _aggregates(self, rows: Relation) -> list[tuple[str, str]]:
        pick = self._random.choice
        measure, other = self._measure(rows), self._measure(rows)
        kind = rows.columns[measure]
        forms = [
            ("count(*)", "count"),
            (f"sum({measure})", kind),
            (f"{pick(['min', 'max'])}({measure})", kind),
            (f"sum(CASE WHEN {other} > 2 THEN {measure} ELSE 0 END)", kind),
            (f"count(*) FILTER (WHERE {other} > 1)", "count"),
            (f"count(DISTINCT {pick(list(rows.columns))})", "count"),
        ]
        forms += [(f"max({name})", "date") for name in rows.of("date")[:1]]
        for name in rows.of("label")[:1]:
            forms.append((f"string_agg(DISTINCT {name}, ', ' ORDER BY {name})", "text"))
        return [forms[1], *self._random.sample(forms, self._random.randint(1, 3))]

    def _grouped(self, rows: Relation, by: str = "") -> Relation:
        forms = [(name, rows.columns[name]) for name in rows.of(*ENTITIES, "label")]
        for name in rows.of("date"):
            forms += [
                (f"CAST(date_trunc('{unit}', {name}) AS date)", "date")
                for unit in ("month", "week")
            ]
        if not forms:
            return rows
        keys = self._random.sample(forms, min(len(forms), self._random.choice([1, 1, 2])))
        if by or sum(kind in ENTITIES for _, kind in keys) > 1:
            keys = [(by, rows.columns[by])] if by else keys[:1]
        values = {self._name("c"): it for it in [*keys, *self._aggregates(rows)]}
        where = f" WHERE {self._condition(rows)}" if self._random.random() < 0.6 else ""
        return self._add(
            f"SELECT {', '.join(f'{value} AS {name}' for name, (value, _) in values.items())}"
            f" FROM {rows.name}{where} GROUP BY {', '.join(map(str, range(1, len(keys) + 1)))}",
            {name: kind for name, (_, kind) in values.items()},
            tuple(values)[: len(keys)],
        )

    def _summary(self, entity: str = "") -> Relation:
        rows = self._random.choice([it for it in FACTS if not entity or it.of(entity)])
        if self._random.random() < 0.5:
            rows = self._described(rows)
        return self._grouped(rows, rows.of(entity)[0] if entity else "")

    def _joined(self, rows: Relation, column: str, other: Relation) -> Relation:
        taken = {self._name("c"): name for name in other.columns if name not in other.key}
        kind = self._random.choice(["JOIN", "LEFT JOIN"])
        return self._add(
            f"SELECT a.*, {', '.join(f'b.{name} AS {new}' for new, name in taken.items())}"
            f" FROM {rows.name} a {kind} {other.name} b ON b.{other.key[0]} = a.{column}",
            rows.columns | {new: other.columns[name] for new, name in taken.items()},
            rows.key,
        )

    def _described(self, rows: Relation) -> Relation:
        if not rows.of(*ENTITIES):
            return self._computed(rows)
        column = self._random.choice(rows.of(*ENTITIES))
        return self._joined(rows, column, DIMENSIONS[rows.columns[column]])

    def _compared(self, rows: Relation) -> Relation:
        if not rows.of(*ENTITIES):
            return self._running(rows)
        column = self._random.choice(rows.of(*ENTITIES))
        return self._joined(rows, column, self._summary(rows.columns[column]))

    def _extended(self, rows: Relation, values: list[tuple[str, str]]) -> Relation:
        named = {self._name("c"): it for it in values}
        listed = ", ".join(f"{value} AS {name}" for name, (value, _) in named.items())
        columns = rows.columns | {name: kind for name, (_, kind) in named.items()}
        return self._add(f"SELECT *, {listed} FROM {rows.name}", columns, rows.key)

    def _window(self, rows: Relation, order: str) -> str:
        labels = rows.of("label", "shop")
        partition = f"PARTITION BY {self._random.choice(labels)} " if labels else ""
        return f"OVER ({partition}ORDER BY {order}, {', '.join(rows.key)})"

    def _ranked(self, rows: Relation) -> Relation:
        function = self._random.choice(["row_number()", "rank()", "dense_rank()"])
        window = self._window(rows, f"{self._measure(rows)} DESC")
        rows = self._extended(rows, [(f"{function} {window}", "count")])
        bound = self._random.choice([3, 10, 100])
        return self._where(rows, f"{list(rows.columns)[-1]} <= {bound}")

    def _running(self, rows: Relation) -> Relation:
        measure = self._measure(rows)
        window = self._window(rows, self._random.choice([*rows.of("date"), measure]))
        kind = rows.columns[measure]
        forms = [
            (f"sum({measure}) {window}", kind),
            (f"{measure} - lag({measure}) {window}", kind),
            (f"max({measure}) {window[:-1]} ROWS BETWEEN 3 PRECEDING AND CURRENT ROW)", kind),
            (f"ntile(5) {window}", "count"),
            (f"sum({measure}) OVER ()", kind),
        ]
        return self._extended(rows, self._random.sample(forms, 2))

    def _where(self, rows: Relation, condition: str) -> Relation:
        return self._add(f"SELECT * FROM {rows.name} WHERE {condition}", rows.columns, rows.key)

    def _filtered(self, rows: Relation) -> Relation:
        measure = self._measure(rows)
        above_mean = f"{measure} * (SELECT count({measure}) FROM {rows.name})"
        above_mean += f" >= (SELECT sum({measure}) FROM {rows.name})"
        return self._where(rows, self._random.choice([self._condition(rows), above_mean]))

    def _computed(self, rows: Relation) -> Relation:
        pick = self._random.choice
        measure, other = self._measure(rows), self._measure(rows)
        forms = [
            (f"CASE WHEN {measure} > 1000 THEN 'high' WHEN {measure} > 10 THEN 'mid' END", "label"),
            (f"CAST(CAST({measure} AS bigint) % 7 AS text)", "label"),
            (f"CAST(coalesce({measure}, 0) + {other} AS numeric(28,2))", "money"),
        ]
        for name in rows.of("label", "text"):
            forms += [
                (f"upper(left({name}, 2))", "label"),
                (f"concat({name}, ' #', CAST({other} AS bigint))", "text"),
            ]
        for name in rows.of("date"):
            forms.append((f"CAST(extract(year FROM {name}) AS integer)", "count"))
        return self._extended(rows, [pick(forms), pick(forms)])
