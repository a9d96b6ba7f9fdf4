"""Rewrites and encodings that only a larger table brings into play. Each must be taken, and change no answer."""

import json
import random

import pytest

from pg_test.database import temporary_database

TABLES = """
CREATE TABLE shop (id int PRIMARY KEY, name text, code char(6), rent numeric, area float8);
INSERT INTO shop SELECT g, nullif('shop ' || g % 150, 'shop 7'), 'c' || g % 9, g % 7 / 2.0, nullif(g % 5, 0) FROM generate_series(1, 300) g;
CREATE TABLE stock AS SELECT g % 500 AS product, g % 40 AS shop FROM generate_series(1, 2000) g;
CREATE TABLE sale AS SELECT
    g AS id, 1 + g * 7 % 310 AS shop, 2000 + g % 5 AS year, nullif(g % 13 - 3, 4)::smallint AS units,
    (g % 97 * 25 - 50)::bigint AS cents, 2147483647 - 3 - g % 1000 AS large, hashint8(g) * 4000000000::bigint AS wide,
    date '2023-01-01' + nullif(g % 700, 9) AS day, timestamp '2024-01-01' + g * interval '1 s' AS seen,
    (g % 9973 / 100.0)::numeric(8,2) AS price, (ARRAY['web', 'till', NULL, 'Phone'])[1 + g % 4] AS channel,
    CASE WHEN g % 500 > 0 THEN 'a note on sale ' || g * 31 || repeat('!', g % 50) END AS note, g % 3 = 0 AS is_paid,
    CASE g % 6 WHEN 0 THEN NULL ELSE jsonb_build_object('first', 'value ' || g, 'k' || g % 4, g, 'rare' || g % 999, true) END AS doc
FROM generate_series(1, 70000) g;
ANALYZE
"""
SUMS = "sum({0} + 1), sum({0} - 2), sum({0} + 2), sum({0} + {1})"
PIVOTS = """sum(price) FILTER (WHERE p.area > 2), count(units) FILTER (WHERE p.rent > 99), max(day) FILTER (WHERE name < 'shop 3'),
    sum(CASE WHEN p.area = 9 THEN units ELSE 0 END), sum(CASE WHEN p.rent > 1 THEN price ELSE 0 END), count(*) FILTER (WHERE p.id < 9)"""
OF_SALES = """count(*), count(units), avg(price), max(day), min(note), sum(coalesce(units, 5)), bit_or(units),
    count(*) FILTER (WHERE channel IS NULL), sum(CASE WHEN channel = 'web' THEN price ELSE 0 END)"""
YEARS = "WITH y AS (SELECT year, shop, {} AS total FROM sale GROUP BY 1, 2) SELECT * FROM y a JOIN y b USING (shop) WHERE a.year = 2001 AND {}"


@pytest.fixture(scope="module")
def shops(cluster):
    with temporary_database(cluster) as database:
        session = database.session()
        session.run(TABLES)
        session.load("shop", "stock", "sale")
        yield session


@pytest.mark.parametrize(
    ("sql", "in_plan"),
    [
        (f"SELECT channel, {SUMS.format('units', 4)} FROM sale GROUP BY 1", "count(sale.units)"),
        (f"SELECT {SUMS.format('large', 3)} FROM sale", "max(sale.large)"),
        (f"SELECT {SUMS.format('large', 3)} FROM sale WHERE id < 0", "max(sale.large)"),
        ("SELECT units, units - 1, 100 / (units + 9), 7, count(*) FROM sale GROUP BY 1, 2, 3, 4", '"Keys": "sale.units",'),
        ("SELECT p.*, count(s.id), count(DISTINCT year) FROM shop p FULL JOIN sale s ON s.shop = p.id GROUP BY p.id, name, code, rent, area", "only(p.name)"),
        ("SELECT p.id, name, rent, sum(price) FROM shop p JOIN sale s ON s.shop = p.id GROUP BY ROLLUP (year), p.id", "only(p.name)"),
        ("SELECT year, string_agg(DISTINCT channel, ','), count(*), avg(price), count(DISTINCT units) FROM sale GROUP BY 1", "sum(count)"),
        ("SELECT array_agg(DISTINCT channel) FILTER (WHERE is_paid), array_agg(DISTINCT units ORDER BY units DESC) FROM sale", "sale.is_paid, sale.channel, sale.units"),
        (f"SELECT p.id, name, {OF_SALES} FROM shop p LEFT JOIN sale s ON s.shop = p.id * 2 AND is_paid IS NOT NULL GROUP BY 1", "IS NULL) THEN"),
        (f"SELECT code, area, {OF_SALES} FROM shop p LEFT JOIN sale s ON s.shop = p.id + 99 AND rent > 1 GROUP BY 1, 2", "IS NULL) THEN"),
        ("SELECT product, count(*), sum(cents) FROM stock k LEFT JOIN sale s ON s.units = k.shop AND s.year = 2000 + product % 7 GROUP BY 1", "IS NULL) THEN"),
        ("SELECT p.id, count(s.id) FROM shop p LEFT JOIN sale s ON s.id < p.id AND name NOT LIKE '%1%2%' GROUP BY 1", "AND bound"),
        ("SELECT count(*), sum(k.shop) FROM shop p JOIN stock k ON k.product > length(name || code) * 40", "(bound * 40)"),
        ("SELECT product, sum(price), count(*) FROM stock JOIN sale USING (shop) GROUP BY 1", "sum(sum)"),
        (f"SELECT year, {PIVOTS} FROM sale s JOIN shop p ON p.id = s.shop GROUP BY 1", "THEN sum ELSE"),
        (f"SELECT {PIVOTS} FROM sale s JOIN shop p ON p.id = s.shop + 1000", "THEN sum ELSE"),
        ("SELECT count(*), sum(price) FROM stock k JOIN sale s ON k.shop = s.shop + 1000", "sum(sum)"),
        ("SELECT year, channel, shop, count(note), min(day), avg(price), grouping(channel, shop) FROM sale GROUP BY ROLLUP (1), CUBE (2, 3)", "Shared 4"),
        ("SELECT year, count(*), sum(cents) FROM sale WHERE id < 0 GROUP BY GROUPING SETS ((), year, (), year)", "Shared 2"),
        ("SELECT price / 2, cents / 7.0, price / (price + 1), 1 / (price + 0.01), wide / 0.003, -price / 1e9 FROM sale WHERE id % 9 = 0", "/ 2"),
        ("SELECT p.id, k.product, k.shop FROM shop p, stock k ORDER BY p.area, k.product DESC, p.rent + k.shop IS NULL, p.id, k.shop LIMIT 70 OFFSET 3", "Top"),
        ("SELECT p.id, k.product, k.shop FROM shop p, stock k ORDER BY p.area DESC, k.product, p.id, k.shop LIMIT 70 OFFSET 3", '"Count": "73"'),
        (YEARS.format("sum(price / 2)", "b.year = 2001 + 1"), "(sale.year = 2001) OR"),
        (YEARS.format("CASE avg(units) WHEN 0 THEN NULL ELSE stddev(units) / avg(units) END", "b.year > 2003"), "(sale.year > 2003)"),
        ("SELECT * FROM (SELECT DISTINCT year FROM sale) a LEFT JOIN (SELECT year, count(*) FROM sale s GROUP BY 1) b USING (year) WHERE a.year < 2002", "(s.year < 2002)"),
        ("SELECT id, doc @? '$.k1 ? (@ > 9 && $.rare7 == true)', jsonb_path_query_first(doc, '$.first'), doc @@ '$.k2 > 5', doc -> 'k1' @? '$.a' FROM sale", "doc.with(first)"),
        ("WITH w AS (SELECT s.id, p.name FROM sale s JOIN shop p ON p.id = s.shop) SELECT * FROM w a JOIN w b USING (name) WHERE a.id < 9 AND b.id > 69000", "(s.id < 9)"),
        ("SELECT key, count(*) FROM sale, jsonb_object_keys(doc) key GROUP BY 1", "doc.keys"),
        ("SELECT id, k.* FROM sale, jsonb_object_keys(doc) WITH ORDINALITY k WHERE id % 77 = 1", "doc.keys"),
    ],
)  # fmt: skip
def test_a_rewrite_is_made_and_keeps_the_answer(shops, sql, in_plan):
    shops.assert_offloaded_in_each_configuration(sql)
    assert in_plan in json.dumps(shops.plan(sql, "require"))


@pytest.mark.parametrize(
    ("sql", "sqlstate"),
    [
        (f"SELECT {SUMS.format('large', 4)} FROM sale", "22003"),
        ("SELECT units FROM sale GROUP BY units, 1 / units", "22012"),
        (YEARS.format("sum(price) / (year - 2004)", "b.year = 2002"), "22012"),
        ("SELECT jsonb_object_keys(doc -> 'first') FROM sale", "22023"),
    ],
)
def test_a_rewrite_keeps_the_error(shops, sql, sqlstate):
    shops.assert_fails_alike(sql, sqlstate)


def test_a_cached_plan_notices_that_the_primary_key_has_gone(session):
    session.run("CREATE TABLE k (id int PRIMARY KEY, name text); INSERT INTO k VALUES (1, 'a')")
    session.load("k")
    session.run("PREPARE names AS SELECT id, name FROM k GROUP BY 1, 2 ORDER BY 2")
    assert len(session.outcome("EXECUTE names", "require").rows) == 1
    session.run("ALTER TABLE k DROP CONSTRAINT k_pkey; INSERT INTO k VALUES (1, 'b')")
    assert len(session.outcome("EXECUTE names", "require").rows) == 2


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT * FROM sale",
        "SELECT * FROM sale WHERE id % 211 = 3",
        "SELECT note, cents, seen FROM sale WHERE shop < 70",
        "SELECT count(*), sum(cents), avg(wide), sum(units) FROM sale WHERE cents BETWEEN -26 AND 101 AND units <> 2",
        "SELECT count(*) FROM sale WHERE cents BETWEEN 1 AND 24",
        "SELECT id FROM sale WHERE cents IN (-50, 3, 75) AND shop IN (1, 8, 300) AND day <> '2023-01-02'",
        "SELECT id FROM sale WHERE channel <> 'till' AND seen <> '2024-01-01 00:00:04' AND seen < '2024-01-01 1:00:00.5'",
        "SELECT min(id), max(wide), min(seen), max(cents), count(*) FROM sale WHERE id > 3000",
        "SELECT min(day), max(units), bool_and(is_paid) FROM sale",
        "SELECT shop, avg(wide), var_samp(wide), stddev_pop(price), stddev(units) FROM sale GROUP BY 1",
        "SELECT mean, count(*) FROM (SELECT shop, avg(price) AS mean FROM sale GROUP BY 1) m JOIN sale USING (shop) GROUP BY 1",
        "SELECT id, to_char(day, 'Mon YY'), day - date_trunc('month', day)::date, CASE WHEN units <> 0 THEN 9 / units END FROM sale",
        "SELECT year, sum(CASE WHEN channel = 'web' THEN price END), sum(CASE WHEN is_paid THEN price ELSE 0 END),"
        " max(CASE WHEN units > 2 THEN 1 ELSE units END) FROM sale GROUP BY 1",
    ],
)
def test_packed_values_give_the_same_answer(shops, sql):
    shops.assert_offloaded_in_each_configuration(sql)


DENSE = "(hashint4(id) & 2147483647) % 60000"
MEANS = "(SELECT shop, nullif(avg(wide::numeric * id) / 7, 0) AS mean FROM sale WHERE shop % 9 > 0 GROUP BY 1) m RIGHT JOIN sale USING (shop)"


@pytest.mark.parametrize(
    "sql",
    [
        # Keys that follow the order of the rows, with NULLs and strays among them.
        "SELECT id / 3, count(*), sum(price), max(note) FROM sale GROUP BY 1",
        "SELECT CASE WHEN id % 999 > 1 THEN id / 2 WHEN id % 999 = 1 THEN id % 7 END, year % 2, sum(cents) FROM sale GROUP BY 1, 2",
        "SELECT date_trunc('second', seen - id % 5 * interval '1 s'), count(DISTINCT channel) FROM sale GROUP BY 1",
        # Keys that fill their range: with NULLs, with a stray, and with groups that get only NULLs or late scales.
        f"SELECT {DENSE}, count(*), count(units), sum(units), min(day), max(price), bit_or(units) FROM sale GROUP BY 1",
        f"SELECT nullif({DENSE}, 77), sum(CASE WHEN id < 30000 OR id % 5 = 0 THEN price END), max(note) FROM sale GROUP BY 1",
        f"SELECT CASE WHEN id = 61000 THEN 1 << 30 ELSE {DENSE} END, sum(cents), avg(wide) FROM sale GROUP BY 1",
        f"SELECT {DENSE} + 9223372036854700000, sum(CASE WHEN id < 25000 THEN price WHEN id % 3 = 0 THEN price * 0.5 END) FROM sale GROUP BY 1",
        f"SELECT {DENSE} - 9223372036854775807 - 1, sum(price::float8 * 100 - price::float8 * 100 + units) FROM sale GROUP BY 1",
        # Windows over whole partitions, of which there are few, one, or too many.
        "SELECT id, avg(price) OVER w, count(note) OVER w, max(note) OVER w, count(*) OVER w FROM sale WINDOW w AS (PARTITION BY channel, units)",
        "SELECT id, price - avg(price) OVER (), sum(units / 4::float8) OVER (), stddev(wide) OVER (), min(day) FILTER (WHERE id < 0) OVER () FROM sale",
        "SELECT id, price / sum(price + 1) OVER (PARTITION BY id % 30000), sum(wide) OVER (PARTITION BY price / 7) FROM sale",
        # Distinct values of many groups, and of groups of which one has most rows.
        "SELECT left(note, 18), channel, count(DISTINCT cents) FROM sale GROUP BY 1, 2",
        "SELECT day, sum(DISTINCT id % 999), count(DISTINCT note), count(*) FROM sale GROUP BY 1",
        "SELECT CASE WHEN id % 3 = 0 THEN day END, count(DISTINCT wide) FROM sale GROUP BY 1",
        # Many strings as keys, and constants that meet compressed ones.
        "SELECT left(note, 20), channel, count(*), min(id) FROM sale GROUP BY 1, 2",
        "SELECT count(DISTINCT note), count(DISTINCT doc ->> 'first'), count(DISTINCT right(note, 25)) FROM sale",
        "SELECT id FROM sale WHERE note = 'a note on sale 93!!!' OR note = 'a note on sale 93!!' OR note = ''",
        "SELECT count(*) FROM sale WHERE note <> 'a note on sale 93!!!' AND note <> 'é' AND channel >= 'till'",
        "SELECT count(*) FROM sale WHERE note LIKE '%on sale 1%!!' AND note NOT LIKE '%77%'",
        "SELECT count(*) FROM sale WHERE note NOT LIKE 'a note on sale 12%' AND note LIKE '%'",
        # Days that no row has are evaluated ahead, and one of them fails.
        "SELECT 1000 / (d - date '2024-05-01'), to_char(d, 'Mon'), count(*) FROM (SELECT date '2024-01-01' + id / 700 FROM sale OFFSET 0) s (d) GROUP BY 1, 2",
        # Long numerics that a join repeats.
        f"SELECT mean, count(DISTINCT units), max(mean), sum(mean) FROM {MEANS} GROUP BY 1",
        f"SELECT id, mean, mean > wide, mean / (cents + 1), rank() OVER (ORDER BY mean) FROM {MEANS} WHERE id % 9 = 2",
        f"SELECT id, mean FROM {MEANS} ORDER BY mean DESC NULLS LAST, note, id LIMIT 300",
        # The first few by keys that are costly to rank, with many ties.
        "SELECT id FROM sale ORDER BY channel DESC, units NULLS FIRST, price / 7, note DESC, id LIMIT 50 OFFSET 7",
        "SELECT id FROM sale ORDER BY is_paid, units / 3::float8 DESC, note NULLS FIRST, id LIMIT 1",
        "SELECT id, wide::numeric * wide / (id * 7 + 0.001), -wide * 1e12 / (price + 3), 1e20 / id FROM sale WHERE id % 13 = 0",
        "SELECT id, seen AT TIME ZONE 'Europe/Paris', (seen + interval '89 days 8 hours') AT TIME ZONE 'Europe/Paris' FROM sale",
    ],
)  # fmt: skip
def test_a_quick_path_for_many_rows_gives_the_same_answer(shops, sql):
    shops.assert_offloaded_in_each_configuration(sql)
    shops.run(
        "BEGIN; UPDATE sale SET note = 'a note on sale 93!!!', seen = seen + '9 h' WHERE id % 5003 = 1"
    )
    try:
        shops.assert_offloaded(sql)
    finally:
        shops.run("ROLLBACK")


def test_values_take_only_the_bits_that_they_need(shops):
    encodings = dict(
        shops.rows(
            "SELECT column_name::text, encoding FROM offload.columns WHERE relation = 'sale'::regclass"
        )
    )
    assert [encodings[it] for it in ("year", "seen", "is_paid")] == [
        f"integer, {it}-bit" for it in (3, 11, 1)
    ]


def test_groups_of_a_pattern_that_ends_with_the_text_are_postgresqls(session):
    rng = random.Random(5)
    atoms = [
        "a",
        "b",
        "a*",
        "b?",
        "[ab]+",
        ".*",
        "(?:ab)?",
        "(?:ba)*",
        "[^b]{1,2}",
        "(?:a|bc)",
        "(?:a|ab)",
        "c?",
    ]

    def piece():
        text = "".join(rng.choices(atoms, k=rng.randint(1, 2)))
        return rng.choice(["{}", "{}", "({})", "({})", "(?:{}(c?))"]).format(text)

    session.run("""CREATE TABLE word AS WITH RECURSIVE w (word) AS (
        SELECT '' UNION ALL SELECT word || c FROM w, unnest('{a,b,c}'::text[]) c WHERE length(word) < 5) TABLE w""")
    session.load("word")
    native = 0
    for _ in range(600):
        pattern = rng.choice(["", "^"]) + "".join(piece() for _ in range(rng.randint(2, 4))) + "$"
        sql = f"SELECT word, regexp_match(word, '{pattern}') FROM word"
        session.assert_offloaded(sql)
        native += not session.analyzed_node(sql)["PostgreSQL Functions"]
    assert native > 100
