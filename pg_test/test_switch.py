"""Each pruner is reached from SQL, prunes, and keeps to its budget. test_queries.py has the answers."""

from contextlib import suppress

import psycopg
import pytest

from pg_test.database import temporary_database, wait_until
from pg_test.servers import needs_icu

VISITS = """
    CREATE TABLE visits AS SELECT id, hashint4(id) & 1023 AS page, hashint4(id + 1000000) AS x,
        hashint4(id + 2000000) / 1e3::float8 AS y, md5((hashint4(id) & 63)::text) || repeat('.', 20) AS agent,
        md5((hashint4(id) & 8191)::text) AS url, CASE WHEN id % 3 = 0 THEN 5 ELSE id % 5000 END AS visitor
    FROM generate_series(1, 200000) id;
    CREATE TABLE pages AS SELECT page, md5(page::text) AS url, page % 50 AS rank FROM generate_series(0, 8191) page;
    CREATE FUNCTION decay_step(state float8, value float8) RETURNS float8 IMMUTABLE RETURN state / 2 + value;
    CREATE AGGREGATE decay(float8) (SFUNC = decay_step, STYPE = float8, INITCOND = '0');
    CREATE FUNCTION square_step(state float8, value float8) RETURNS float8 IMMUTABLE RETURN sqrt(state * state + value);
    CREATE AGGREGATE squared(float8) (SFUNC = square_step, STYPE = float8, INITCOND = '0');
    ANALYZE
"""
FILTER = "SELECT count(*) FROM visits WHERE page < 9 OR (x > 0 AND agent LIKE 'a%') OR (page = 70 AND 1 / id = 0)"
DISTINCT = "SELECT DISTINCT page FROM visits"
TOP = "SELECT id, url FROM visits ORDER BY x DESC LIMIT 100"
JOIN = "SELECT count(*), sum(x) FROM visits JOIN pages USING (page) WHERE rank = 3"
TEXT_JOIN = "SELECT count(*), sum(x) FROM visits JOIN pages USING (url) WHERE rank = 3"
SKYLINE = """SELECT id FROM visits a WHERE id < 9000 AND NOT EXISTS (
    SELECT FROM visits b WHERE b.id < 9000 AND b.x >= a.x AND b.y <= a.y AND (b.x > a.x OR b.y < a.y))"""
CACHE = "SELECT page, count(*), sum(x) FROM visits GROUP BY page"
EACH_PRUNER = {
    "Filter": FILTER,
    "Distinct": DISTINCT,
    "Top-N": TOP,
    "Group By": "SELECT page, min(x), max(y) FROM visits GROUP BY page",
    "Join": TEXT_JOIN,
    "Having": "SELECT page FROM visits GROUP BY page HAVING count(*) > 230",
    "Skyline": SKYLINE,
    "Aggregation Cache": "SELECT page, sum(id - before) FILTER (WHERE x > 0) FROM (SELECT *, lag(id) OVER (ORDER BY id) AS before FROM visits) v GROUP BY page",
}


@pytest.fixture(scope="module")
def web(cluster):
    with temporary_database(cluster) as database:
        session = database.session()
        session.run(VISITS)
        session.load("visits", "pages")
        yield database


@pytest.fixture
def switch(web):
    session = web.session()
    session.run("SET offload.switch = on")
    yield session
    session.connection.close()


def pruner(session, sql, name):
    """The last that was installed of that name, once the answer has been checked."""
    session.assert_offloaded(sql)
    node = session.analyzed_node(sql)
    return [entry for entry in node["Switch"] if entry["Pruner"] == name][-1]


def names(session, sql):
    return [entry["Pruner"] for entry in session.analyzed_node(sql)["Switch"]]


@pytest.mark.parametrize(
    ("sql", "algorithms", "name", "words"),
    [
        (FILTER, "", "Filter", "truth table of 4 bits, 1 of them from the workers"),
        (DISTINCT, "", "Distinct", "LRU"),
        (DISTINCT, "distinct=fifo", "Distinct", "FIFO"),
        ("SELECT count(DISTINCT agent) FROM visits", "", "Distinct", "whole keys"),
        ("SELECT page, min(x), max(y) FROM visits GROUP BY page", "", "Group By", "LRU"),
        (TOP, "", "Top-N", "randomized"),
        (TOP, "top=thresholds", "Top-N", "thresholds"),
        ("SELECT url FROM visits ORDER BY url LIMIT 5", "top=thresholds", "Top-N", "thresholds"),
        (JOIN, "", "Join", "bitmap"),
        (JOIN, "join=bloom", "Join", "Bloom filter"),
        (TEXT_JOIN, "", "Join", "register Bloom"),
        ("SELECT count(*) FROM visits v JOIN pages p ON v.page + 0.0 = p.page WHERE rank = 3", "", "Join", "one-sided"),
        ("SELECT count(b.x) FROM visits a LEFT JOIN visits b ON b.id = a.id * 100", "", "Join", "two-pass"),
        ("SELECT page FROM visits GROUP BY page HAVING max(x) > 2147000000", "", "Having", "truth table"),
        ("SELECT page, count(*) FROM visits GROUP BY page HAVING min(x) < -2147000000", "", "Having", "Count-Min"),
        ("SELECT page FROM visits GROUP BY page HAVING count(*) > 230", "", "Having", "Count-Min"),
        ("SELECT page FROM visits GROUP BY page HAVING sum(x) > 1.35e11", "", "Having", "Count-Min"),
        (SKYLINE, "", "Skyline", "approximate product"),
        (SKYLINE, "skyline=sum", "Skyline", "sum"),
        (CACHE, "", "Aggregation Cache", "8-way LRU"),
        ("SELECT page, round(offload.ewma(x, 0.1 ORDER BY id) / 1e3) + 0 FROM visits GROUP BY page", "", "Aggregation Cache", "linear"),
        ("SELECT page, round(decay(x) / 1e3) + 0 FROM visits GROUP BY page", "", "Aggregation Cache", "linear"),
    ],
)  # fmt: skip
def test_it_prunes(switch, sql, algorithms, name, words):
    switch.run("SET offload.threads = 1")
    switch.run(f"SET offload.switch_algorithms = '{algorithms}'")
    entry = pruner(switch, sql, name)
    assert words in entry["Algorithm"]
    assert entry["Rows Out"] < entry["Rows In"] / 4
    assert entry["Stages"] > 0


@pytest.mark.parametrize("name", EACH_PRUNER)
def test_the_program_is_given_as_p4(web, name):
    source = web.shared_session().value(f"SELECT offload.switch_program($${EACH_PRUNER[name]}$$)")
    assert all(
        part in source for part in ("<v1model.p4>", f"// {name}: ", "mark_to_drop", "V1Switch(")
    )
    assert ("_history" in source) == ("lag(" in EACH_PRUNER[name])


def test_a_query_without_a_program_is_told_why(switch):
    def refusal(sql, sqlstate="0A000"):
        return switch.assert_fails(f"SELECT offload.switch_program($${sql}$$)", sqlstate)

    assert "No pruner applies" in refusal("SELECT id FROM pages, (VALUES (1)) v(id)")
    assert "one SELECT" in refusal("DELETE FROM pages", "22023")
    assert "volatile" in refusal("SELECT DISTINCT random() FROM pages")
    switch.run("SET offload.switch_profile = 'header_bits=16'")
    assert "Distinct is declined, because it needs 40 header bits" in refusal(DISTINCT)


def test_the_pruners_of_a_query_share_the_header(switch):
    sql = f"{DISTINCT} WHERE x > 0"
    assert names(switch, sql) == ["Filter", "Distinct"]
    switch.run("SET offload.switch_profile = 'header_bits=64'")
    assert names(switch, sql) == ["Filter"]


def test_auto_uses_only_what_saves_time(web):
    session = web.session()
    used = [names(session, sql) for sql in (FILTER, DISTINCT, CACHE, TOP, JOIN, TEXT_JOIN, SKYLINE)]
    assert used == [[], [], [], ["Top-N"], ["Join"], ["Join"], ["Skyline"]]


def test_hints_and_the_setting(switch):
    assert names(switch, f"/*+ no_switch */ {JOIN}") == []
    switch.run(f"PREPARE pages AS {DISTINCT}")
    assert names(switch, "EXECUTE pages") == ["Distinct"]
    switch.run("SET offload.switch = off")
    assert names(switch, "EXECUTE pages") == names(switch, JOIN) == []
    assert names(switch, f"/*+ SWITCH */ {DISTINCT}") == ["Distinct"]


@pytest.mark.parametrize(
    ("sql", "name"),
    [
        ("SELECT count(DISTINCT id) FROM visits", "Distinct"),
        ("SELECT count(*) FROM visits JOIN pages USING (page)", "Join"),
        ("SELECT id FROM visits ORDER BY id + 0 DESC LIMIT 3", "Top-N"),
        ("SELECT id, sum(x) FROM visits GROUP BY id", "Aggregation Cache"),
    ],
)  # fmt: skip
def test_a_useless_pruner_turns_itself_off(switch, sql, name):
    switch.run("SET offload.threads = 1")
    entry = pruner(switch, sql, name)
    assert entry["Rows Bypassed"] > entry["Rows In"] / 2


def test_a_randomized_top_is_checked_and_run_again(switch):
    assert pruner(switch, TOP, "Top-N")["Rerun"] is False
    switch.run("SET offload.switch_algorithms = 'top_columns=1'")
    assert pruner(switch, TOP, "Top-N")["Rerun"] is True


def test_fingerprints_need_an_error_probability(switch):
    sql = "SELECT DISTINCT agent FROM visits"
    assert "whole keys" in pruner(switch, sql, "Distinct")["Algorithm"]
    switch.run("SET offload.switch_error_probability = 0.0001")
    assert "fingerprints" in pruner(switch, sql, "Distinct")["Algorithm"]
    assert "whole keys" in pruner(switch, DISTINCT, "Distinct")["Algorithm"]


def test_a_pruner_is_sized_to_the_profile(switch):
    switch.run("SET offload.switch_profile = 'stages=3, sram=4kB'")
    entry = pruner(switch, DISTINCT, "Distinct")
    assert entry["Last Stage"] <= 2
    assert entry["SRAM Bytes"] <= 2 * 4096


@pytest.mark.parametrize(
    ("sql", "profile", "reason"),
    [
        (SKYLINE, "stages=3", "it needs 4 stages, and the switch has 3"),
        (DISTINCT, "header_bits=16", "it needs 40 header bits, and the switch has 16"),
        pytest.param('SELECT url FROM pages ORDER BY url COLLATE "en-x-icu" LIMIT 3', "", "only PostgreSQL knows the order of its values", marks=needs_icu),
        ("SELECT page FROM visits GROUP BY page HAVING sum(x) > -5", "", "its bound is not a positive number"),
    ],
)  # fmt: skip
def test_what_does_not_fit_is_declined_with_the_reason(switch, sql, profile, reason):
    switch.run(f"SET offload.switch_profile = '{profile}'")
    switch.assert_offloaded(sql)
    assert reason in [entry["Reason"] for entry in switch.analyzed_node(sql)["Switch Declined"]]


@pytest.mark.parametrize("ending", ["ROLLBACK", "SELECT 1 / 0", "SELECT pg_terminate_backend(pg_backend_pid())"])  # fmt: skip
def test_queries_share_the_switch_and_give_it_back(web, switch, ending):
    other = web.session()
    for session in (switch, other):
        session.run("SET offload.switch = on; SET offload.switch_profile = 'stages=6, alus=1'")
    other.run("SET offload.mode = require; BEGIN")
    other.run("DECLARE held CURSOR FOR SELECT id FROM visits WHERE x > 0; FETCH held")
    assert pruner(switch, DISTINCT, "Distinct")["First Stage"] == 3
    with suppress(psycopg.Error):
        other.run(ending)
        other.run("ROLLBACK")
    wait_until(lambda: pruner(switch, DISTINCT, "Distinct")["First Stage"] == 1, "the room is free")


def test_explain_classifies_aggregates(switch):
    sql = "SELECT sum(x), decay(x), squared(id ORDER BY id), count(DISTINCT x) FROM visits"
    text = "\n".join(line for (line,) in switch.outcome(f"EXPLAIN {sql}", "require").rows)
    assert "sum is associative" in text
    assert "decay is linear in state" in text
    assert "round differently" in str(
        switch.outcome("EXPLAIN SELECT decay(x ORDER BY id) FROM visits", "require").rows
    )
    assert "squared is not mergeable and runs after the switch: its transition function" in text
    assert "count is not mergeable and runs after the switch: its state is the set" in text


def test_a_plan_follows_the_transition_function(switch):
    switch.run("BEGIN; SET LOCAL offload.mode = require")
    switch.run("PREPARE decayed AS SELECT decay(rank ORDER BY page) FROM pages WHERE page < 4")
    assert switch.value("EXECUTE decayed") == 4.25
    switch.run("CREATE OR REPLACE FUNCTION decay_step(state float8, value float8) RETURNS float8 IMMUTABLE RETURN state + value")  # fmt: skip
    assert switch.value("EXECUTE decayed") == 6


@pytest.mark.parametrize("mode", ["off", "require"])
def test_the_values_of_the_folds(switch, mode):
    sql = """SELECT offload.ewma(nullif(page, 2) * 8, 0.5 ORDER BY page), offload.linear_fold(2, page + 1 ORDER BY page DESC),
        offload.ewma(page, 0.5) FILTER (WHERE page < 0) FROM pages WHERE page < 4"""
    assert switch.outcome(sql, mode).rows == [("14", "49", None)]
    decays = "SELECT offload.ewma((page = 0)::int, 0.9 ORDER BY page) FROM pages"
    assert switch.outcome(decays, mode).rows == [("0",)]


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("switch_profile = 'stages=1'", "stages must be between 2 and 64"),
        ("switch_profile = 'sram=1TB'", "sram must be between 64 and 67108864 bytes"),
        ("switch_profile = 'ports=3'", "not one of stages, alus, sram, tcam and header_bits"),
        ("switch_algorithms = 'top'", "not of the form name=value"),
        ("switch_error_probability = 1", "(0 .. 0.5)"),
    ],
)
def test_a_bad_setting_is_refused_with_what_is_allowed(switch, setting, words):
    assert words in switch.assert_fails(f"SET offload.{setting}", "22023")
