"""Generated statements over indexed, skewed and correlated tables, on which estimates go wrong."""

import random
from collections.abc import Iterator

# Low shop numbers have most of the orders. An order's state, time and id go together, and so do a
# shop's city and region. A few late orders have no units, or a note that is no number.
SETUP = """
CREATE TABLE shops AS
SELECT g AS id, g % 200 AS city, g % 200 / 20 AS region, 'shop ' || g AS name
FROM generate_series(1, 2000) g;
CREATE TABLE orders AS
SELECT g AS id, 1 + (1999 * (g * 7919::bigint % 100003 / 100003.0::float8) ^ 4)::int AS shop,
    timestamp '2024-01-01' + g * interval '3 min' AS placed, g * 31 % 9973 AS cents,
    CASE WHEN g > 98000 THEN 'open' WHEN g % 50 = 0 THEN 'void' ELSE 'paid' END AS state,
    CASE WHEN g > 99900 THEN 0 ELSE 1 + g % 7 END AS units,
    CASE WHEN g > 99900 THEN 'none' ELSE (g % 1000)::text END AS note,
    nullif(g % 4000, 0) AS buyer, jsonb_build_object('via', g % 5, 'code', g) AS extra
FROM generate_series(1, 100000) g;
CREATE TABLE visits AS
SELECT g AS id, CASE WHEN g % 3 = 0 THEN 1 ELSE g % 4000 END AS buyer, 1 + g * 13 % 2000 AS shop,
    timestamp '2024-01-01' + g * interval '7 min' AS seen
FROM generate_series(1, 40000) g;
ALTER TABLE shops ADD PRIMARY KEY (id);
ALTER TABLE orders ADD PRIMARY KEY (id);
ALTER TABLE visits ADD PRIMARY KEY (id);
CREATE INDEX ON orders (shop, placed);
CREATE INDEX ON orders (placed);
CREATE INDEX ON orders (buyer);
CREATE INDEX ON orders (md5(note));
CREATE INDEX ON visits (buyer);
CREATE VIEW priced AS SELECT *, cents / units AS price, note::int AS batch FROM orders;
ANALYZE;
"""

# Each {name} is one of that name's choices, and {number:N} is below N, with small ones likelier.
GRAMMAR = {
    "orders": [
        "o.id < {number:100000}",
        "o.id > 100000 - {number:100000}",
        "o.shop = {number:2000}",
        "o.shop + 0 < {number:2000}",
        "o.state = 'open' AND o.placed > timestamp '2024-07-20'",
        "o.state <> 'paid'",
        "date_trunc('year', o.placed) = '2024-01-01'",
        "o.placed < timestamp '2024-01-01' + interval '{number:5000} hours'",
        "o.cents % 100 <= {number:100}",
        "md5(o.note) = md5('{number:1000}')",
        "o.extra ->> 'via' = '3'",
        "o.note LIKE '{number:100}%'",
        "o.buyer IS NULL",
        "{orders} AND {orders}",
        "({orders} OR {orders})",
    ],
    "shops": [
        "s.id <= {number:2000}",
        "s.city = 7 AND s.region = 0",
        "s.region = {number:10}",
        "s.name LIKE '%{number:100}'",
        "s.id % 50 = 1",
    ],
    "value": [
        "o.cents",
        "o.cents * o.units",
        "length(md5(o.id::text))",
        "(o.extra ->> 'code')::int",
        "CASE WHEN o.units > 0 THEN o.price END",
        "CASE WHEN o.note <> 'none' THEN o.batch END",
    ],
    "key": ["o.shop", "o.state", "o.buyer", "o.placed::date", "o.extra -> 'via'"],
    "order": ["o.id", "o.placed DESC", "o.cents DESC, o.id", "o.shop, o.placed"],
    "join": [
        "priced o JOIN shops s ON s.id = o.shop",
        "shops s LEFT JOIN priced o ON s.id = o.shop",
    ],
    "visited": [
        "EXISTS (SELECT FROM visits v WHERE v.buyer = o.buyer AND v.shop <> o.shop)",
        "NOT EXISTS (SELECT FROM visits v WHERE v.buyer = o.buyer AND v.seen > o.placed)",
        "EXISTS (SELECT FROM visits v WHERE v.id <= o.id + {number:100})",
        "o.buyer IN (SELECT buyer FROM visits WHERE shop < {number:2000})",
        "(o.buyer, o.shop) NOT IN (SELECT buyer, shop FROM visits WHERE id < {number:3000})",
        "o.buyer = ANY (ARRAY(SELECT buyer FROM visits WHERE id < {number:300}))",
    ],
    "statement": [
        "SELECT count(*), sum({value}) FROM priced o WHERE {orders}",
        "SELECT {key}, count(*), max({value}) FROM priced o WHERE {orders} GROUP BY 1",
        "SELECT o.id, {value} FROM priced o WHERE {orders} ORDER BY {order} LIMIT {number:500}",
        "SELECT o.id, o.note, {value} FROM priced o WHERE {orders} AND {orders}",
        "SELECT s.region, sum({value}) FROM {join} WHERE {orders} AND {shops} GROUP BY 1",
        "SELECT o.id, s.name FROM {join} WHERE {orders} ORDER BY {order} LIMIT {number:500}",
        "SELECT o.id, s.name, {value} FROM {join} WHERE {orders} AND {shops}",
        "SELECT count(*) FROM priced o WHERE {orders} AND {visited}",
        "SELECT EXISTS (SELECT FROM {join} WHERE {orders} AND {shops})",
        "SELECT s.id, (SELECT max({value}) FROM priced o WHERE o.shop = s.id)"
        " FROM shops s WHERE {shops}",
        "SELECT s.id, last.cents FROM shops s, LATERAL (SELECT cents FROM orders o"
        " WHERE o.shop = s.id ORDER BY placed DESC LIMIT {number:5}) last WHERE {shops}",
        "SELECT s.id, CASE WHEN s.id < {number:20} THEN (SELECT count(*) FROM orders o"
        " WHERE o.cents > s.id) END FROM shops s WHERE {shops}",
        "SELECT id, n FROM (SELECT o.id, row_number() OVER (ORDER BY {order}) AS n"
        " FROM priced o WHERE {orders}) r WHERE n <= {number:100}",
        "SELECT count(*) FROM (SELECT rank() OVER (PARTITION BY {key} ORDER BY {order}) AS n"
        " FROM priced o WHERE {orders}) r WHERE n <= {number:5}",
        "SELECT count(*) FROM visits v JOIN orders o ON o.buyer = v.buyer OR o.id = v.id"
        " WHERE v.id < {number:2000}",
        "WITH c AS (SELECT o.id, {value} AS x FROM priced o WHERE {orders})"
        " SELECT EXISTS (SELECT FROM c WHERE x > 5), (SELECT count(*) FROM (TABLE c LIMIT 9) f)",
    ],
}


def _expand(template: str, source: random.Random) -> str:
    before, brace, rest = template.partition("{")
    if not brace:
        return template
    name, _, after = rest.partition("}")
    kind, _, bound = name.partition(":")
    chosen = str(int(int(bound) ** source.random())) if bound else source.choice(GRAMMAR[kind])
    return before + _expand(chosen + after, source)


def statements(seed: int, count: int) -> Iterator[str]:
    """All different, since a statement that repeats would gain from what was learned."""
    source = random.Random(seed)
    seen: set[str] = set()
    while len(seen) < count:
        sql = _expand("{statement}", source)
        if sql not in seen:
            seen.add(sql)
            yield sql
