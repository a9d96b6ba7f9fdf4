"""EXPLAIN shows the engine's node and its operators."""

import json
from xml.etree import ElementTree

import pytest

from pg_test.ledger import SUMMARY
from pg_test.session import offload_nodes

REPORT = """
    SELECT x.memo, sum(y.amount) FROM ledger x JOIN ledger y ON x.id = y.amount
    WHERE x.memo <> '<"&: ' GROUP BY x.memo ORDER BY 2 DESC, 1 LIMIT 3
"""
ANALYZE_ONLY = ["Blocks From Store", "Blocks From Heap", "Fallback"]
each_analyze = pytest.mark.parametrize("analyze", [False, True], ids=["plain", "analyze"])


def explain(session, form, analyze):
    outcome = session.outcome(
        f"EXPLAIN (VERBOSE, ANALYZE {analyze}, FORMAT {form}) {REPORT}", "require"
    )
    assert outcome.sqlstate is None, outcome.message
    return "\n".join(line for (line,) in outcome.rows)


@each_analyze
def test_text(ledger, analyze):
    text = explain(ledger, "text", analyze)
    assert text.startswith("Custom Scan (Offload)")
    assert all(word in text for word in ["ledger", "Join"])
    assert [label in text for label in ANALYZE_ONLY] == [analyze] * 3


@each_analyze
def test_json(ledger, analyze):
    [node] = offload_nodes(json.loads(explain(ledger, "json", analyze))[0]["Plan"])
    assert "ledger" in json.dumps(node)
    assert [label in node for label in ANALYZE_ONLY] == [analyze] * 3


@each_analyze
def test_xml(ledger, analyze):
    plan = ElementTree.fromstring(explain(ledger, "xml", analyze)).find("{*}Query/{*}Plan")
    assert plan.findtext("{*}Custom-Plan-Provider") == "Offload"
    assert (plan.findtext("{*}Fallback") == "false") == analyze


@each_analyze
def test_yaml(ledger, analyze):
    text = explain(ledger, "yaml", analyze)
    assert 'Custom Plan Provider: "Offload"' in text
    assert ("Fallback: false" in text) == analyze


def test_analyze_counts_rows_and_blocks(ledger):
    node = ledger.analyzed_node("SELECT memo, count(*) FROM ledger GROUP BY memo")
    assert node["Actual Rows"] == 50
    assert node["Blocks From Store"] == ledger.heap_blocks("ledger")


def test_plain_explain_runs_nothing(ledger):
    outcome, rise = ledger.counted("EXPLAIN SELECT sum(1 / amount) FROM ledger", "require")
    assert outcome.sqlstate is None
    assert (rise.offloaded, rise.fell_back) == (0, 0)


def test_off_shows_the_ordinary_plan(ledger):
    assert offload_nodes(ledger.plan(SUMMARY, "off")) == []


def test_a_hint_reaches_explain(ledger):
    assert offload_nodes(ledger.plan(f"/*+ OFFLOAD */ {SUMMARY}", "off"))


def test_a_constant_that_is_not_text_is_shown_by_its_length(ledger):
    sql = (
        "SELECT count(*) FROM ledger WHERE md5(memo)::uuid = 'ffeeddcc-bbaa-9988-7766-554433221110'"
    )
    assert "(16 bytes)" in json.dumps(ledger.plan(sql, "require"))
