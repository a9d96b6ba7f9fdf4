"""Operators that do not fit in memory spill, and a join corrects a bad estimate."""

import pytest

from pg_test.database import temporary_database

TABLES = """
    CREATE TABLE big AS SELECT id, hashint4(id) & 131071 AS key, md5((id / 2)::text) AS hash,
        CASE WHEN id % 5 > 0 THEN 7 ELSE id END AS skewed, nullif(id % 1000, 0) / 8.0 AS amount,
        CASE WHEN id % 9000 = 0 THEN 1e40 ELSE id % 77 END AS wide, id % 3 = 0 AS flag, id / 7.0::float8 AS ratio,
        nullif(id % 4000, 1) AS part
    FROM generate_series(1, 250000) id;
    CREATE TABLE other AS SELECT * FROM big WHERE id % 4 > 0;
    ANALYZE
"""
LIMIT_BYTES = 6 << 20
CHECKSUM = "count(*), sum(hashtext(x.hash)::int8 + x.id), sum(hashtext(y.hash)::int8 * 3), sum(x.amount + y.wide)"
JOINS = [
    *(f"SELECT {CHECKSUM} FROM big x {kind} JOIN other y ON x.key = y.id" for kind in ("", "LEFT", "RIGHT", "FULL")),
    f"SELECT {CHECKSUM} FROM big x JOIN other y ON x.hash = y.hash AND x.amount IS NOT DISTINCT FROM y.amount",
    f"SELECT {CHECKSUM} FROM big x JOIN other y ON x.id + 0 = y.skewed",
    f"SELECT {CHECKSUM} FROM other y LEFT JOIN big x ON x.id = y.skewed AND x.flag",
    "SELECT count(*), max(hash) FROM big x WHERE NOT EXISTS (SELECT FROM other y WHERE y.hash = x.hash AND y.id < x.id)",
    "SELECT count(*), max(hash) FROM other x WHERE EXISTS (SELECT FROM big y WHERE y.key = x.id AND y.hash > x.hash)",
]  # fmt: skip
OTHERS = [
    "SELECT hash, count(*), sum(amount), max(wide), bool_or(flag), min(ratio) FROM big GROUP BY hash",
    "SELECT key, count(DISTINCT hash), string_agg(hash, '' ORDER BY id), count(*) FROM big GROUP BY key",
    "SELECT count(DISTINCT hash), count(DISTINCT key), sum(id) FROM big",
    "SELECT id, hash, wide FROM big ORDER BY key DESC, id",
    "SELECT id FROM big ORDER BY skewed, amount NULLS FIRST, hash, id OFFSET 100000 LIMIT 270000",
    "SELECT skewed FROM big ORDER BY skewed",
    'SELECT id FROM big ORDER BY hash COLLATE "en-x-icu", id',
    "SELECT DISTINCT ON (key) id, hash FROM big ORDER BY key, id DESC",
    "SELECT id, rank() OVER w, sum(amount) OVER w, lag(hash) OVER w FROM big WINDOW w AS (PARTITION BY key ORDER BY id)",
    "WITH kept AS MATERIALIZED (SELECT hash, id FROM big) SELECT max(hash) FROM kept UNION ALL SELECT min(hash || id) FROM kept",
]  # fmt: skip


@pytest.fixture(scope="module")
def tables(cluster):
    with temporary_database(cluster) as database:
        database.session().run(TABLES)
        database.session().load("big", "other")
        yield database


@pytest.fixture
def tight(tables):
    session = tables.session()
    session.run(f"SET offload.work_mem = '{LIMIT_BYTES}B'; SET work_mem = '64MB'")
    yield session
    session.connection.close()


@pytest.mark.parametrize("sql", JOINS + OTHERS)
def test_it_spills_within_the_limit(tight, sql):
    tight.assert_offloaded(sql)
    node = tight.analyzed_node(sql)
    assert node["Spilled Bytes"] > 0
    assert node["Peak Memory Bytes"] <= LIMIT_BYTES


@pytest.fixture
def small_scratchpad(tables):
    session = tables.session()
    session.run("SET offload.scratchpad = '32kB'; SET work_mem = '64MB'")
    yield session
    session.connection.close()


@pytest.mark.parametrize("sql", JOINS + OTHERS)
def test_it_fits_a_small_scratchpad(small_scratchpad, sql):
    small_scratchpad.assert_offloaded(sql)
    node = small_scratchpad.analyzed_node(sql)
    assert node["Spilled Bytes"] == 0
    assert (
        "Vector Rows" in str(node)
        or node["Partitioned Rows"] > 0
        or "ORDER BY" in sql
        or "WITH" in sql
    )


def test_a_join_that_is_far_larger_than_the_scratchpad_is_partitioned(small_scratchpad):
    sql = "SELECT count(*), sum(y.id) FROM big x LEFT JOIN other y ON x.id * 1000003::int8 = y.id * 1000003::int8"
    small_scratchpad.assert_offloaded(sql)
    assert "'Partitioned': True" in str(small_scratchpad.analyzed_node(sql))


def test_states_that_fit_only_apart_get_a_task_each(small_scratchpad):
    joins = (
        f"LEFT JOIN other {y} ON {y}.id = x.part + {n} AND {y}.id < 2000"
        for n, y in enumerate("abc")
    )
    sql = f"SELECT sum(a.key), sum(b.key), sum(c.key) FROM big x {' '.join(joins)}"
    small_scratchpad.assert_offloaded(sql)
    assert "'Starts Task': True" in str(small_scratchpad.analyzed_node(sql))


def test_an_average_is_divided_only_for_the_top_rows(tables):
    sql = "SELECT key, avg(amount), count(*) FROM big GROUP BY 1 ORDER BY 3 DESC, 1 LIMIT 5"
    session = tables.shared_session()
    session.assert_offloaded(sql)
    [top] = session.analyzed_node(sql)["Operators"]
    assert (top["Name"], top["Rows"]) == ("Project", 5)


@pytest.mark.parametrize("kind", ["JOIN", "FULL JOIN"])
@pytest.mark.parametrize("guesses", [0, 1, 2, 4])
def test_a_build_side_spills_whatever_its_estimate(tight, kind, guesses):
    hidden = " AND ".join(["true", *(f"id > (SELECT -{n} - 1)" for n in range(guesses))])
    sql = f"SELECT {CHECKSUM} FROM big x {kind} (SELECT * FROM other WHERE {hidden}) y ON x.key = y.id"
    tight.assert_offloaded(sql)
    node = tight.analyzed_node(sql)
    assert node["Spilled Bytes"] > 0
    assert node["Peak Memory Bytes"] <= LIMIT_BYTES


def test_the_clusters_limit_makes_a_query_spill_too(tight):
    tight.run(f"RESET offload.work_mem; SET offload.max_work_mem = '{LIMIT_BYTES}B'")
    tight.assert_offloaded(OTHERS[0])
    assert tight.analyzed_node(OTHERS[0])["Spilled Bytes"] > 0


def test_temp_file_limit_holds(tight):
    tight.run("SET temp_file_limit = '1MB'")
    assert "temp_file_limit" in tight.assert_fails(OTHERS[3], "0A000", "require")
    assert tight.assert_same(OTHERS[3]).fell_back == 1


def test_a_cursor_reads_from_a_file_that_has_no_name(tight):
    tight.run("SET offload.mode = require; BEGIN")
    tight.run("DECLARE sorted CURSOR FOR SELECT id, hash FROM big ORDER BY -id")
    assert tight.rows("FETCH sorted")[0][0] == 250000
    assert tight.rows("SELECT * FROM pg_ls_tmpdir()") == []
    tight.run("MOVE 200000 sorted")
    assert tight.rows("FETCH sorted")[0][0] == 49999


@pytest.mark.parametrize("kind", ["JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"])
@pytest.mark.parametrize("kept", [5000, 200000])
def test_a_join_swaps_sides_that_were_misjudged(tables, kind, kept):
    """A subquery hides a condition from the sample, and each is then taken to keep a third."""
    session, guesses = (
        tables.shared_session(),
        " AND ".join(f"id > (SELECT -{n} - 1)" for n in range(6)),
    )
    sql = f"""SELECT {CHECKSUM} FROM (SELECT * FROM big WHERE {guesses}) x
        {kind} (SELECT * FROM other WHERE id < (SELECT {kept}) AND id > (SELECT -1)) y ON x.key + 1 = y.id"""
    session.assert_offloaded(sql)
    assert ("Sides Swapped" in str(session.analyzed_node(sql))) == (kept == 5000)


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT y.hash, y.flag, count(*), sum(x.amount), min(x.ratio) FROM big x JOIN other y ON y.id = x.part GROUP BY 1, 2",
        "SELECT left(y.hash, 9), x.flag, avg(x.wide) FROM big x JOIN other y ON y.key = x.part AND y.flag <= x.flag GROUP BY 1, 2",
    ],
)  # fmt: skip
def test_rows_are_grouped_before_they_meet_wide_keys(tables, sql):
    session = tables.shared_session()
    session.assert_offloaded(sql)
    assert str(session.analyzed_node(sql)).count("'Name': 'Group'") == 2


def test_a_window_over_more_rows_than_are_gathered_at_once(tables):
    session = tables.session()
    session.run("SET work_mem = '256MB'")
    session.assert_offloaded("""
        SELECT count(*), sum(length(before) + amount + wide), sum(ratio::int), count(*) FILTER (WHERE flag), count(amount)
        FROM (
            SELECT lag(hash) OVER (ORDER BY id DESC, n) before, amount, wide, ratio, flag
            FROM big, generate_series(1, 5) n
        ) s
    """)
