"""TPC-DS, with tables, rows and query texts from DuckDB's tpcds extension."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

from psycopg.sql import quote

from bench import tpc_kit
from bench.workload import Query, Table, packaged_queries

# The key of any other table is its first column.
COMPOSITE_KEYS = {
    "store_sales": "ss_item_sk, ss_ticket_number",
    "store_returns": "sr_item_sk, sr_ticket_number",
    "catalog_sales": "cs_item_sk, cs_order_number",
    "catalog_returns": "cr_item_sk, cr_order_number",
    "web_sales": "ws_item_sk, ws_order_number",
    "web_returns": "wr_item_sk, wr_order_number",
    "inventory": "inv_date_sk, inv_item_sk, inv_warehouse_sk",
}
# The foreign keys that the queries look rows up by.
INDEXES = {
    "store_sales": ["ss_customer_sk"],
    "catalog_sales": ["cs_ship_customer_sk", "cs_order_number"],
    "web_sales": ["ws_bill_customer_sk", "ws_order_number"],
    "item": ["i_category"],
}


@cache
def _tables() -> list[Table]:
    listing = """
        SELECT table_name, list(column_name || ' ' || data_type ORDER BY ordinal_position)
        FROM information_schema.columns GROUP BY 1 ORDER BY 1
    """
    described = tpc_kit.run("tpcds", ["CALL dsdgen(sf = 0)", listing])
    return [
        Table(
            name,
            ", ".join(columns),
            COMPOSITE_KEYS.get(name, columns[0].split()[0]),
            INDEXES.get(name, []),
        )
        for name, columns in described
    ]


@dataclass(frozen=True)
class Tpcds:
    scale: float = 1

    @property
    def title(self) -> str:
        return f"TPC-DS SF{self.scale:g}"

    @property
    def data_name(self) -> str:
        return f"tpcds-sf{self.scale:g}"

    @property
    def name(self) -> str:
        return f"{self.data_name}-indexed"

    def tables(self) -> list[Table]:
        return _tables()

    def queries(self) -> list[Query]:
        return packaged_queries("tpcds")

    def generate(self, directory: Path) -> None:
        copies = (
            f"COPY {table.name} TO {quote(str(table.file(directory)))} (FORMAT csv, HEADER)"
            for table in self.tables()
        )
        tpc_kit.run("tpcds", [f"CALL dsdgen(sf = {self.scale})", *copies])
