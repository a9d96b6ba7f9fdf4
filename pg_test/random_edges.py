"""Random queries at the edges of what a rewrite may assume, each still with exactly one right outcome.

random_queries.py makes equal values print alike, breaks every tie and never fails. Here equal values are told
apart, ties stay, and an error is the outcome wherever PostgreSQL raises it under every plan.
"""

from pg_test.random_expressions import (
    COMPARISONS,
    DIRECTIONS,
    KINDS,
    TEXT_MATCHES,
    canonical,
    table_scope,
)
from pg_test.random_laziness import LAZY
from pg_test.random_queries import QueryGenerator

# For a kind: two forms of any value that are equal but print differently, and tests that tell them apart.
VARIANTS = {
    "numeric": (
        ["round({}, 1)", "round(round({}, 1), 3)"],
        ["scale({}) = 1", "{}::text LIKE '%00'"],
    ),
    "float": (
        ["({}::float8 + 0)", "(-(0 - {}::float8))"],
        ["{}::text <> '-0'", "atan2({}, -1) > 0"],
    ),
    "text": (
        ["rtrim({})::bpchar", "(rtrim({}) || '  ')::bpchar"],
        ["{} LIKE '% '", "octet_length({}) < 3"],
    ),
    "jsonb": (
        [
            "jsonb_build_object('k', 1.0, 'v', {} IS NULL)",
            "jsonb_build_object('k', 1.00, 'v', {} IS NULL)",
        ],
        ["{} ->> 'k' = '1.0'", "{}::text LIKE '%00%'", "concat({}['k']) = '1.00'"],
    ),
    "interval": (
        ["justify_interval({})", "(justify_interval({}) + '1 day' - '24 hours')"],
        ["extract(hour FROM {}) >= 0", "{}::text LIKE '%24:00%'"],
    ),
}


class EdgeGenerator(QueryGenerator):
    def __init__(self, seed):
        super().__init__(seed)
        self.may_be_partial = False
        self.edge = self.random.choice(EDGES)
        self.family = self.edge.__name__

    def query(self):
        return self.edge(self)

    def rows(self, name=None):
        """FROM and WHERE over one table, its expressions and its alias."""
        table, scope, alias = self.table(name or self.random.choice("ab"))
        where = self.where(scope, {}, 0) if self.chance(0.4) else ""
        return f"FROM {table}{where}", self.expressions(scope), alias

    def inexact(self, own):
        """A float whose sums round."""
        scale = self.random.choice(["1e16", "0.1", "1e-3", "3"])
        return f"({own.column('int')} % 1000 * CASE WHEN {own.predicate(0)} THEN {scale} ELSE 0.7 END::float8)"

    def failing(self, own):
        value = own.column("int")
        return self.random.choice(
            [
                f"1 / ({value} % 3)",
                f"({value} % 5 * 20000)::int2",
                f"sqrt({value} % 4 - 1)",
                f"(SELECT id FROM b WHERE b.g = {value} % 7)",
            ]
        )

    def tested_difference(self):
        """The survivors all come from the left, so they have its form."""
        kind = self.random.choice(list(VARIANTS))
        forms, tests = VARIANTS[kind]
        sides = []
        for form in self.random.sample(forms, 2):
            source, own, _ = self.rows()
            sides.append(f"SELECT {form.format(own.column(kind))} AS c {source}")
        body = self.random.choice([" EXCEPT ", " EXCEPT ALL "]).join(sides)
        # EXCEPT ALL may show either side's form, as may PostgreSQL's own plans.
        if " ALL " in body:
            body = f"SELECT DISTINCT c FROM ({sides[0]}) d EXCEPT ALL {sides[1]}"
        test = self.random.choice(tests).format("s.c")
        return f"SELECT * FROM ({body}) s WHERE {self.random.choice(['', 'NOT '])}({test})"

    def variants_as_arguments(self):
        """Whatever is computed once for equal values must not be."""
        source, own, alias = self.rows()
        value = f"{alias}.{self.random.choice(['e', 'xf4', 'xf8', 'iv', 'j', 'v::bpchar'])}"
        reader = self.random.choice(
            [
                f"shown({value})",
                f"(SELECT max(concat({value}, b.g)) FROM b)",
                f"(SELECT count(*) FROM b WHERE length(concat({value})) > b.g)",
            ]
        )
        return f"SELECT {own.column('int')}, {reader} {source}"

    def unpadded_characters(self):
        source, own, _ = self.rows("b")
        texts = self.random.choices(["'a'", "'a '", "'a  '", "'ab'", "'ab '", "NULL"], k=5)
        rows = ", ".join(f"ROW({text}::bpchar)" for text in texts)
        function = f"unnest(ARRAY[{rows}]) {{}}(c char({self.random.choice([3, 6])}))"
        self.may_fall_back = True
        inner = f"(SELECT {own.column('int')} AS n {source}) s, {function.format('x')}"
        return self.random.choice(
            [
                f"SELECT x.c::text, count(*), sum(n) FROM {inner} GROUP BY x.c",
                f"SELECT count(*) FROM {inner} JOIN {function.format('y')} ON x.c = y.c",
                f"SELECT count(DISTINCT x.c) FROM {inner}",
            ]
        )

    def outer_references(self):
        """A subquery with an outer column in any of its clauses."""
        outer, own, _ = self.rows("b")
        source, inner, alias = self.rows("b")
        small = f"coalesce(abs({own.column('int')} % 4), 1)"
        value, key = f"{inner.column('int')} % 100", f"{inner.column('int')} % 5"
        unit, order = self.random.choice([("ROWS", f"{alias}.id, {value}"), ("GROUPS", key)])
        frame = self.random.choice(
            [f"{small} PRECEDING", f"BETWEEN 1 PRECEDING AND {small} FOLLOWING"]
        )
        body = self.random.choice(
            [
                f"SELECT sum({value}) OVER (ORDER BY {order} {unit} {frame}) {source}",
                f"SELECT sum({value}) OVER (PARTITION BY {key} > {small} ORDER BY {value} * {small}) {source}",
                f"SELECT ntile(1 + {small}::int) OVER (ORDER BY {value}) {source}",
                f"SELECT count(*) {source} GROUP BY {key} + {small} > 2",
                f"SELECT count(*) {source} GROUP BY {key} HAVING count(*) > {small}",
                f"SELECT sum({value} * {small}) FILTER (WHERE {key} <> {small}) {source}",
                f"SELECT DISTINCT {key} / (1 + {small}) {source}",
                f"SELECT {value} {source} ORDER BY {value} * (2 * {small} - 3) LIMIT 3",
                f"SELECT {value} {source} ORDER BY 1 LIMIT {small} OFFSET {small}",
                f"SELECT {key} {source} EXCEPT ALL VALUES ({small}), (1 + {small})",
                f"SELECT y.id FROM b x LEFT JOIN one y ON x.g = {small}",
            ]
        )
        self.may_be_partial = "OFFSET" in body or "VALUES" in body
        return f"SELECT {small}, (SELECT sum(c * c) + count(*) FROM ({body}) s(c)) {outer}"

    def negated_keys(self):
        """Simplification rewrites the negation of a key into something that no longer looks like it."""
        source, own, alias = self.rows("a")
        kind = self.random.choice(["int", "numeric", "date", "text"])
        key = f"({own.column(kind)} {self.random.choice(COMPARISONS)} {own.column(kind)})"
        shown = self.random.choice([f"NOT {key}", f"{key} = false", f"NOT ({key} AND true)"])
        if self.chance(0.4):
            return f"SELECT {key}, {shown}, count(*) {source} GROUP BY {key}"
        kind = self.random.choice(KINDS)
        dependent = canonical(self.expressions(table_scope("d")).column(kind), kind)
        source = source.replace("FROM ", "FROM keyed d, ", 1)
        source += f" {'AND' if ' WHERE ' in source else 'WHERE'} d.g = {alias}.g"
        return f"SELECT {dependent}, {key}, {shown}, count(*) {source} GROUP BY d.id, {key}"

    def repeated_primary_keys(self):
        """The child has each row again with the signs changed, so a product is the same from either row."""
        a, b = self.random.sample(["i2::int8", "i4::int8", "m", "f8::numeric"], 2)
        return f"SELECT id, {a} * {b}, count(*) FROM inherited GROUP BY id"

    def related_keys(self):
        """Grouping sets whose keys are parts of each other, or of what the translator makes of a test."""
        source, own, _ = self.rows()
        text, other = own.column("text"), own.column("text")
        related, test = self.random.choice(
            [
                (f"lower({text})", f"{text} {self.random.choice(TEXT_MATCHES)}"),
                (f"upper({text})", f"{text} {self.random.choice(TEXT_MATCHES)}"),
                (f"ARRAY[{text}, 'a']", f"'a' = ANY (ARRAY[{text}, 'a'])"),
                (f"{text} || {other}", f"length({text} || {other}) > 4"),
            ]
        )
        sets = self.random.choice(["CUBE", "ROLLUP", "GROUPING SETS"])
        keys = ", ".join(self.random.sample([text, related], 2))
        return f"SELECT {text}, {related}, {test}, count(*) {source} GROUP BY {sets} ({keys})"

    def ordered_floats(self):
        source, own, alias = self.rows()
        value = self.inexact(own)
        order = f"ORDER BY {own.column('int')}{self.random.choice(DIRECTIONS)}, {alias}.id, {value}"
        function = self.random.choice(["sum", "avg", "var_pop", "stddev"])
        if self.chance(0.5):
            return f"SELECT {alias}.p, {function}({value} {order}) {source} GROUP BY 1"
        reach = self.random.choice([2, 30])
        return f"SELECT {function}({value}) OVER ({order} ROWS BETWEEN {reach} PRECEDING AND 9 FOLLOWING) {source}"

    def users_aggregates(self):
        source, own, alias = self.rows()
        self.may_fall_back = True
        if self.chance(0.25):
            return f"SELECT first_sum({own.column('int')}, ({self.failing(own)})::numeric) {source}"
        function = self.random.choice(["multiplied", "blended", "halved"])
        value = self.random.choice([self.inexact(own), f"({own.column('int')} % 3)::float8"])
        return f"SELECT {alias}.k, {function}({value} ORDER BY {alias}.id, {value}) {source} GROUP BY 1"

    def users_functions(self):
        source, own, _ = self.rows()
        kind = self.random.choice(KINDS)
        function = self.random.choice(["stamped", "shown"])
        self.may_be_partial = function == "stamped"
        return f"SELECT count(DISTINCT {function}({own.of(kind, 1)})) {source}"

    def stored_sizes(self):
        source, _, alias = self.rows()
        self.may_be_partial = True
        size = f"pg_column_size({alias}.{self.random.choice(['s', 'u', 'm', 'j', 'raw', 'arr'])})"
        return f"SELECT {self.random.choice([size, f'sum({size})'])} {source}"

    def unread_columns(self):
        """PostgreSQL computes every column of a WITH query that it materializes."""
        source, own, _ = self.rows()
        self.may_fall_back = True
        body = f"SELECT {own.column('int')} AS n, {self.failing(own)} AS unread {source}"
        return self.random.choice(
            [
                f"WITH c AS MATERIALIZED ({body}) SELECT sum(n) FROM c",
                f"WITH c AS MATERIALIZED ({body}) SELECT n FROM c WHERE n % 3 = 1",
                f"WITH c AS ({body}) SELECT min(n) FROM c UNION ALL SELECT count(*) FROM c",
            ]
        )

    def ties(self):
        """Which rows win is open, but not their keys, nor that two readers of one WITH query agree."""
        key, count = self.random.choice(["g", "k", "p"]), self.random.choice([1, 3, 40])
        order = f"ORDER BY {key}{self.random.choice(DIRECTIONS)}"
        chosen = self.random.choice(
            [
                f"SELECT id, {key} FROM t {order} LIMIT {count}",
                f"SELECT DISTINCT ON ({key}) id, {key} FROM t {order}",
                f"SELECT id, {key} FROM (SELECT *, row_number() OVER ({order}) place FROM t) s WHERE place <= {count}",
            ]
        )
        self.may_be_partial = self.chance(0.5)
        test = "x.id IN (SELECT id FROM top)" + " AND random() < 2" * self.may_be_partial
        return f"WITH top AS ({chosen}) SELECT x.{key}, {test} FROM top x JOIN one ON x.id + one.id > 0"


EDGES = [
    EdgeGenerator.tested_difference,
    EdgeGenerator.variants_as_arguments,
    EdgeGenerator.unpadded_characters,
    EdgeGenerator.outer_references,
    EdgeGenerator.outer_references,
    EdgeGenerator.negated_keys,
    EdgeGenerator.repeated_primary_keys,
    EdgeGenerator.related_keys,
    EdgeGenerator.ordered_floats,
    EdgeGenerator.users_aggregates,
    EdgeGenerator.users_functions,
    EdgeGenerator.stored_sizes,
    EdgeGenerator.unread_columns,
    EdgeGenerator.ties,
    *LAZY,
]
