"""A chain of shops, under long generated reports."""

from dataclasses import dataclass
from pathlib import Path

from bench.workload import Query, Table, parsed_query
from bench.workloads.long_reports import LongReport
from bench.workloads.synthetic import definition, write_rows

REPORTS = 40
CUSTOMERS = 50_000
PRODUCTS = 5000
SHOPS = 200

ID = ("id", "integer", "i")
NAME = ("name", "text", "word(i) || ' ' || word(i + total)")
CUSTOMER = ("customer", "integer", f"floor(u(1) * u(2) * {CUSTOMERS})")
PRODUCT = ("product", "integer", f"z(3, {PRODUCTS})")
DAY = ("day", "date", "date '2023-01-01' + (i * 730 // total)::integer")
# Each table's rows at scale 1, and its columns.
TABLES = {
    "customers": (CUSTOMERS, [
        ID, NAME, ("segment", "text", "word(z(1, 9))"),
        ("joined", "date", "date '2019-01-01' + floor(u(2) * 2000)::integer"),
    ]),
    "products": (PRODUCTS, [
        ID, NAME, ("category", "text", "word(z(1, 60))"),
        ("cost", "numeric(8,2)", "z(2, 30000) / 100"),
    ]),
    "shops": (SHOPS, [
        ID, NAME, ("region", "text", "word(i % 12)"), ("staff", "integer", "z(1, 90)"),
    ]),
    "sales": (1_000_000, [
        ID, CUSTOMER, PRODUCT, ("shop", "integer", f"z(4, {SHOPS})"), DAY,
        ("units", "integer", "z(5, 12)"), ("price", "numeric(8,2)", "z(6, 90000) / 100"),
        ("channel", "text", "word(z(7, 6))"),
        ("coupon", "text", "CASE WHEN u(8) < 0.1 THEN word(z(9, 40)) END"),
    ]),
    "tickets": (200_000, [
        ID, CUSTOMER, PRODUCT, DAY, ("minutes", "integer", "z(4, 600)"),
        ("refund", "numeric(8,2)", "CASE WHEN u(5) < 0.3 THEN z(6, 20000) / 100 END"),
        ("topic", "text", "word(z(7, 15))"),
    ]),
}  # fmt: skip
SCALED = ("customers", "sales", "tickets")


@dataclass(frozen=True)
class Reports:
    scale: float = 1
    first_seed: int = 0

    @property
    def title(self) -> str:
        return f"Long generated reports, {int(TABLES['sales'][0] * self.scale):,} sales"

    @property
    def data_name(self) -> str:
        return f"sales-sf{self.scale:g}"

    @property
    def name(self) -> str:
        return f"reports-sf{self.scale:g}"

    def tables(self) -> list[Table]:
        return [Table(name, definition(columns), "id") for name, (_, columns) in TABLES.items()]

    def queries(self) -> list[Query]:
        seeds = range(self.first_seed + 1, self.first_seed + REPORTS + 1)
        return [parsed_query(seed, LongReport(seed).text()) for seed in seeds]

    def generate(self, directory: Path) -> None:
        for table in self.tables():
            rows, columns = TABLES[table.name]
            scale = self.scale if table.name in SCALED else 1
            write_rows(columns, int(rows * scale), table.file(directory))
