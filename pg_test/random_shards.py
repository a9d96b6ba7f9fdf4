"""Generates queries over the tables of data/shards.sql whose answers do not depend on any order of rows."""

from random import Random

# By table and kind. Equal values of a `key` look alike, and its order is total.
VALUES = {
    "o": {
        "int": ["o.units", "o.id", "o.product", "o.customer", "o.units * 2 + 1", "coalesce(o.units, 9)", "length(o.note)", "(o.doc ->> 'size')::int", "o.tags[2]", "o.big", "CASE o.code WHEN 'x' THEN 1 WHEN 'yy' THEN o.units END"],
        "numeric": ["o.amount", "o.loose", "o.amount * o.units", "round(o.amount, 1)", "CASE WHEN o.paid THEN o.amount ELSE 0.00 END", "extract(hour FROM o.placed)"],
        "float": ["o.weight", "o.weight * 2", "abs(o.weight)", "o.units::float8"],
        "key": ["o.customer", "o.customer", "o.product", "o.units", "o.note", "o.code", "o.paid", "o.mood", "o.day", "o.id % 3", "upper(o.note)", "o.loose::text", "o.placed::date", "date_trunc('day', o.placed)", "date_trunc('month', o.day)", "to_char(o.placed, 'YYYY-MM HH24')", "o.doc ->> 'shop'", "o.amount > 20", "o.tags", "o.wait", "o.note || o.code", "o.mood::text", "o.placed::text"],
        "condition": ["o.paid", "o.units > 1", "o.customer = 7", "o.customer < 20", "o.customer IN (3, 44, 45)", "o.customer IS NULL", "o.note LIKE '%a%'", "o.note = 'o''clock'", "o.note < 'b'", "o.note ~ '^[[:alpha:]]$'", "o.mood = 'glad'", "o.mood > 'sad'", "o.placed >= '2024-03-31 02:30'", "o.placed < date '2024-10-10'", "o.day < current_date", "o.placed + interval '1 day' < '2024-04-03'", "o.doc @> '{\"size\": 1}'", "2 = ANY (o.tags)", "o.amount BETWEEN 3 AND 30", "o.units IS DISTINCT FROM 2", "o.id < 0", "o.product IN (SELECT id FROM products WHERE price > 9)", "o.amount > (SELECT avg(price) FROM products)", "EXISTS (SELECT FROM visits w WHERE w.customer = o.customer AND w.seconds > 9)", "o.code = 'yy'", "o.weight > 0.5"],
    },
    "c": {
        "int": ["c.tier", "c.id", "coalesce(c.tier, 5)"],
        "key": ["c.region", "c.tier", "c.id", "c.mood", "extract(month FROM c.joined)", "coalesce(c.region, 'none')"],
        "condition": ["c.tier <> 1", "c.region IS NULL", "c.region >= 'east'", "c.id BETWEEN 10 AND 40", "c.mood <> 'fine'"],
    },
    "p": {
        "numeric": ["p.price"],
        "int": ["p.id"],
        "key": ["p.kind", "p.id", "p.mood", "p.price > 10"],
        "condition": ["p.price < 20", "p.kind <> 'toy'", "p.kind IS NULL", "p.mood < 'glad'"],
    },
    "v": {"int": ["v.seconds", "v.seconds + 1"], "key": ["v.page", "v.customer", "v.seconds > 5"], "condition": ["v.seconds > 3", "v.page <> '/p1'"]},
    "b": {"int": ["b.depot"], "float": ["b.load"], "key": ["b.depot"], "condition": ["b.depot <> 2"]},
    "r": {"int": ["r.units"], "numeric": ["r.amount"], "key": ["r.note", "r.paid"], "condition": ["r.units > 3", "r.id % 5 = 0"]},
}  # fmt: skip
JOINS = {
    "c": "customers c ON c.id = o.customer",
    "p": "products p ON p.id = o.product",
    "v": "visits v ON v.customer = o.customer",
    "b": "parcels b ON b.id = o.id",
    "r": "orders r ON r.customer = o.customer AND r.product = o.product",
}
ORDERS = ["orders o"] * 6 + [
    "(SELECT * FROM orders WHERE id % 4 > 0) o",
    "(SELECT * FROM orders ORDER BY id DESC LIMIT 200) o",
    "(SELECT * FROM orders WHERE paid UNION ALL SELECT * FROM orders WHERE units = 1) o",
]
SPREADS = ["var_pop", "var_samp", "stddev_pop", "stddev"]
PAIRED = ["covar_pop", "covar_samp", "regr_count", "regr_avgx", "regr_avgy", "regr_sxx", "regr_sxy"]


class ShardQuery:
    def __init__(self, seed):
        self.random = Random(seed)
        self.pick = self.random.choice
        self.tables = ["o", *self.random.sample(list(JOINS), self.pick([0, 0, 1, 1, 1, 2, 3]))]

    def chance(self, share):
        return self.random.random() < share

    def value(self, *kinds):
        tables = [it for it in self.tables if any(kind in VALUES[it] for kind in kinds)]
        own = VALUES[self.pick(tables)]
        return self.pick([value for kind in kinds for value in own.get(kind, [])])

    def condition(self):
        first = self.value("condition")
        return self.pick(
            [first, first, first, f"NOT ({first})", f"({first} OR {self.value('condition')})"]
        )

    def rows(self):
        sql = f"FROM {self.pick(ORDERS)}"
        for table in self.tables[1:]:
            kind = self.pick(["JOIN"] * 4 + ["LEFT JOIN"] * 3 + ["RIGHT JOIN", "FULL JOIN"])
            sql += f" {kind} {JOINS[table]}"
            if kind != "FULL JOIN" and self.chance(0.3):
                sql += f" AND {self.pick(VALUES[self.pick(['o', table])]['condition'])}"
        conditions = [self.condition() for _ in range(self.pick([0, 0, 1, 1, 2]))]
        return f"{sql} WHERE {' AND '.join(conditions)}" if conditions else sql

    def ordered(self):
        """A value that has `min` and `max`."""
        return self.pick(
            [
                self.value("int"),
                self.value("float"),
                "o.note",
                "o.day",
                "o.placed",
                "o.mood",
                "o.amount",
                "o.code",
            ]
        )

    def aggregate(self):
        only = f" FILTER (WHERE {self.condition()})" if self.chance(0.2) else ""
        exact, number, key = (
            self.value("int", "numeric"),
            self.value("int", "numeric", "float"),
            self.value("key"),
        )
        x, y, whole = self.value("float"), self.value("float"), self.value("int")
        return self.pick([
            f"count(*){only}", f"count(*){only}", f"count({key}){only}", f"sum({number}){only}", f"sum({number}){only}",
            f"avg({number}){only}", f"sum({exact} * ({whole})::numeric){only}", f"{self.pick(['min', 'max'])}({self.ordered()}){only}",
            f"count(DISTINCT {key}){only}", f"count(DISTINCT {key}){only}", "count(DISTINCT o.customer)", f"{self.pick(['sum', 'avg'])}(DISTINCT {whole}){only}",
            f"{self.pick(SPREADS)}({exact}){only}", f"round(({self.pick(SPREADS)}({x}){only})::numeric + 1e-9 / 7, 5)",
            f"round(({self.pick(PAIRED)}({y}, {x}){only})::numeric + 1e-9 / 7, 4)",
            f"{self.pick(['bool_and', 'bool_or'])}({self.value('condition')}){only}",
            f"{self.pick(['bit_and', 'bit_or', 'bit_xor'])}({whole}){only}", f"{self.pick(['sum', 'avg'])}(o.wait){only}",
            self.pick([f"string_agg(o.note, ',' ORDER BY o.note){only}", f"percentile_disc(0.5) WITHIN GROUP (ORDER BY {whole}){only}", f"array_agg(DISTINCT {whole}){only}"]),
        ])  # fmt: skip

    def keys(self, least=0):
        return list(
            dict.fromkeys(
                self.value("key") for _ in range(max(least, self.pick([0, 1, 1, 1, 2, 3])))
            )
        )

    def ending(self, width):
        """Sorts by all columns, so that a limit leaves no choice."""
        if self.chance(0.5):
            return ""
        places = self.random.sample(range(1, width + 1), width)
        order = ", ".join(f"{it}{self.pick(['', ' DESC', ' NULLS FIRST'])}" for it in places)
        return f" ORDER BY {order}{self.pick(['', ' LIMIT 1', ' LIMIT 7', ' LIMIT 5 OFFSET 3', ' FETCH FIRST 4 ROWS WITH TIES'])}"

    def grouping(self):
        keys = self.keys()
        columns = keys + [self.aggregate() for _ in range(self.pick([1, 1, 2, 4]))]
        listed, group = ", ".join(keys), ""
        if keys:
            forms = [listed] * 6 + [
                f"ROLLUP ({listed})",
                f"CUBE ({listed})",
                f"GROUPING SETS (({listed}), ())",
            ]
            group = f" GROUP BY {self.pick(forms)}"
            if self.chance(0.1):
                columns.append(f"grouping({keys[0]})")
            if self.chance(0.1):
                columns.append("sum(count(*)) OVER ()")
        if self.chance(0.25):
            group += f" HAVING {self.pick(['count(*) > 3', 'sum(o.units) > 2', 'max(o.day) IS NOT NULL', 'count(DISTINCT o.note) > 1'])}"
        ending = self.ending(len(columns))
        if keys and self.chance(0.15) and group == f" GROUP BY {listed}":
            ending = f" ORDER BY {listed} LIMIT 6"
        sql = f"SELECT {', '.join(columns)} {self.rows()}{group}"
        if group.startswith((" GROUP BY ROLLUP", " GROUP BY CUBE", " GROUP BY GROUPING")):
            # PostgreSQL does not sort by a key that WHERE fixes, although a grouping set makes it null.
            sql = f"SELECT * FROM ({sql} OFFSET 0) sets"
        return sql + ending

    def listing(self):
        keys = self.keys(least=1)
        return f"SELECT {self.pick(['', 'DISTINCT '])}{', '.join(keys)} {self.rows()}{self.ending(len(keys))}"

    def firsts(self):
        key, other = self.value("key"), self.value("key")
        return f"SELECT DISTINCT ON (1) {key}, {other} {self.rows()} ORDER BY 1, 2 DESC{self.pick(['', ' LIMIT 3'])}"

    def nested(self):
        key, whole = self.value("key"), self.value("int")
        inner = f"SELECT {key} AS k, count(*) AS n, sum({whole}) AS s {self.rows()} GROUP BY 1"
        return self.pick([
            f"SELECT n, count(*), max(s) FROM ({inner}) g GROUP BY n",
            f"WITH g AS ({inner}) SELECT k, n FROM g WHERE n >= (SELECT avg(n) FROM g)",
            f"SELECT k, rank() OVER (ORDER BY s) FROM ({inner}) g",
            f"WITH g AS (SELECT {key} AS k, {whole} AS w {self.rows()}) SELECT k, avg(w) FROM g GROUP BY k",
            f"SELECT count(*) FROM parcels WHERE id IN (SELECT {whole} {self.rows()})",
            f"SELECT {key} {self.rows()} {self.pick(['UNION', 'EXCEPT', 'INTERSECT ALL'])} SELECT {key} {self.rows()}",
            f"SELECT q.id, (SELECT count(*) FROM orders WHERE product = q.id), EXISTS (SELECT {self.rows()}) FROM products q",
        ])  # fmt: skip

    def text(self):
        return self.pick(
            [self.grouping] * 6
            + [self.listing, self.listing, self.firsts, self.nested, self.nested]
        )()
