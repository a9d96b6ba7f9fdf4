"""Functions that the engine has no kernel for: SQL ones that are inlined, and those that PostgreSQL runs for it."""

import pytest

FUNCTIONS = """
CREATE FUNCTION taxed(amount int) RETURNS numeric LANGUAGE sql AS 'SELECT amount * 1.19';
CREATE FUNCTION labelled(amount int) RETURNS text LANGUAGE sql AS $$SELECT 'at ' || taxed(amount)$$;
CREATE FUNCTION drawn(amount int) RETURNS bool LANGUAGE sql AS 'SELECT random() < amount + 2';
CREATE FUNCTION entries(least_id int) RETURNS SETOF ledger STABLE LANGUAGE sql AS 'SELECT * FROM ledger WHERE id >= least_id';
CREATE FUNCTION halves(n int) RETURNS TABLE (half int, label text) STABLE LANGUAGE plpgsql
    AS $$BEGIN WHILE n > 0 LOOP n := n / 2; half := n; label := nullif('h' || n, 'h3'); RETURN NEXT; END LOOP; END$$;
CREATE FUNCTION slowly(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN n + 1; END';
CREATE TYPE pair AS (a int, gone int, b text);
ALTER TYPE pair DROP ATTRIBUTE gone
"""


@pytest.fixture
def session(ledger):
    ledger.run(FUNCTIONS)
    return ledger


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT labelled(amount), sum(taxed(id)) FROM ledger GROUP BY labelled(amount)",
        "SELECT memo, count(*) FROM entries(500) GROUP BY 1",
        "SELECT l.id, e.memo FROM ledger l, entries(l.id + 19990) e",
    ],
)
def test_a_sql_function_is_inlined_whatever_its_label(session, sql):
    session.assert_offloaded(sql)
    assert session.analyzed_node(sql)["PostgreSQL Functions"] == []


def test_a_function_that_is_volatile_inside_is_declined(session):
    assert "volatile" in session.assert_fails(
        "SELECT count(*) FROM ledger WHERE drawn(amount)", "0A000", "require"
    )


def test_a_cached_plan_follows_an_inlined_function(session):
    session.run("PREPARE total AS SELECT sum(taxed(id)) FROM entries(19000)")
    before = session.outcome("EXECUTE total", "require").rows
    session.run(
        "CREATE OR REPLACE FUNCTION taxed(amount int) RETURNS numeric LANGUAGE sql AS 'SELECT amount * 2.0'"
    )
    assert (
        session.outcome("EXECUTE total", "require").rows
        == session.oracle("SELECT sum(id * 2.0) FROM entries(19000)").rows
        != before
    )


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT id, h.* FROM ledger, halves(amount) WITH ORDINALITY h",
        "SELECT id, label FROM ledger LEFT JOIN LATERAL halves(nullif(amount, 5)) h ON half > 9",
        "SELECT id, n FROM ledger, slowly(amount) n",
        "SELECT id, r.* FROM ledger, jsonb_to_recordset(jsonb_build_array(jsonb_build_object('b', memo), '{\"a\": 1}'::jsonb)) r (a int, b text)",
        "SELECT id, r.* FROM ledger, jsonb_populate_record(NULL::pair, jsonb_build_object('a', amount, 'b', memo)) r",
        "SELECT id, r.* FROM ledger, unnest(ARRAY[(amount, memo)::pair, NULL]) r WHERE id < 99",
        "SELECT id, r.* FROM ledger, ROWS FROM (regexp_matches(memo, '(.)(\\d)', 'g'), generate_series(1, amount % 3)) r",
        "SELECT regexp_split_to_table(memo, ' '), count(*) FROM ledger GROUP BY 1",
    ],
)
def test_postgresql_gives_the_rows_of_any_other_function(session, sql):
    session.assert_offloaded_in_each_configuration(sql)


def test_explain_and_why_name_what_postgresql_evaluates(session):
    sql = "SELECT sum(slowly(id)), count(initcap(memo)), count((id || repeat('e0', (id = 7)::int))::numeric) FROM ledger"
    functions = {it["Name"]: it for it in session.analyzed_node(sql)["PostgreSQL Functions"]}
    assert set(functions) >= {"slowly", "initcap", "coerceviaio"}
    assert (functions["slowly"]["Calls"], functions["coerceviaio"]["Calls"]) == (20000, 1)
    assert (
        functions["slowly"]["Share"] > 0 and sum(it["Share"] for it in functions.values()) <= 1.01
    )
    with session.setting("offload.mode", "force"):
        [(offloaded, reasons)] = session.run(
            "SELECT offloaded, reasons FROM offload.why(%s)", [sql]
        ).fetchall()
    assert offloaded and any("evaluates slowly" in it and "% of its time" in it for it in reasons)


def test_an_endless_recursion_under_a_limit_ends(session):
    sql = "WITH RECURSIVE r (n) AS (SELECT min(id) FROM ledger UNION ALL SELECT n + 1 FROM r) SELECT n FROM r LIMIT 5"
    assert session.assert_same(sql).fell_back == 1
    with session.setting("offload.work_mem", "16MB"):
        assert (
            session.assert_same(sql.replace("FROM r)", "FROM r, (VALUES (1), (2)) v)")).fell_back
            == 1
        )
