"""Random queries, each with exactly one right answer."""

import itertools
from random import Random

from pg_test.random_expressions import (
    COMPARISONS,
    DIRECTIONS,
    KINDS,
    WITHOUT_MIN_AND_MAX,
    Expressions,
    canonical,
    merged,
    table_scope,
)

SMALL_TABLES = ["a", "b"] * 15 + ["one", "empty"]
# Columns with few enough values that two tables have some in common.
JOIN_KEYS = ["k", "k", "k", "g", "i2", "x8", "s", "c", "e", "r", "xd", "xf8", "iv", "j", "uid"]
JOINS = ["JOIN", "JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"]
SET_OPERATIONS = [
    f"{name}{all}" for name in ("UNION", "INTERSECT", "EXCEPT") for all in ("", " ALL")
]
# The share of queries that may hold pieces which only PostgreSQL runs.
PARTIAL = 1 / 7
GROUPINGS = [*["{}"] * 9, "ROLLUP ({})", "CUBE ({})", "GROUPING SETS (({}), (), 1)"]


class QueryGenerator:
    def __init__(self, seed):
        self.random = Random(seed)
        self.aliases = (f"r{number}" for number in itertools.count())
        self.ctes = []
        self.may_be_partial = self.chance(PARTIAL)
        # Whether the engine may give the query up, as it does for every error.
        self.may_fall_back = False
        self.family = "general"

    def query(self):
        # PostgreSQL runs a subquery once for each row, so the large table gets shallow ones.
        large = self.chance(0.25)
        source, scope = self.from_clause(large)
        body, kinds = self.select(source, scope, {}, depth=1 if large else 2, small=not large)
        if self.chance(0.12):
            body = self.combined(body, kinds, {})
        if self.chance(0.4):
            body = self.ordered(body, kinds, limited=self.chance(0.6))
        return f"WITH {', '.join(self.ctes)} {body}" if self.ctes else body

    def chance(self, probability):
        return self.random.random() < probability

    def expressions(self, *scopes):
        return Expressions(self.random, merged(*scopes))

    def table(self, name=None):
        alias = next(self.aliases)
        table = f"{name or self.random.choice(SMALL_TABLES)} {alias}"
        if self.may_be_partial and self.chance(0.15):
            table += " TABLESAMPLE BERNOULLI (70) REPEATABLE (1)"
        return table, table_scope(alias), alias

    def from_clause(self, large):
        source, scope, first = self.table("t" if large else None)
        for _ in range(self.random.choice([0, 0, 1] if large else [0, 1, 1, 2])):
            if self.chance(0.3):
                joined, added = self.derived_join(scope, lateral=not large and self.chance(0.5))
            else:
                joined, added = self.table_join(scope, first, large)
            source, scope = f"{source} {joined}", merged(scope, added)
        return source, scope

    def table_join(self, scope, first, large):
        table, added, alias = self.table()
        join = self.random.choice(JOINS)
        key = self.random.choice(["k", "i2"] if large else JOIN_KEYS)
        condition = f"{first}.{key} = {alias}.{key}"
        # PostgreSQL runs a full join only on an equality.
        if join != "FULL JOIN" and not large and self.chance(0.15):
            condition = f"({condition} OR {first}.m > {alias}.m + 1200)"
        elif join != "FULL JOIN" and not large and self.chance(0.1):
            condition = f"{first}.{key} > {alias}.{key} AND {first}.i2 < {alias}.i2 - 60"
        if self.chance(0.4):
            condition += f" AND {self.expressions(scope, added).predicate(0)}"
        return f"{join} {table} ON {condition}", added

    def derived_join(self, scope, lateral):
        table, inner, _ = self.table()
        body, kinds = self.select(table, inner, scope if lateral else {}, depth=0, first="int")
        if self.chance(0.15):
            body = self.combined(body, kinds, scope if lateral else {})
        if self.chance(0.3):
            body = self.ordered(body, kinds, limited=True)
        alias = next(self.aliases)
        source = f"LATERAL ({body})" if lateral else f"({body})"
        if not lateral and self.chance(0.4):
            source = f"with_{alias}"
            self.ctes.append(f"{source} AS {self.random.choice(['', 'MATERIALIZED '])}({body})")
        added = merged(*({kind: [f"{alias}.c{at}"]} for at, kind in enumerate(kinds)))
        condition = f"{alias}.c0 % 7 = {self.expressions(scope).column('int')} % 7"
        join = self.random.choice(["JOIN", "LEFT JOIN"])
        return f"{join} {source} {alias} ON {condition}", added

    def select(self, source, scope, outer, depth, first=None, small=True):
        """Returns a SELECT of columns c0, c1 ... and their kinds. `first` is the kind of c0."""
        where = self.where(scope, outer, depth)
        kinds = [first or self.random.choice(KINDS)]
        kinds += self.random.choices(KINDS, k=self.random.randint(0, 3))
        own = self.expressions(scope)
        distinct = tail = ""
        if self.chance(0.45):
            kinds = kinds[: self.random.randint(1 if first else 0, 2)]
            outputs = [canonical(own.of(kind, 1), kind) for kind in kinds]
            if outputs:
                keys = ", ".join(str(at + 1) for at in range(len(outputs)))
                tail = " GROUP BY " + self.random.choice(GROUPINGS).format(keys)
            for _ in range(self.random.randint(1, 3)):
                call, kind = own.aggregate()
                outputs.append(call)
                kinds.append(kind)
            if self.chance(0.25):
                call, kind = own.aggregate()
                tail += f" HAVING {call} {self.random.choice(COMPARISONS)} {own.literal(kind)}"
        else:
            outputs = [self.output(kind, scope, outer, depth) for kind in kinds]
            # PostgreSQL computes a frame with an exclusion afresh for each row.
            while small and self.chance(0.2):
                ids = [name for name in scope["int"] if name.endswith(".id")]
                is_unique = " JOIN " not in source and self.chance(0.5)
                call, kind = own.positional_call(ids[0]) if is_unique else own.window_call()
                outputs.append(call)
                kinds.append(kind)
            if self.may_be_partial and self.chance(0.15):
                outputs.append("generate_series(1, 2)")
                kinds.append("int")
            if self.chance(0.2):
                distinct = "DISTINCT "
                outputs = list(map(canonical, outputs, kinds))
        columns = ", ".join(f"{output} AS c{at}" for at, output in enumerate(outputs))
        return f"SELECT {distinct}{columns} FROM {source}{where}{tail}", kinds

    def normalized(self, body, kinds):
        """The same rows, with equal values printed alike."""
        alias = next(self.aliases)
        columns = (f"{canonical(f'{alias}.c{at}', kind)} AS c{at}" for at, kind in enumerate(kinds))
        return f"{', '.join(columns)} FROM ({body}) {alias}"

    def combined(self, body, kinds, outer):
        table, scope, _ = self.table()
        own = self.expressions(scope)
        columns = ", ".join(canonical(own.of(kind, 1), kind) for kind in kinds)
        other = f"SELECT {columns} FROM {table}{self.where(scope, outer, 0)}"
        if self.chance(0.15):
            rows = (", ".join(canonical(own.literal(kind), kind) for kind in kinds) for _ in "ab")
            other = f"VALUES ({'), ('.join(rows)})"
        operation = self.random.choice(SET_OPERATIONS)
        return f"SELECT {self.normalized(body, kinds)} {operation} {other}"

    def ordered(self, body, kinds, limited):
        """Sorts on every column, so that rows which tie are identical."""
        positions = self.random.sample(range(1, len(kinds) + 1), len(kinds))
        keys = ", ".join(f"{at}{self.random.choice(DIRECTIONS)}" for at in positions)
        distinct = f"DISTINCT ON ({positions[0]}) " if self.chance(0.15) else ""
        sql = f"SELECT {distinct}{self.normalized(body, kinds)} ORDER BY {keys}"
        if limited:
            count = self.random.choice([1, 3, 20, 2100])
            sql += self.random.choice(["", "", " OFFSET 2"])
            sql += f" FETCH FIRST {count} ROWS {self.random.choice(['ONLY', 'ONLY', 'WITH TIES'])}"
        return sql

    def output(self, kind, scope, outer, depth):
        if depth and self.chance(0.15):
            visible = merged(scope, outer)
            if kind == "bool":
                return self.subquery_test(visible, depth - 1)
            return self.scalar_subquery(kind, visible, depth - 1)
        return self.expressions(scope, scope, outer).of(kind, 3 if depth else 1)

    def where(self, scope, outer, depth):
        conditions = []
        if outer:
            conditions.append(self.correlation(scope, outer))
        if self.chance(0.5):
            conditions.append(self.expressions(scope, scope, outer).of("bool", 2))
        if depth and self.chance(0.4):
            conditions.append(self.subquery_test(merged(scope, outer), depth - 1))
        if self.may_be_partial and self.chance(0.3):
            conditions.append(f"{self.expressions(scope).column('int')} % 3 + random() >= 1")
        connective = self.random.choice([" AND ", " AND ", " AND ", " OR "])
        return f" WHERE {connective.join(conditions)}" if conditions else ""

    def correlation(self, scope, outer):
        kind = self.random.choice(["int", "int", "int", "text", "numeric", "date"])
        inner = self.expressions(scope).column(kind)
        # The same column of an outer table is the likeliest to hold the same values.
        namesakes = [name for name in outer[kind] if name.split(".")[1] == inner.split(".")[1]]
        other = self.random.choice(namesakes or outer[kind])
        operator = self.random.choice(["=", "=", "=", "=", "<", "<>", "IS NOT DISTINCT FROM"])
        return f"{inner} {operator} {other}"

    def subquery_source(self, outer, depth):
        table, scope, _ = self.table(self.random.choice(["b"] * 8 + ["one", "empty"]))
        where = self.where(scope, outer if self.chance(0.75) else {}, depth)
        return f"FROM {table}{where}", self.expressions(scope)

    def subquery_test(self, outer, depth):
        kind = self.random.choice(["int", "int", "text", "numeric", "date"])
        left = self.expressions(outer).column(kind)
        operator = self.random.choice(COMPARISONS)
        if self.chance(0.25):
            return f"({left} {operator} {self.scalar_subquery(kind, outer, depth)})"
        if self.chance(0.08):
            return self.dominance_test(outer)
        source, inner = self.subquery_source(outer, depth)
        tests = ["EXISTS", "NOT EXISTS", f"{left} IN", f"{left} NOT IN"] * 2
        tests += [f"{left} {operator} ANY", f"{left} {operator} ALL"]
        return f"({self.random.choice(tests)} (SELECT {inner.of(kind, 1)} {source}))"

    def dominance_test(self, outer):
        table, scope, _ = self.table("a")
        kinds = self.random.choices(
            ["int", "numeric", "float", "date"], k=self.random.randint(2, 3)
        )
        sides = [self.expressions(scope), self.expressions(outer)]
        terms = [
            f" {self.random.choice('<>')}= ".join(side.column(kind) for side in sides)
            for kind in kinds
        ]
        better = " OR ".join(term.replace("= ", " ") for term in terms)
        negation = self.random.choice(["NOT ", "NOT ", ""])
        return (
            f"({negation}EXISTS (SELECT FROM {table} WHERE {' AND '.join(terms)} AND ({better})))"
        )

    def scalar_subquery(self, kind, outer, depth):
        source, inner = self.subquery_source(outer, depth)
        value = canonical(inner.of(kind, 1), kind)
        forms = [f"SELECT {value} {source} ORDER BY 1{self.random.choice(['', ' DESC'])} LIMIT 1"]
        if kind not in WITHOUT_MIN_AND_MAX:
            forms += [f"SELECT {self.random.choice(['min', 'max'])}({value}) {source}"]
        if kind == "int":
            forms += [f"SELECT count(*) {source}", f"SELECT count(DISTINCT {value}) {source}"]
        if kind == "numeric":
            forms += [f"SELECT sum({value}) {source}", f"SELECT avg({value}) {source}"]
        return f"({self.random.choice(forms)})"
