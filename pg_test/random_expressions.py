"""Random expressions over the columns of data/awkward.sql.

No expression can raise an error, since whether a row is evaluated before it is filtered out varies
between plans. Extreme values are therefore compared and passed on, but tamed before arithmetic.
"""

import re

COLUMNS = {
    "int": ["id", "g", "k", "i2", "i4", "i8", "x2", "x4", "x8"],
    "numeric": ["m", "r", "w", "n", "e", "xn"],
    "float": ["f4", "f8", "xf4", "xf8"],
    "text": ["s", "u", "v", "c::text"],
    "date": ["d", "xd"],
    "timestamp": ["ts", "xts"],
    "bool": ["p", "q"],
}
KINDS = list(COLUMNS)

LITERALS = {
    "int": ["0", "1", "3", "17", "(-1)", "(-128)", "256", "32767", "2147483647", "4294967296"],
    "numeric": ["0.0", "1.00", "0.05", "(-2.5)", "3.1", "500.005", "1e20", "'NaN'::numeric"],
    "float": ["0::float8", "0.25::float4", "(-2.5)::float8", "'NaN'::float8", "'Infinity'::float8"],
    "text": [f"'{text}'::text" for text in ["", "a", "ab", "B", "green", "Öl", "twelve bytes"]],
    "date": ["date '2000-01-01'", "date '2000-02-29'", "date '2000-10-17'", "date 'infinity'"],
    "timestamp": ["timestamp '2000-01-01'", "timestamp '2000-06-15 12:00:01'"],
    "bool": ["true", "false"],
}
NULLS = {kind: f"NULL::{kind}" for kind in KINDS}
COMPARISONS = ["=", "<>", "<", "<=", ">", ">="]
PATTERNS = ["a%", "%b", "%e%", "_", "a_b", "%1%2%", "gr%n %", "%", "", r"%\%", "__%"]

# Each {kind} stands for a smaller expression of that kind.
FORMS = {
    "int": [
        "({int} % 1000 + {int} % 1000)",
        "({int} % 1000 - {int} % 100)",
        "(({int} % 1000)::int4 * ({int} % 1000))",
        "({int} / nullif(abs({int} % 50), 0))",
        "({int} % nullif({int}, 0))",
        "(-({int} / 2))",
        "length({text})",
        "least(greatest({numeric}, -30000), 30000)::int2",
        "least(greatest({float}, -1e9), 1e9)::int4",
        "(least(greatest({date}, date '1990-01-01'), date '2010-01-01') - date '2000-01-01')",
    ],
    "numeric": [
        "({numeric} + {numeric})",
        "({numeric} - {int})",
        "({numeric} * {numeric})",
        "({numeric} / nullif({numeric}, 0))",
        "({numeric} % nullif({numeric}, 0))",
        "(-{numeric})",
        "abs({numeric})",
        "round({numeric}, 1)",
        "trunc({numeric})",
        "floor({numeric})",
        "ceil({numeric})",
        "{int}::numeric",
        "extract(year FROM {date})",
        "extract(month FROM {timestamp})",
        "extract(day FROM {date})",
    ],
    "float": [
        "({float}::float8 + {int} % 1000)",
        "(({int} % 1000)::float8 * 0.125 - {float})",
        "({int}::float8 / 7)",
        "(-{float})",
        "abs({float})",
        "{int}::float4",
    ],
    "text": [
        "({text} || {text})",
        "substring({text} FROM 2)",
        "substring({text} FROM ({int} % 5)::int4 FOR 3)",
    ],
    "date": ["({date} + ({int} % 40)::int4)", "({date} - 1)"],
    "timestamp": [
        "{date}::timestamp",
        "({date} + interval '1 month')",
        "({timestamp} - interval '1 day 90 minutes')",
        "date_trunc('month', {timestamp})",
        "{timestamp}::date::timestamp",
    ],
    "bool": [
        "({bool} AND {bool})",
        "({bool} OR {bool})",
        "(NOT {bool})",
        "({bool} IS NOT TRUE)",
        "({int} < {numeric})",
        "({date} >= {timestamp})",
    ],
}


def canonical(sql, kind):
    """Makes equal values print alike, for where either of them may stand for both."""
    if kind == "numeric":
        return f"round({sql}, 6)"
    return f"({sql} + 0::float8)" if kind == "float" else sql


def table_scope(alias):
    """A scope maps each kind to the columns that an expression may name."""
    return {kind: [f"{alias}.{name}" for name in names] for kind, names in COLUMNS.items()}


def merged(*scopes):
    return {kind: [name for scope in scopes for name in scope.get(kind, [])] for kind in KINDS}


class Expressions:
    def __init__(self, random, scope):
        self.random = random
        self.scope = scope

    def of(self, kind, depth=2):
        roll = self.random.random()
        if depth == 0 or roll < 0.3:
            return self.leaf(kind)
        if kind == "bool" and roll < 0.7:
            return self.predicate(depth - 1)
        if roll < 0.8:
            return self._filled(self.random.choice(FORMS[kind]), depth - 1)
        first, second = self.of(kind, depth - 1), self.of(kind, depth - 1)
        return self.random.choice(
            [
                f"CASE WHEN {self.predicate(depth - 1)} THEN {first} ELSE {second} END",
                f"CASE WHEN {self.predicate(0)} THEN {first} END",
                f"coalesce({first}, {second})",
                f"nullif({first}, {second})",
                f"greatest({canonical(first, kind)}, {canonical(second, kind)})",
            ]
        )

    def leaf(self, kind):
        return self.column(kind) if self.random.random() < 0.85 else self.literal(kind)

    def column(self, kind):
        return self.random.choice(self.scope.get(kind) or LITERALS[kind])

    def literal(self, kind):
        return NULLS[kind] if self.random.random() < 0.05 else self.random.choice(LITERALS[kind])

    def predicate(self, depth=1):
        choice = self.random.choice
        kind = choice([*KINDS, "int", "int", "numeric", "text"])
        left = self.of(kind, depth) if depth else self.column(kind)
        negation = choice(["", "NOT "])
        listed = ", ".join(self.literal(kind) for _ in range(self.random.randint(1, 4)))
        tests = [
            f"{left} {choice(COMPARISONS)} {self.literal(kind)}",
            f"{left} {choice(COMPARISONS)} {self.literal(kind)}",
            f"{left} {choice(COMPARISONS)} {self.of(kind, depth)}",
            f"{left} IS {negation}NULL",
            f"{left} IS {negation}DISTINCT FROM {self.leaf(kind)}",
            f"{left} {negation}BETWEEN {self.literal(kind)} AND {self.leaf(kind)}",
            f"{left} {negation}IN ({listed})",
            f"{self.of('text', depth)} {negation}LIKE '{choice(PATTERNS)}'",
        ]
        return f"({choice(tests)})"

    def aggregate(self):
        """Returns the call and its kind. Floats are not summed: the last digits may vary."""
        function = self.random.choice(["count", "count", "sum", "sum", "avg", "min", "max", "bool"])
        distinct = self.random.choice(["", "", "", "DISTINCT "])
        kind = self.random.choice(KINDS)
        if function in ("sum", "avg"):
            kind = self.random.choice(["int", "numeric"])
        elif function == "bool" or (kind == "bool" and function != "count"):
            function, kind = self.random.choice(["bool_and", "bool_or"]), "bool"

        argument = self.of(kind, 1)
        if function in ("min", "max") or (distinct and function != "count"):
            argument = canonical(argument, kind)
        call = f"{function}({distinct}{argument})"
        if function == "count" and self.random.random() < 0.5:
            call = "count(*)"
        if self.random.random() < 0.2:
            call += f" FILTER (WHERE {self.predicate(0)})"
        if function in ("sum", "avg"):
            return f"({call})::numeric", "numeric"
        return f"({call})", "int" if function == "count" else kind

    def _filled(self, form, depth):
        return re.sub(r"\{(\w+)\}", lambda hole: self.of(hole[1], depth), form)
