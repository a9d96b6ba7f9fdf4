"""Random expressions over the columns of data/awkward.sql.

No expression can raise an error, since whether a row is evaluated before it is filtered out varies
between plans. Extreme values are therefore compared and passed on, but tamed before arithmetic.
"""

import re

COLUMNS = {
    "int": ["id", "g", "k", "i2", "i4", "i8", "x2", "x4", "x8"],
    "numeric": ["m", "r", "w", "n", "e", "xn", "cents::numeric"],
    "float": ["f4", "f8", "xf4", "xf8"],
    "text": ["s", "u", "v", "c::text"],
    "date": ["d", "xd"],
    "timestamp": ["ts", "xts"],
    "bool": ["p", "q"],
    "timestamptz": ["tz"],
    "interval": ["iv"],
    "time": ["tm"],
    "mood": ["mood"],
    "uuid": ["uid"],
    "bytea": ["raw"],
    "jsonb": ["j"],
}
COMMON_KINDS = list(COLUMNS)[:7]
# What a kind is drawn from: the common ones come up three times as often.
KINDS = [*COMMON_KINDS * 2, *COLUMNS]
WITHOUT_MIN_AND_MAX = ["bool", "uuid", "bytea", "jsonb"]

LITERALS = {
    "int": ["0", "1", "3", "17", "(-1)", "(-128)", "256", "32767", "2147483647", "4294967296"],
    "numeric": ["0.0", "1.00", "0.05", "(-2.5)", "3.1", "500.005", "1e20", "'NaN'::numeric"],
    "float": ["0::float8", "0.25::float4", "(-2.5)::float8", "'NaN'::float8", "'Infinity'::float8"],
    "text": [f"'{text}'::text" for text in ["", "a", "ab", "B", "green", "Öl", "twelve bytes"]],
    "date": ["date '2000-01-01'", "date '2000-02-29'", "date '2000-10-17'", "date 'infinity'"],
    "timestamp": ["timestamp '2000-01-01'", "timestamp '2000-06-15 12:00:01'"],
    "bool": ["true", "false"],
    "timestamptz": ["timestamptz '2000-03-26 01:00+00'", "timestamptz '2000-10-29 02:30'"],
    "interval": ["interval '0'", "interval '1 day'", "interval '720 hours'", "interval '-1 month'"],
    "time": ["time '00:00'", "time '12:30'", "time '24:00'"],
    "mood": ["'sad'::mood", "'calm'::mood"],
    "uuid": ["md5('1')::uuid", "'80000000-0000-0000-0000-000000000000'::uuid"],
    "bytea": ["''::bytea", r"'\xc4'::bytea"],
    "jsonb": ["'1'::jsonb", "'[]'::jsonb", """'{"k": 1.0}'::jsonb"""],
}
NULLS = {kind: f"NULL::{kind}" for kind in COLUMNS}
COMPARISONS = ["=", "<>", "<", "<=", ">", ">="]
DIRECTIONS = ["", " DESC", " NULLS FIRST", " DESC NULLS LAST"]
AGGREGATES = ["count", "count", "sum", "sum", "avg", "min", "max", "bool"] * 2
AGGREGATES += ["stddev", "var_pop", "string_agg", "mode", "percentile_disc"]
FRAMES = [
    "UNBOUNDED PRECEDING AND CURRENT ROW",
    "UNBOUNDED PRECEDING AND 1 PRECEDING",
    "CURRENT ROW AND UNBOUNDED FOLLOWING",
    "2 PRECEDING AND 1 FOLLOWING",
    "1 FOLLOWING AND 9 FOLLOWING",
    "3 PRECEDING AND 0 PRECEDING",
]
PATTERNS = ["a%", "%b", "%e%", "_", "a_b", "%1%2%", "gr%n %", "%", "", r"%\%", "__%"]
REGULAR_EXPRESSIONS = ["^a", "b$", "[0-9]{2}", "^(red|gr.n) ", r"\s\w", "^$", "(.)\\1", "[^a-z]"]
TEXT_MATCHES = [f"ILIKE '{pattern.upper()}'" for pattern in PATTERNS] + [
    f"{operator} '{pattern}'" for operator in ("~", "!~*") for pattern in REGULAR_EXPRESSIONS
]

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
        "strpos({text}, {text})",
        "twice(({int} % 100)::int4)",
        "length({bytea})",
        "({int} & 255)",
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
        "extract(hour FROM {timestamptz})",
        "extract(epoch FROM {interval})",
        "extract(dow FROM {timestamp})",
        "sign({numeric})",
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
        "lower({text})",
        "upper({text})",
        "btrim({text})",
        "left({text}, ({int} % 6)::int4)",
        "replace({text}, 'a', {text})",
        "split_part({text}, ' ', 2)",
        "lpad({text}, 5, '*')",
        "described({text}, round({numeric}, 0))",
        "{int}::text",
        "{mood}::text",
        "to_char({timestamptz}, 'Mon HH24')",
        "jsonb_typeof({jsonb})",
    ],
    "date": ["({date} + ({int} % 40)::int4)", "({date} - 1)"],
    "timestamp": [
        "{date}::timestamp",
        "({date} + interval '1 month')",
        "({timestamp} - interval '1 day 90 minutes')",
        "date_trunc('month', {timestamp})",
        "{timestamp}::date::timestamp",
        "{timestamptz}::timestamp",
        "({timestamptz} AT TIME ZONE 'America/New_York')",
    ],
    "timestamptz": [
        "{timestamp}::timestamptz",
        "date_trunc('day', {timestamptz})",
        "({timestamptz} + interval '1 month 1 day')",
        "({timestamptz} - interval '25 hours')",
    ],
    "interval": ["({interval} + {interval})", "(-{interval})", "({time} - {time})"],
    "time": ["({time} + interval '90 minutes')"],
    "mood": ["{mood}::text::mood"],
    "uuid": ["md5({text})::uuid"],
    "bytea": ["({bytea} || {bytea})"],
    "jsonb": ["({jsonb} -> 'k')", "to_jsonb({int})"],
    "bool": [
        "({bool} AND {bool})",
        "({bool} OR {bool})",
        "(NOT {bool})",
        "({bool} IS NOT TRUE)",
        "({int} < {numeric})",
        "({date} >= {timestamp})",
        "({timestamptz} > {date})",
        '({text} < {text} COLLATE "en-x-icu")',
        "starts_with({text}, {text})",
    ],
}


def canonical(sql, kind):
    """Makes equal values print alike, for where either of them may stand for both."""
    if kind == "numeric":
        return f"round({sql}, 6)"
    if kind == "interval":
        return f"justify_interval({sql})"
    if kind == "jsonb":
        return f"to_jsonb(jsonb_typeof({sql}))"
    return f"({sql} + 0::float8)" if kind == "float" else sql


def table_scope(alias):
    """A scope maps each kind to the columns that an expression may name."""
    return {kind: [f"{alias}.{name}" for name in names] for kind, names in COLUMNS.items()}


def merged(*scopes):
    return {kind: [name for scope in scopes for name in scope.get(kind, [])] for kind in COLUMNS}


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
            f"{self.of('text', depth)} {choice(TEXT_MATCHES)}",
        ]
        return f"({choice(tests)})"

    def aggregate(self, over=""):
        """Returns the call and its kind. Floats are not summed: the last digits may vary."""
        function = self.random.choice(AGGREGATES)
        distinct = "" if over else self.random.choice(["", "", "", "DISTINCT "])
        kind = self.random.choice(KINDS)
        if function in ("sum", "avg", "stddev", "var_pop"):
            kind = self.random.choice(["int", "numeric"])
        elif function == "string_agg":
            kind = "text"
        elif function == "bool" or (kind in WITHOUT_MIN_AND_MAX and function in ("min", "max")):
            function, kind = self.random.choice(["bool_and", "bool_or"]), "bool"
        if over and function in ("string_agg", "mode", "percentile_disc"):
            function = "count"

        argument = self.of(kind, 1)
        if function not in ("count", "sum", "avg") or (distinct and function != "count"):
            argument = canonical(argument, kind)
        call = {
            "count": self.random.choice(["count(*)", f"count({distinct}{argument})"]),
            "string_agg": f"string_agg({distinct}{argument}, ',' ORDER BY {argument})",
            "mode": f"mode() WITHIN GROUP (ORDER BY {argument})",
            "percentile_disc": f"percentile_disc(0.4) WITHIN GROUP (ORDER BY {argument} DESC)",
        }.get(function, f"{function}({distinct}{argument})")
        if self.random.random() < 0.2:
            call += f" FILTER (WHERE {self.predicate(0)})"
        if function in ("sum", "avg", "stddev", "var_pop"):
            return f"({call}{over})::numeric", "numeric"
        return f"({call}{over})", "int" if function == "count" else kind

    def window_call(self):
        """Returns a call whose value does not depend on the order of peers, and its kind."""
        choice = self.random.choice
        key = self.column(choice(["int", "int", "numeric", "text", "date", "float", "mood"]))
        partition = choice(["", f"PARTITION BY {self.column(choice(KINDS))} "])
        order = f"{partition}ORDER BY {key}{choice(DIRECTIONS)}"
        roll = self.random.random()
        if roll < 0.25:
            return f"({choice(['rank', 'dense_rank'])}() OVER ({order}))", "int"
        if roll < 0.35:
            return f"({choice(['percent_rank', 'cume_dist'])}() OVER ({order}))", "float"
        if roll < 0.45:
            return self.aggregate(f" OVER ({partition})")
        unit = choice(["GROUPS", "RANGE"])
        if unit == "RANGE":
            order = f"{partition}ORDER BY {self.column('int')} % 1000{choice(DIRECTIONS)}"
        exclusion = choice(["", "", " EXCLUDE CURRENT ROW", " EXCLUDE GROUP", " EXCLUDE TIES"])
        return self.aggregate(f" OVER ({order} {unit} BETWEEN {choice(FRAMES)}{exclusion})")

    def positional_call(self, unique):
        """Returns a window call that counts rows in the order of `unique`, and its kind."""
        choice = self.random.choice
        kind = choice(KINDS)
        value, other = self.of(kind, 1), self.leaf(kind)
        partition = choice(["", f"PARTITION BY {self.column(choice(KINDS))} "])
        order = f"{partition}ORDER BY {self.column(choice(KINDS))}{choice(DIRECTIONS)}, {unique}"
        over = f" OVER ({order} ROWS BETWEEN {choice(FRAMES)}{choice(['', ' EXCLUDE GROUP'])})"
        return choice(
            [
                (f"row_number(){over}", "int"),
                (f"ntile({choice([1, 4, 200])}){over}", "int"),
                (f"lag({value}){over}", kind),
                (f"lead({value}, ({self.column('int')} % 4)::int4, {other}){over}", kind),
                (f"{choice(['first_value', 'last_value'])}({value}){over}", kind),
                (f"nth_value({value}, 2){over}", kind),
                self.aggregate(over),
            ]
        )

    def _filled(self, form, depth):
        return re.sub(r"\{(\w+)\}", lambda hole: self.of(hole[1], depth), form)
