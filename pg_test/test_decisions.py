"""What is offloaded, whole or in part, and what offload.why says about it."""

import pytest

from pg_test.database import temporary_database
from pg_test.session import offload_nodes

REPORT = "SELECT shop, sum(price) AS total FROM sales GROUP BY shop"
MEDIANS = ", ".join(f"percentile_disc(0.{n}) WITHIN GROUP (ORDER BY shop)" for n in range(1, 7))


@pytest.fixture(scope="module")
def shop(cluster):
    with temporary_database(cluster) as database:
        session = database.session()
        session.run("""
            CREATE TABLE sales AS SELECT g AS id, g % 200 AS shop, g % 977 / 4.0 AS price FROM generate_series(1, 300000) g;
            CREATE TABLE archive AS SELECT g AS id, md5(g::text) AS note FROM generate_series(0, 300000) g;
            ALTER TABLE sales ADD PRIMARY KEY (id);
            ALTER TABLE archive ADD PRIMARY KEY (id);
            CREATE TABLE parts (k int, day date, name text) PARTITION BY RANGE (day);
            CREATE TABLE early PARTITION OF parts FOR VALUES FROM (MINVALUE) TO ('2001-01-01');
            CREATE TABLE late PARTITION OF parts DEFAULT PARTITION BY HASH (k);
            CREATE TABLE even PARTITION OF late FOR VALUES WITH (MODULUS 2, REMAINDER 0);
            CREATE TABLE odd PARTITION OF late FOR VALUES WITH (MODULUS 2, REMAINDER 1);
            INSERT INTO parts SELECT g % 50, date '2000-01-01' + g % 1000, 'n' || g FROM generate_series(1, 30000) g;
            CREATE TABLE base (name varchar);
            CREATE TABLE first (CHECK (name < 'm')) INHERITS (base);
            CREATE TABLE second (CHECK (name = 'z')) INHERITS (base);
            INSERT INTO first VALUES ('a'); INSERT INTO second VALUES ('z');
            ANALYZE
        """)
        session.load("sales", "parts", "base")
        yield session


def why(session, sql, mode="auto"):
    with session.setting("offload.mode", mode):
        return session.run("SELECT * FROM offload.why(%s)", [sql]).fetchall()


@pytest.mark.parametrize(
    ("sql", "offloaded"),
    [
        (REPORT, 1),
        ("SELECT count(*) FROM sales WHERE shop IN (SELECT k FROM parts)", 1),
        ("SELECT count(*) FROM sales WHERE NOT EXISTS (SELECT FROM parts WHERE k = shop)", 1),
        # PostgreSQL's costs leave out most of what these take.
        (f"SELECT {MEDIANS} FROM sales", 1),
        ("SELECT count(*) FROM parts WHERE regexp_replace(name, '1+', 'x') LIKE '%x2%'", 1),
        (f"SELECT {MEDIANS} FROM sales WHERE id < 90", 0),
        ("SELECT * FROM sales WHERE id = 77", 0),
        ("SELECT sum(price) FROM sales WHERE id BETWEEN 500 AND 600", 0),
        ("SELECT shop FROM sales LIMIT 5", 0),
        ("SELECT id FROM sales ORDER BY id DESC LIMIT 5", 0),
        ("SELECT max(id) FROM sales", 0),
        ("SELECT count(*) FROM archive", 0),
        ("SELECT shop, sum(price), random() < 2 FROM sales GROUP BY shop", 1),
        (f"SELECT total, note FROM ({REPORT}) totals JOIN archive ON id = shop", 1),
    ],
)
def test_auto_decides_by_cost(shop, sql, offloaded):
    assert shop.assert_same(sql, "auto").offloaded == offloaded
    assert sum(row[1] for row in why(shop, sql)) == offloaded


def test_an_unloaded_table_keeps_its_index(shop):
    plan = shop.plan(f"SELECT total, note FROM ({REPORT}) totals JOIN archive ON id = shop", "auto")
    assert len(offload_nodes(plan)) == 1
    assert "archive_pkey" in str(plan)


def test_why_gives_both_costs(shop):
    [(fragment, offloaded, postgres, engine, reasons)] = why(shop, REPORT)
    assert (fragment, offloaded, reasons) == ("the whole statement", True, [])
    assert 0 < engine < postgres


@pytest.mark.parametrize(
    ("sql", "mode", "words"),
    [
        (
            "SELECT ctid, random() FROM sales",
            "auto",
            ["volatile function random()", "system column"],
        ),
        ("SELECT count(*) FROM archive", "auto", ['"archive" is not loaded: call offload.load']),
        ("SELECT * FROM sales WHERE id = $1", "auto", ["cheaper"]),
        (REPORT, "off", ["offload.mode is off"]),
        (f"/*+ NO_OFFLOAD */ {REPORT}", "auto", ["NO_OFFLOAD hint"]),
        (f"/*+ NO_OFFLOAD(sales) */ {REPORT}", "force", ['"sales" is named in a NO_OFFLOAD hint']),
        ("DELETE FROM sales", "force", ["it changes data"]),
        ("SELECT 1", "force", ["no user table"]),
    ],
)
def test_why_gives_every_reason(shop, sql, mode, words):
    _, offloaded, _, _, reasons = why(shop, sql, mode)[0]
    assert not offloaded
    assert all(any(word in reason for reason in reasons) for word in words), reasons


@pytest.mark.parametrize(
    ("text", "sqlstate"),
    [
        ("", "22023"),
        ("SELECT 1; SELECT 2", "22023"),
        ("DROP TABLE sales", "22023"),
        ("SELEC", "42601"),
        ("TABLE absent", "42P01"),
    ],
)
def test_why_refuses_what_is_not_one_query(shop, text, sqlstate):
    shop.assert_fails(f"SELECT * FROM offload.why('{text}')", sqlstate)


def test_a_hint_keeps_one_table_out(shop):
    sql = "/*+ OFFLOAD NO_OFFLOAD(archive) */ SELECT count(*), max(note) FROM sales JOIN archive USING (id) WHERE shop = 3"
    [node] = offload_nodes(shop.plan(sql, "off"))
    assert "archive" not in str(node)
    assert shop.outcome(sql, "off") == shop.oracle(sql.split("*/")[1])


@pytest.mark.parametrize("cache_mode", ["force_custom_plan", "force_generic_plan"])
@pytest.mark.parametrize(
    ("table", "condition", "values", "parts"),
    [
        ("parts", "day < $1::date", "'2000-06-01'", 1),
        ("parts", "day >= $1::date AND k = $2::int", "'2001-06-01', 7", 1),
        ("parts", "day = ANY ($1::date[])", "'{2002-01-01,2002-02-02}'", 2),
        ("parts", "day > (SELECT min(day) + $1::int FROM early)", "500", 3),
        ("parts", "k = $1::int", "NULL", 0),
        ("base", "name = $1::text", "'a'", 1),
    ],
)
def test_partitions_are_pruned(shop, cache_mode, table, condition, values, parts):
    sql = f"SELECT count(*), min(name) FROM {table} WHERE {condition}"
    shop.run(f"DEALLOCATE ALL; PREPARE pruned AS {sql}")
    with shop.setting("plan_cache_mode", cache_mode):
        shop.assert_same(f"EXECUTE pruned ({values})")
        nodes = offload_nodes(shop.plan(f"EXECUTE pruned ({values})", "force", "ANALYZE"))
    read = sum(node["Blocks From Store"] + node["Blocks From Heap"] for node in nodes)
    sizes = sorted(
        shop.heap_blocks(name)
        for name in (["early", "even", "odd"] if table == "parts" else ["first"])
    )
    assert read <= sum(sizes[len(sizes) - parts :])
    assert read > 0 or parts == 0


def nested(template, times):
    sql = "id"
    for _ in range(times):
        sql = template.format(sql)
    return sql


@pytest.mark.parametrize(
    ("sql", "is_whole"),
    [
        (f"SELECT max({nested('({} + 1)', 380)}) FROM sales", True),
        (f"SELECT max({nested('({} + 1)', 1500)}) FROM sales WHERE id < 9", False),
        (f"SELECT max({nested('nullif({}, 7)', 60)}) FROM sales WHERE id < 9", False),
        (f"SELECT max({nested('abs(hashint4({}) / 2)', 100)}) FROM sales WHERE id < 9", True),
        (f"SELECT count(*) FROM sales WHERE id IN ({','.join(map(str, range(65535)))})", True),
        (f"SELECT count(*) FROM sales WHERE id IN ({','.join(map(str, range(120000)))})", False),
        (
            f"SELECT count(*) FROM base WHERE {' OR '.join(f'length(name) = {n}' for n in range(5000))}",
            True,
        ),
        (
            f"SELECT count(*) FROM first {' '.join(f'JOIN first f{n} USING (name)' for n in range(60))}",
            True,
        ),
        (
            f"SELECT count(*) FROM first {' '.join(f'JOIN first f{n} USING (name)' for n in range(130))}",
            False,
        ),
        (" UNION ALL ".join(["SELECT name FROM first"] * 200), True),
        (
            nested("(SELECT id + id AS id FROM {} s WHERE id < 1 OFFSET 0)", 90).replace(
                "FROM id", "FROM sales"
            ),
            True,
        ),
    ],
    ids=[
        "deep",
        "too_deep",
        "doubling",
        "hosted",
        "list",
        "long_list",
        "or",
        "join",
        "wide_join",
        "union",
        "views",
    ],
)
def test_large_statements_run_or_are_declined(shop, sql, is_whole):
    assert (shop.assert_same(sql, "force").declined == 0) == is_whole


def test_guarded_expressions_raise_nothing(shop):
    for sql in [
        "SELECT id, CASE WHEN id < 0 THEN current_setting('no.such') END FROM sales WHERE id < 9",
        "SELECT CASE WHEN id = 0 THEN (SELECT (sales.id || 'x')::int FROM first) END FROM sales",
        "SELECT name::int FROM first WHERE name <> 'a'",
    ]:
        shop.assert_same(sql, "require")


def test_a_fragment_is_rescanned(shop):
    sql = f"SELECT a.ctid, total FROM archive a LEFT JOIN ({REPORT}) totals ON shop + 0 <= a.id WHERE a.id < 4"
    with shop.setting("enable_material", "off"):
        assert shop.assert_same(sql, "force").offloaded == 1


def test_beside_a_parallel_plan(shop):
    sql = f"SELECT count(*), max(a.ctid), max(md5(note)), (SELECT max(total) FROM ({REPORT}) totals WHERE md5(shop::text) > '5') FROM archive a"
    with shop.setting("parallel_setup_cost", "0"):
        assert "Gather" in str(shop.plan(sql, "force"))
        assert shop.assert_same(sql, "force").offloaded == 1
        with shop.setting("offload.work_mem", "64kB"):
            assert (
                shop.assert_same(
                    "SELECT count(DISTINCT id), sum(price) FROM sales", "force"
                ).fell_back
                == 1
            )


@pytest.mark.parametrize(
    "statement",
    [
        f"INSERT INTO totals {REPORT}",
        f"WITH report AS ({REPORT}) INSERT INTO totals SELECT * FROM report ON CONFLICT DO NOTHING",
        "INSERT INTO totals SELECT shop, sum(price) FROM sales WHERE shop NOT IN (SELECT shop FROM totals) GROUP BY 1",
    ],
)
def test_insert_select(shop, statement):
    shop.run(
        "DROP TABLE IF EXISTS totals; CREATE TABLE totals (shop int PRIMARY KEY, total numeric)"
    )
    outcome, rise = shop.counted(statement, "auto")
    assert (outcome.command_tag, rise.offloaded > 0) == ("INSERT 0 200", True)
    assert sorted(shop.rows("TABLE totals")) == sorted(shop.rows(REPORT))
