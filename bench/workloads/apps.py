"""A shop's events and accounts, with jsonb, arrays, addresses and text in en_US.UTF-8."""

from dataclasses import dataclass, replace
from pathlib import Path

from bench.workload import Query, Table, parsed_query
from bench.workloads.synthetic import definition, write_rows

EVENTS = 2_000_000
EVENTS_FOR_ACCOUNT = 20

ACCOUNT_COLUMNS = [
    ("id", "integer", "i"),
    ("name", "text", "upper(left(word(i), 1)) || word(i)[2:] || ' ' || word(i + 1)"),
    ("email", "text", "word(i) || i || '@' || upper(word(z(1, 40))) || '.example'"),
    ("joined", "timestamp", "timestamp '2019-01-01' + to_seconds(floor(u(2) * 157000000))"),
    ("trial_days", "integer", "[7, 30, 90, 365][z(3, 5)]"),
    (
        "settings",
        "jsonb",
        "json_object('plan', ['free', 'team', 'pro'][z(4, 4)], 'seats', z(5, 50))",
    ),
]
PROPERTIES = """json_merge_patch('{}', json_object(
    'browser', ['chrome', 'safari', 'firefox', 'edge'][z(5, 5)], 'mobile', u(6) < 0.4,
    'ms', 20 + z(7, 20000), 'page', word(z(8, 3000)),
    'geo', json_object('country', ['us', 'de', 'fr', 'jp', 'br', 'in'][z(9, 7)],
        'city', word(z(10, 900))),
    'coupon', CASE WHEN u(11) < 0.05 THEN word(z(12, 50)) END,
    'items', CASE WHEN kind = 'order' THEN
        [{'sku': word(hash(i + n) % 2000), 'units': 1 + hash(i * n) % 4}
            FOR n IN range(z(13, 6))] END))"""
EVENT_COLUMNS = [
    ("id", "bigint", "i"),
    ("account_id", "integer", f"floor(u(1) * u(2) * total / {EVENTS_FOR_ACCOUNT})::integer"),
    ("seen", "timestamp", "timestamp '2024-01-01' + to_seconds(i * 31536000 // total)"),
    ("kind", "text", "['view', 'click', 'search', 'cart', 'order', 'refund'][z(3, 7)]"),
    ("amount", "numeric(8,2)", "CASE WHEN kind IN ('cart', 'order') THEN z(4, 50000) / 100 END"),
    ("props", "jsonb", PROPERTIES),
    (
        "tags",
        "text[]",
        "'{' || coalesce(array_to_string([tag FOR tag"
        " IN ['sale', 'new', 'gift', 'bulk', 'app', 'mail', 'vip']"
        " IF hash(i, tag) % 4 = 0], ','), '') || '}'",
    ),
    (
        "url",
        "text",
        "'https://' || word(z(14, 30)) || '.example/' || ['shop', 'cart', 'help'][z(15, 4)] || '/'"
        " || word(z(8, 3000)) || '?id=' || z(16, 100000)",
    ),
    ("note", "text", "word(hash(i) % 300000) || ' ' || word(z(17, 5000))"),
    ("ip", "inet", "concat_ws('.', 10, account_id % 251, account_id % 241, z(18, 4))"),
    ("session", "uuid", "md5((account_id * 64 + i * 64 // total)::text)::uuid"),
    ("score", "float8", "round(1 + u(19) * 80, 4)"),
    ("flags", "integer", "floor(u(20) * 64)::integer"),
]
# What DuckDB keeps in place of a type that it lacks, and how it reads that from text.
PEER_FORMS = {
    "jsonb": "{}::json",
    "text[]": "list_filter(string_split(trim({}, '{{}}'), ','), lambda tag: tag <> '')",
    "inet": "{}",
}
TABLES = {"accounts": ACCOUNT_COLUMNS, "events": EVENT_COLUMNS}


@dataclass(frozen=True)
class Apps:
    scale: float = 1

    @property
    def title(self) -> str:
        return f"Application reports, {int(EVENTS * self.scale):,} events"

    @property
    def data_name(self) -> str:
        return f"events-sf{self.scale:g}"

    @property
    def name(self) -> str:
        return f"apps-sf{self.scale:g}"

    def tables(self) -> list[Table]:
        def peer(column: str, ty: str) -> str:
            return f"{PEER_FORMS.get(ty, '{}::' + ty).format(column)} AS {column}"

        return [
            Table(
                name,
                definition(columns),
                "id",
                peer_values=", ".join(peer(column, ty) for column, ty, _ in columns),
                locale="en_US.UTF-8",
            )
            for name, columns in TABLES.items()
        ]

    def queries(self) -> list[Query]:
        _, text = Path(__file__).with_suffix(".sql").read_text(encoding="utf-8").split("\n", 1)
        reports = [report.partition("\n-- DuckDB\n") for report in text.split(";\n")]
        return [
            replace(parsed_query(number, sql), peer_sql=peer_sql)
            for number, (sql, _, peer_sql) in enumerate(reports, 1)
        ]

    def generate(self, directory: Path) -> None:
        events = int(EVENTS * self.scale)
        for table, rows in zip(self.tables(), (events // EVENTS_FOR_ACCOUNT, events), strict=True):
            write_rows(TABLES[table.name], rows, table.file(directory), casts=False)
