"""offload.arrow, read with pyarrow."""

from datetime import date, datetime, time, timezone
from decimal import Decimal
from uuid import UUID

import psycopg
import pyarrow as pa
import pytest

from examples.arrow import read_table
from pg_test.database import temporary_database
from pg_test.private_memory import private_memory_below

# The value in SQL, and its type and value in Arrow.
VALUES = [
    ("true", pa.bool_(), True),
    ("(-32768)::int2", pa.int16(), -32768),
    ("70000", pa.int32(), 70000),
    ("9223372036854775807", pa.int64(), 2**63 - 1),
    ("4294967295::oid", pa.uint32(), 2**32 - 1),
    ("0.5::float4", pa.float32(), 0.5),
    ("'-Infinity'::float8", pa.float64(), float("-inf")),
    ("-1.5::numeric(10, 2)", pa.decimal128(38, 2), Decimal("-1.50")),
    ("1.5::numeric(10, 2)", pa.decimal128(10, 2), Decimal("1.50")),
    ("1234::numeric(2, -2)", pa.decimal128(4, 0), Decimal(1200)),
    ("1e40::numeric(50, 5)", pa.decimal256(50, 5), Decimal("1e40")),
    ("1e-50", pa.decimal256(76, 50), Decimal("1e-50")),
    ("text 'né'", pa.string(), "né"),
    ("'a'::char(3)", pa.string(), "a  "),
    ("name 'a'", pa.string(), "a"),
    ("bytea '\\x00ff'", pa.binary(), b"\0\xff"),
    ("date '1969-12-31'", pa.date32(), date(1969, 12, 31)),
    ("time '23:59:59.999999'", pa.time64("us"), time(23, 59, 59, 999999)),
    ("timestamp '2024-02-29 01:02:03.000004'", pa.timestamp("us"), datetime(2024, 2, 29, 1, 2, 3, 4)),
    ("timestamptz '2024-01-01 00:00+02'", pa.timestamp("us", "UTC"), datetime(2023, 12, 31, 22, tzinfo=timezone.utc)),
    ("interval '1 month -2 days 3 us'", pa.month_day_nano_interval(), pa.MonthDayNano([1, -2, 3000])),
    (f"uuid '{UUID(int=7)}'", pa.uuid(), UUID(int=7)),
    ("jsonb '{\"b\":1.0,\"a\":null}'", pa.string(), '{"a": null, "b": 1.0}'),
    ("json '{\"b\" : 1}'", pa.string(), '{"b" : 1}'),
    ("'glad'::mood", pa.string(), "glad"),
    ("5::positive", pa.int32(), 5),
    ("inet '10.0.0.1/8'", pa.string(), "10.0.0.1/8"),
    ("int4range(1, 3)", pa.string(), "[1,3)"),
    ("ARRAY[1, NULL]", pa.list_(pa.int32()), [1, None]),
    ("'{}'::text[]", pa.list_(pa.string()), []),
    ("ARRAY[1.5, 2.25]", pa.list_(pa.decimal128(38, 2)), [Decimal("1.5"), Decimal("2.25")]),
    ("ARRAY['sad'::mood]", pa.list_(pa.string()), ["sad"]),
]  # fmt: skip
UNFIT = [
    "date 'infinity'", "timestamp '-infinity'", "timestamptz '294276-01-01'", "time '24:00'", "numeric 'NaN'",
    "'NaN'::numeric(5, 2)", "1e80", "interval '3000000 hours'", "ARRAY[[1], [2]]", "'[0:0]={1}'::int[]",
    "ARRAY[date 'infinity']",
]  # fmt: skip


@pytest.fixture(scope="module")
def typed(cluster):
    with temporary_database(cluster) as database:
        session = database.shared_session()
        session.run(
            "CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE DOMAIN positive AS int CHECK (VALUE > 0)"
        )
        for name, values in [("fit", [sql for sql, _, _ in VALUES]), ("unfit", UNFIT)]:
            columns = ", ".join(f"{sql} AS c{number}" for number, sql in enumerate(values))
            session.run(
                f"CREATE TABLE {name} AS SELECT 1 AS id, {columns}; INSERT INTO {name} VALUES (2)"
            )
            session.load(name)
        yield database


def table_of(session, sql, mode="require"):
    """Also checks who ran the query."""
    before = session.database.counters()
    with session.setting("offload.mode", mode):
        table = read_table(session.connection, sql)
    after = session.database.counters()
    assert (after.offloaded > before.offloaded) == (mode != "off")
    table.validate(full=True)
    return table


@pytest.mark.parametrize("mode", ["off", "force"])
def test_each_type_keeps_its_value(typed, mode):
    table = table_of(typed.shared_session(), "SELECT * FROM fit ORDER BY id", mode)
    for number, (sql, kind, value) in enumerate(VALUES):
        column = table[f"c{number}"]
        assert (column.type, column.to_pylist()) == (kind, [value, None]), sql


@pytest.mark.parametrize("mode", ["off", "force"])
@pytest.mark.parametrize("number", range(len(UNFIT)))
def test_a_value_that_does_not_fit_names_its_column(typed, mode, number):
    sql = f"SELECT offload.arrow('SELECT id, c{number} AS \"the one\" FROM unfit')"
    assert 'column "the one"' in typed.shared_session().assert_fails(sql, "22000", mode)


def test_the_messages_are_one_stream(typed):
    session = typed.shared_session()
    for sql, rows, names in [
        ("SELECT id, id FROM fit WHERE id < 0", 0, ["id", "id"]),
        ("SELECT FROM fit", 2, []),
        ("VALUES (NULL), (''unknown'');", 2, ["column1"]),
        ("SELECT fit, pg_sleep(0) FROM fit FOR UPDATE", 2, ["fit", "pg_sleep"]),
        ("SELECT n FROM generate_series(1, 200000) n", 200_000, ["n"]),
    ]:
        for form in ("SELECT offload.arrow('{}')", "SELECT * FROM offload.arrow('{}')"):
            with session.setting("offload.mode", "force"):
                stream = b"".join(message for (message,) in session.rows(form.format(sql)))
            table = pa.ipc.open_stream(stream).read_all()
            assert (table.num_rows, table.column_names) == (rows, names)
    assert session.rows("SELECT offload.arrow(NULL)") == []


def test_only_one_select_is_taken(ledger):
    for sql in ("", "SELECT 1; SELECT 2", "DELETE FROM ledger RETURNING *", "SELECT 1 INTO other", "EXPLAIN SELECT 1",
                "WITH gone AS (DELETE FROM ledger RETURNING *) TABLE gone"):  # fmt: skip
        ledger.assert_fails(f"SELECT offload.arrow('{sql}')", "22023")
    ledger.assert_fails("SELECT offload.arrow('SELEC')", "42601")
    ledger.assert_fails("SELECT offload.arrow('SELECT $1')", "42704")
    assert ledger.value("SELECT count(*) FROM ledger") > 0


def test_it_has_the_callers_rights_and_snapshot(session):
    session.run("CREATE TABLE secrets AS SELECT n FROM generate_series(1, 10) n")
    session.load("secrets")
    session.run(
        "BEGIN ISOLATION LEVEL REPEATABLE READ; DELETE FROM secrets WHERE n = 1; CREATE ROLE analyst; SET ROLE analyst"
    )
    session.database.session().run("INSERT INTO secrets VALUES (0)")
    session.assert_fails("SELECT offload.arrow('TABLE secrets')", "42501", "force")
    session.run(
        "RESET ROLE; GRANT SELECT ON secrets TO analyst; ALTER TABLE secrets ENABLE ROW LEVEL SECURITY;"
        "CREATE POLICY few ON secrets USING (n < 4); SET ROLE analyst"
    )
    assert table_of(session, "TABLE secrets ORDER BY n", "force")["n"].to_pylist() == [2, 3]


@pytest.mark.parametrize("mode", ["off", "force"])
def test_a_large_result_streams_and_can_be_left(session, mode):
    session.run(
        "CREATE TABLE words AS SELECT n, repeat(md5(n::text), 8) AS word FROM generate_series(1, 1500) n"
    )
    session.load("words")
    session.run(f"SET offload.mode = {mode}")
    call = "offload.arrow('SELECT a.word, a.n + b.n, a.n * 1.5 FROM words a, words b')"
    with private_memory_below(session, 160):
        assert (
            session.value(f"SELECT sum(length(message)) FROM (SELECT {call} AS message) it") > 500e6
        )
    assert len(session.rows(f"SELECT length({call}) LIMIT 2")) == 2
    assert (
        len(
            session.rows(f"SELECT (SELECT length({call}) + n LIMIT 1) FROM generate_series(1, 3) n")
        )
        == 3
    )
    session.run(
        f"BEGIN; DECLARE it CURSOR FOR SELECT length({call}); FETCH 3 it; SAVEPOINT s; FETCH it; ROLLBACK TO s"
    )
    assert len(session.rows("FETCH 2 it")) == 2
    session.run("ROLLBACK; SET statement_timeout = 30")
    with pytest.raises(psycopg.errors.QueryCanceled):
        session.run(f"SELECT length({call})")
    session.run("RESET statement_timeout")
    assert table_of(session, "SELECT max(n) FROM words", mode)["max"].to_pylist() == [1500]


def test_a_later_value_with_more_digits_is_not_rounded(session):
    sql = "SELECT CASE WHEN n < 5000000 THEN 1.5 ELSE 1.25 END AS price FROM (SELECT generate_series(1, 5000000) n) it"
    assert 'column "price"' in session.assert_fails(
        f"SELECT length(offload.arrow('{sql}'))", "22000"
    )
    quotients = table_of(session, "SELECT 1.0 / n AS share FROM generate_series(1, 300) n", "off")
    assert quotients["share"].to_pylist() == [
        it for (it,) in session.rows("SELECT 1.0 / n FROM generate_series(1, 300) n")
    ]


def test_text_of_another_encoding_becomes_utf8(cluster):
    with temporary_database(cluster, "ENCODING LATIN1 LOCALE 'C'") as database:
        table = table_of(database.session(), "SELECT 'é' AS \"ü\"", "off")
        assert table.to_pylist() == [{"ü": "é"}]
