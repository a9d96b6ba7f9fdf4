"""Generated groupings, joins, sorts and windows on enough rows for several chunks, runs, partitions and threads.

FUZZ_SEED and FUZZ_COUNT are as for test_random_queries.py, but only a fiftieth of the count is run.
"""

import random

import pytest

from pg_test.database import temporary_database
from pg_test.test_random_queries import SEEDS

TABLE = """
CREATE TABLE big AS SELECT
    g AS id, g / 3 AS rising, (280000 - g) / 40 AS falling, g % 50000 AS sawing,
    CASE WHEN h % 997 > 1 THEN g / 2 WHEN h % 997 = 1 THEN h % 140000 END AS straying,
    h % 90000 AS dense, nullif(h % 60000 * 7919, 0) AS sparse, 100000 / (1 + h % 100000) AS skewed, nullif(h % 7, 3) AS few,
    (h % 100003 / 100.0)::numeric(8,2) AS price, h % 40009 / 7.0 + 1e10 AS long,
    'part ' || g / 9 AS rising_text, nullif('user ' || h % 20000, 'user 5') AS repeated_text,
    CASE WHEN h % 3 = 0 THEN '' ELSE 'http://example.com/' || h % 150000 END AS rare_text, 'kind ' || h % 11 AS few_text,
    nullif(h % 65521 - 9000, 7) / 64::float8 AS measure, timestamp '2023-11-20' + g * interval '97.000013 s' AS seen
FROM generate_series(1, 280000) g, LATERAL (SELECT hashint4(g)::bigint & 2147483647) own (h);
ANALYZE
"""
CHANGES = """
UPDATE big SET sparse = 9223372036854775807, long = 1e40 / 7, rising_text = NULL WHERE id % 9001 = 5;
UPDATE big SET sparse = -9223372036854775808, rising = NULL, rare_text = 'changed' WHERE id % 9001 = 4000;
DELETE FROM big WHERE id % 7001 = 9
"""
INTEGERS = ["id", "rising", "falling", "sawing", "straying", "dense", "sparse", "skewed", "few"]
NUMBERS = [*INTEGERS, "price", "long"]
TEXTS = ["rising_text", "repeated_text", "rare_text", "few_text"]
PERIODS = [
    "extract(month FROM seen)",
    "extract(hour FROM seen)",
    "date_trunc('week', seen::date)::date - date '2000-01-01'",
    "length(to_char(seen::date, 'FMMonth'))",
]
JOINABLE = ["id", "rising", "sawing", "straying", "dense", "sparse", "long", "rising_text"]
FILTERS = [
    "true",
    "true",
    "few < 2",
    "id % 20000 < 3000",
    "id < 60000",
    "rare_text <> ''",
    "dense % 29 = 0",
    "rare_text LIKE '%e.c%1%7'",
    "rare_text NOT LIKE 'http://example.com/1%'",
    "few IN (0, 5) AND sawing < dense",
]
SETTINGS = [
    {},
    {},
    {"threads": 1},
    {"scratchpad": "16kB"},
    {"work_mem": "16MB"},
    {"simd": "portable"},
]


def as_number(value, column):
    return f"(length({value}) + ascii(right({value}, 1)))" if column in TEXTS else value


def grouping(rng, rows):
    keys = rng.sample(NUMBERS + TEXTS + PERIODS, rng.choice([1, 1, 2, 3]))
    number, other = rng.choice(NUMBERS), rng.choice(NUMBERS + TEXTS)
    total = rng.choice(
        [
            "count(*)",
            f"sum({number})",
            f"avg({number})",
            f"count(DISTINCT {other})",
            as_number(f"min({other})", other),
            f"max({number}) FILTER (WHERE few = 1)",
            "sum(measure)::numeric",
            "round(stddev(measure)::numeric, 2)",
            f"percentile_disc(0.7) WITHIN GROUP (ORDER BY {number} DESC)",
            "percentile_cont(0.25) WITHIN GROUP (ORDER BY measure)::numeric",
            f"mode() WITHIN GROUP (ORDER BY {rng.choice(INTEGERS)})",
            "length(string_agg(DISTINCT few_text, ',')) + sum(measure)::numeric",
        ]
    )
    listed = ", ".join(keys)
    return f"SELECT {as_number(keys[-1], keys[-1])}, {total} FROM {rows} GROUP BY {listed}"


def join(rng, rows):
    key, other = rng.choice(JOINABLE), rng.choice(NUMBERS + TEXTS)
    side = rng.choice(
        [
            f"SELECT {key}, {as_number(other, other)} AS value FROM big WHERE {rng.choice(FILTERS[2:])}",
            f"SELECT {key}, avg(price) AS value FROM big GROUP BY 1",
        ]
    )
    return f"SELECT few, value FROM {rows} {rng.choice(['', 'LEFT', 'FULL'])} JOIN ({side}) s USING ({key})"


def totals_for_each(rng, rows):
    key, value = rng.choice(["dense", "skewed", "sawing", "falling"]), rng.choice(NUMBERS)
    total = rng.choice(
        [
            "count(*)",
            f"count({value})",
            f"avg({value})",
            "max(coalesce(few, 9))",
            "sum(measure)::numeric",
        ]
    )
    return f"""SELECT own, {total} FROM (SELECT id, {rng.choice(INTEGERS)} FROM big WHERE id < 95000) k (wanted, own)
        LEFT JOIN {rows} ON {key} = wanted GROUP BY 1"""


def same_keys_again(rng, rows):
    key = rng.choice(["dense", "rising", "sawing"])
    return f"""SELECT id, price FROM {rows} JOIN (SELECT id FROM big WHERE id % 41 = 3) k (wanted) ON wanted = {key}
        JOIN (SELECT {key}, avg(price) * 0.9 AS least FROM big WHERE {rng.choice(FILTERS)} GROUP BY 1) s USING ({key})
        WHERE price > least"""


def order(rng):
    keys = rng.sample([*NUMBERS, *TEXTS, "seen", "measure"], rng.randint(1, 3))
    return ", ".join(key + rng.choice(["", " DESC", " NULLS FIRST"]) for key in keys)


def sort(rng, rows):
    count, offset = rng.choice([1, 100, 20000]), rng.choice([0, 0, 900, 40000])
    return f"SELECT id, dense FROM {rows} ORDER BY {order(rng)}, id LIMIT {count} OFFSET {offset}"


def window(rng, rows):
    call = rng.choice(["rank()", "dense_rank()", "sum(few)", "count(*)"])
    return f"SELECT id, {call} OVER (PARTITION BY {rng.choice(NUMBERS + TEXTS)} ORDER BY {order(rng)}) FROM {rows}"


def shares(rng, rows):
    value = rng.choice(NUMBERS)
    call = rng.choice(
        [f"avg({value})", f"sum({value})", f"max({value})", f"var_pop({value})", "count(few)"]
    )
    keys = ", ".join(
        rng.sample(["few", "few_text", "skewed", "falling", *PERIODS], rng.randint(0, 2))
    )
    return f"SELECT id, price - {call} OVER ({keys and 'PARTITION BY ' + keys}) FROM {rows}"


@pytest.fixture(scope="module")
def big(cluster):
    with temporary_database(cluster) as database:
        session = database.session()
        session.run(TABLE)
        session.load("big")
        yield session


@pytest.fixture
def session(big, seed):
    """For a third of the seeds, with changes that are not committed, and so can only be read from the heap."""
    big.run("BEGIN")
    if seed % 3 == 0:
        big.run(CHANGES)
    yield big
    big.run("ROLLBACK")


@pytest.mark.parametrize("seed", SEEDS[: max(1, len(SEEDS) // 50)])
def test_a_query_on_many_rows(session, seed):
    rng = random.Random(seed)
    rows = f"(SELECT * FROM big WHERE {rng.choice(FILTERS)}) b"
    query = rng.choice(
        [grouping] * 4 + [join, totals_for_each, same_keys_again, sort, window, shares]
    )(rng, rows)
    with session.configured(rng.choice(SETTINGS)):
        session.assert_offloaded(
            f"SELECT count(*), count(b), sum(a), sum(a::numeric * b), sum(b) FROM ({query}) q (a, b)"
        )
