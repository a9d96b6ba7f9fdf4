"""Random queries of which the engine may skip most of the work: the rest must give the same answer.

Each function takes a generator of random_edges.py.
"""

from pg_test.random_expressions import DIRECTIONS

# Columns that can be compared with their like in another table. Those with an x hold extremes.
ORDERED = ["k", "i2", "i4", "x8", "m", "n", "xn", "w", "f8", "xf8", "d", "xd", "ts", "xts"]
KEYS = ["g", "k", "p", "s", "e", "id % 2"]


def _key(generator, left, right):
    keys = generator.random.sample(KEYS, generator.random.choice([0, 1, 1, 1, 2]))
    return [f"{left}.{key} = {right}.{key}" for key in keys]


def _range(generator, column, left, right):
    sides = generator.random.sample([left, right], 2)
    return (
        f"{sides[0]}.{column} {generator.random.choice(['<', '<=', '>', '>='])} {sides[1]}.{column}"
    )


def guarded_subqueries(generator):
    choice = generator.random.choice
    source, own, alias = generator.rows()
    related = " AND ".join(
        _key(generator, "y", alias)
        + [_range(generator, choice(ORDERED), "y", alias)] * choice([0, 1])
    )
    inner = f"FROM {choice('abt')} y WHERE {related or 'y.k > 3'}"

    def value():
        return choice(
            [
                f"(SELECT count(*) {inner})",
                f"(SELECT max(y.i4) {inner})",
                f"(SELECT y.id {inner} ORDER BY y.id DESC LIMIT 1)",
                f"(EXISTS (SELECT {inner}))::int",
                f"({alias}.k IN (SELECT y.i2 {inner}))::int",
                f"(SELECT count(*) FROM t y JOIN t z USING (k) WHERE y.g = {choice('123')})",
            ]
        )

    first, second = own.predicate(0), own.predicate(0)
    column = choice(
        [
            f"CASE WHEN {first} THEN {value()} END",
            f"CASE WHEN {first} THEN 0 WHEN {second} THEN {value()} ELSE {value()} END",
            f"CASE WHEN {first} THEN 0 WHEN {value()} > 1 THEN {value()} END",
            f"CASE {alias}.g WHEN {choice('1279')} THEN {value()} END",
            f"coalesce({alias}.{choice(['k', 'id'])}, {value()}, {value()})",
            f"(({first}) {choice(['AND', 'OR'])} {value()} > 1)::int",
        ]
    )
    rows = f"SELECT {alias}.id, {alias}.p, {column} AS found {source}"
    return choice(
        [
            rows,
            f"SELECT sum({column}) {source}",
            f"SELECT b.id, CASE WHEN s.p THEN found END, b.p OR found > 0 FROM b LEFT JOIN ({rows}) s USING (id)",
            f"SELECT id, CASE WHEN p THEN found END FROM ({rows}) s WHERE id % 3 = 0 OR found > 1",
        ]
    )


def nearest_rows(generator):
    choice = generator.random.choice
    column, direction = choice(ORDERED), choice(DIRECTIONS)
    terms = [*_key(generator, "x", "y"), _range(generator, column, "x", "y")]
    terms += generator.random.sample(
        [
            _range(generator, choice([column, *ORDERED]), "x", "y"),
            "(x.id + y.id) % 17 = 0",
            "x.q",
            "y.q",
        ],
        choice([0, 0, 1, 2]),
    )
    on = " AND ".join(terms)
    order = f"y.{column}{direction}, y.id"
    # Either zero can be the greatest.
    plus_zero = " + 0" * (column == "xf8")
    outer = f"{choice('ab')} x"
    join = f"{outer} {choice(['', 'LEFT '])}JOIN t y ON {on}"
    first = f"SELECT y.id FROM t y WHERE {on} ORDER BY {order} LIMIT {choice('125')} OFFSET {choice('001')}"
    return choice(
        [
            f"SELECT x.id, s.id FROM {outer} {choice(['', 'LEFT '])}JOIN LATERAL ({first}) s ON true",
            f"SELECT x.id, (SELECT {choice(['min', 'max'])}(y.{column}) FROM t y WHERE {on}){plus_zero} FROM {outer}",
            f"SELECT DISTINCT ON (x.g) x.g, x.id, y.id FROM {join} ORDER BY x.g, {order}, x.id",
            f"SELECT x.id, y.id FROM {join} ORDER BY {order}, x.id LIMIT 7",
            f"SELECT * FROM (SELECT x.id, y.id, rank() OVER (PARTITION BY {choice(['x.id', 'y.g'])}"
            f" ORDER BY y.{column}{direction}) place FROM {join}) s WHERE place <= 2",
            f"SELECT x.id, count(y.id), sum(y.id) FROM {join} GROUP BY x.id",
        ]
    )


def first_of_each_partition(generator):
    choice = generator.random.choice
    function, breaker = choice([("rank", ""), ("row_number", ", id")])
    order = f"{choice([*ORDERED, 'p', 'id'])}{choice(DIRECTIONS)}{breaker}"
    keys = ", ".join(generator.random.sample(KEYS, choice([1, 2])))
    window = choice([f"PARTITION BY {keys} ", f"PARTITION BY {keys} ", ""]) + f"ORDER BY {order}"
    return f"SELECT * FROM (SELECT id, {function}() OVER ({window}) place FROM t) s WHERE place <= {choice([1, 2, 40])}"


def first_groups(generator):
    choice = generator.random.choice
    key = f"x.{choice(['id', 'i2', 'i4', 'm', 'f8', 'u', 'd', 'ts'])}"
    where = choice(["", "", "WHERE x.p", "WHERE y.id IS NULL", "WHERE y.q"])
    having = choice(["", "", "", "HAVING count(y.id) > 1"])
    return (
        f"SELECT {key}, x.g, count(y.id), sum(z.k) FROM t x LEFT JOIN a y ON y.k = x.k"
        f" {choice(['LEFT ', 'LEFT ', '', 'FULL '])}JOIN b z ON z.id = x.i2 {where} GROUP BY 1, 2 {having}"
        f" ORDER BY 1{choice(DIRECTIONS)}, 2 LIMIT {choice('0139')} OFFSET {choice('002')}"
    )


def joins_on_either(generator):
    choice = generator.random.choice
    pairs = [("k", "i2"), ("id", "k"), ("i2", "id"), ("g", "k"), ("n", "e"), ("s", "v")]
    arms = [
        f"(x.{left} = y.{right}{choice(['', '', ' AND y.p', ' AND x.m < y.m'])})"
        for left, right in generator.random.sample(pairs, choice([2, 2, 3]))
    ]
    on = f"({' OR '.join(arms)}){choice(['', '', ' AND x.q', ' AND x.id <> y.id'])}"
    negation = choice(["", "NOT "])
    return choice(
        [
            f"SELECT x.id, y.id, y.k FROM a x {choice(['', 'LEFT', 'RIGHT'])} JOIN b y ON {on}",
            f"SELECT x.id FROM a x LEFT JOIN b y ON {on} WHERE y.id IS NULL",
            f"SELECT x.id FROM a x WHERE {negation}EXISTS (SELECT FROM b y WHERE {on})",
            f"SELECT x.id, EXISTS (SELECT FROM b y WHERE {on}) FROM a x",
            f"SELECT x.id, x.g {negation}IN (SELECT y.g FROM b y WHERE {on}) FROM a x",
        ]
    )


def partly_read_with_queries(generator):
    choice = generator.random.choice

    def reader():
        where = f"WHERE id > {choice([0, 2040, 4500, 9999])}"
        return choice(
            [
                f"EXISTS (SELECT FROM c {where})",
                f"(SELECT count(*) FROM (SELECT FROM c {where} LIMIT {choice([0, 5, 3000])}) s)",
                f"(SELECT sum(n) FROM c {where})",
            ]
        )

    rows = f"SELECT t.id, t.k AS n FROM t {choice(['', 'LEFT JOIN a USING (id)', 'FULL JOIN a USING (i4)'])}"
    return f"WITH c AS ({rows}) SELECT {reader()}, {reader()}, {reader()}"


LAZY = [
    guarded_subqueries,
    nearest_rows,
    first_of_each_partition,
    first_groups,
    joins_on_either,
    partly_read_with_queries,
]
