"""A connection that can run one statement with and without the engine and compare the outcomes."""

import re
from collections import Counter
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import psycopg
from psycopg.adapt import Transformer
from psycopg.pq import Format, TransactionStatus

FAULTS = "duplication=0.05, reordering=0.05, segment_bytes=256"
# Settings that must not change an answer.
CONFIGURATIONS = [
    {"simd": "avx512"},
    {"simd": "avx2", "scratchpad": "16kB"},
    {"simd": "portable", "switch": "off"},
    {"switch": "on", "switch_algorithms": "top_columns=2"},
    {"switch": "on", "switch_profile": "stages=6, alus=3, sram=256, tcam=0, header_bits=200"},
    {"switch": "on", "switch_algorithms": "distinct=fifo, top=thresholds, join=bloom, skyline=sum"},
    {"device": "dpu"},
    {"device": "dpu", "nodes": 4, "join_placement": "shuffle", "packet_loss": 0.05, "switch": "on",
     "rack_profile": f"{FAULTS}, leaf_nodes=2, restart_after=30"},
    {"device": "dpu", "nodes": 8, "join_placement": "replicate", "packet_loss": 0.05,
     "rack_profile": f"{FAULTS}, replication=ordered, transfers=zero_sided, straggler=0.5"},
    {"device": "dpu", "nodes": 4, "join_placement": "switch", "packet_loss": 0.05,
     "rack_profile": f"{FAULTS}, restart_after=10, tuning=latency"},
    {"device": "dpu", "nodes": 8, "switch": "on"},
    {"nodes": 3, "rack_profile": "accelerator_memory=300"},
    {"nodes": 2, "rack_profile": "lookups=rpc"},
]  # fmt: skip
TEXT_OID = psycopg.postgres.types["text"].oid


@dataclass
class Outcome:
    sqlstate: str | None = None
    # Name, type OID and typmod.
    columns: list = field(default_factory=list)
    # As the server printed them: str, or bytes under the SQL_ASCII client encoding.
    rows: list = field(default_factory=list)
    command_tag: str | None = None
    message: str = ""


class Counters(NamedTuple):
    offloaded: int
    declined: int
    fell_back: int


class Blocks(NamedTuple):
    store: int
    heap: int


def is_ordered(sql):
    """Whether the statement fixes the order of its rows. The tests' ORDER BY leaves no ties."""
    outermost, nested = re.sub(r"'[^']*'", "", sql), 1
    while nested:
        outermost, nested = re.subn(r"\([^()]*\)", "", outermost)
    return "ORDER BY" in outermost or outermost.startswith(("FETCH", "EXECUTE"))


def difference(sql, expected, actual):
    """How `actual` departs from `expected`; empty if it does not."""
    if actual.sqlstate != expected.sqlstate:
        return (
            f"{actual.sqlstate or 'success'} {actual.message}"
            f" instead of {expected.sqlstate or 'success'} {expected.message}"
        )
    if actual.columns != expected.columns:
        return f"columns {actual.columns} instead of {expected.columns}"
    if actual == expected:
        return ""
    wanted, got = Counter(expected.rows), Counter(actual.rows)
    if wanted.items() != got.items():
        missing, surplus = list((wanted - got).elements()), list((got - wanted).elements())
        return (
            f"{len(actual.rows)} rows, and PostgreSQL has {len(expected.rows)}\n"
            f"{len(missing)} missing: {missing[:4]!s:.1000}\n"
            f"{len(surplus)} surplus: {surplus[:4]!s:.1000}"
        )
    if is_ordered(sql):
        for position, (due, row) in enumerate(zip(expected.rows, actual.rows, strict=True), 1):
            if due != row:
                return f"wrong order: row {position} is {row} instead of {due}"
    if actual.command_tag != expected.command_tag:
        return f"{actual.command_tag} instead of {expected.command_tag}"
    return ""


def offload_nodes(plan):
    """The engine's nodes in a plan from EXPLAIN (FORMAT JSON)."""
    if plan["Node Type"] == "Custom Scan" and plan["Custom Plan Provider"] == "Offload":
        return [plan]
    return [node for child in plan.get("Plans", []) for node in offload_nodes(child)]


def _successful_outcome(cursor):
    result = cursor.pgresult
    columns = range(result.nfields)
    as_text = Transformer(cursor.connection)
    as_text.set_pgresult(result, set_loaders=False)
    as_text.set_loader_types([TEXT_OID] * result.nfields, Format.TEXT)
    return Outcome(
        columns=[(result.fname(at), result.ftype(at), result.fmod(at)) for at in columns],
        rows=as_text.load_rows(0, result.ntuples, tuple),
        command_tag=cursor.statusmessage,
    )


class Session:
    """Rests in offload.mode = off, so only what a test names a mode for reaches the engine."""

    def __init__(self, database, connection):
        self.database = database
        self.connection = connection
        self.notices = []
        connection.add_notice_handler(
            lambda notice: self.notices.append(
                (notice.severity_nonlocalized, f"{notice.message_primary} {notice.message_detail}")
            )
        )
        self.run("SET offload.mode = off")

    def run(self, sql, parameters=None):
        return self.connection.execute(sql.encode(), parameters)

    def rows(self, sql):
        return self.run(sql).fetchall()

    def value(self, sql):
        [(value,)] = self.rows(sql)
        return value

    def load(self, *tables):
        for table in tables:
            self.run("SELECT offload.load(%s::regclass)", [table])

    def state(self, table):
        """The table's state in offload.tables, or None if it is not listed."""
        listed = self.rows(f"SELECT state FROM offload.tables WHERE relation = '{table}'::regclass")
        return listed[0][0] if listed else None

    @contextmanager
    def setting(self, name, value):
        previous = self.run(f"SHOW {name}").pgresult.get_value(0, 0).decode()
        self.run(f"SET {name} = '{value}'")
        try:
            yield
        finally:
            usable = (TransactionStatus.IDLE, TransactionStatus.INTRANS)
            if self.connection.info.transaction_status in usable:
                self.run(f"SET {name} = '{previous}'")

    def attempt(self, sql, parameters=None):
        """Runs a statement that may fail, without losing the open transaction if there is one."""
        guarded = self.connection.info.transaction_status == TransactionStatus.INTRANS
        if guarded:
            self.run("SAVEPOINT attempt")
        try:
            outcome = _successful_outcome(self.run(sql, parameters))
        except psycopg.Error as error:
            if self.connection.broken or error.sqlstate is None:
                raise AssertionError(f"the connection was lost in:\n{sql}") from error
            outcome = Outcome(sqlstate=error.sqlstate, message=str(error))
            if guarded:
                self.run("ROLLBACK TO attempt")
        if guarded:
            self.run("RELEASE attempt")
        return outcome

    def outcome(self, sql, mode, parameters=None):
        with self.setting("offload.mode", mode):
            return self.attempt(sql, parameters)

    def counted(self, sql, mode, parameters=None):
        """The outcome, and by how much the statement raised each counter."""
        before = self.database.counters()
        outcome = self.outcome(sql, mode, parameters)
        after = self.database.counters()
        return outcome, Counters(*(new - old for new, old in zip(after, before, strict=True)))

    def oracle(self, sql, parameters=None):
        expected = self.outcome(sql, "off", parameters)
        assert expected.sqlstate is None, f"PostgreSQL itself fails: {expected.message}\n{sql}"
        return expected

    def assert_same(self, sql, mode="force"):
        """PostgreSQL's answer, whoever computes it. Returns the rise of the counters."""
        actual, rise = self.counted(sql, mode)
        problem = difference(sql, self.oracle(sql), actual)
        assert not problem, f"{problem}\n{sql}"
        return rise

    def assert_offloaded(self, sql, mode="require", parameters=None):
        """PostgreSQL's answer, computed by the engine. Returns the rows."""
        # The engine goes first, so that it cannot lean on hint bits that the oracle's scan sets.
        actual, rise = self.counted(sql, mode, parameters)
        _assert_engine_answered(sql, self.oracle(sql, parameters), actual, rise)
        return actual.rows

    @contextmanager
    def configured(self, configuration):
        with ExitStack() as stack:
            for name, value in configuration.items():
                stack.enter_context(self.setting(f"offload.{name}", value))
            yield

    def assert_offloaded_in_each_configuration(self, sql):
        expected = self.oracle(sql)
        for configuration in CONFIGURATIONS:
            with self.configured(configuration):
                actual, rise = self.counted(sql, "require")
            _assert_engine_answered(f"{sql} -- {configuration}", expected, actual, rise)

    def assert_fails(self, sql, sqlstate, mode="off"):
        """Returns the error's text."""
        outcome = self.outcome(sql, mode)
        assert outcome.sqlstate == sqlstate, f"{outcome.sqlstate} {outcome.message}\n{sql}"
        return outcome.message

    def assert_fails_alike(self, sql, sqlstate):
        for mode in ("off", "require"):
            self.assert_fails(sql, sqlstate, mode)

    def plan(self, sql, mode, options="COSTS"):
        with self.setting("offload.mode", mode):
            return self.value(f"EXPLAIN (FORMAT JSON, {options}) {sql}")[0]["Plan"]

    def analyzed_node(self, sql, mode="require"):
        [node] = offload_nodes(self.plan(sql, mode, "ANALYZE"))
        return node

    def blocks(self, sql):
        node = self.analyzed_node(sql)
        assert node["Fallback"] is False
        return Blocks(node["Blocks From Store"], node["Blocks From Heap"])

    def heap_blocks(self, table):
        return self.value(
            f"SELECT pg_relation_size('{table}') / current_setting('block_size')::int"
        )


def _assert_engine_answered(sql, expected, actual, rise):
    problem = difference(sql, expected, actual)
    assert not problem, f"{problem}\n{sql}"
    assert rise.fell_back == 0, f"the engine fell back\n{sql}"
    assert rise.offloaded > 0, f"the engine did not run\n{sql}"
