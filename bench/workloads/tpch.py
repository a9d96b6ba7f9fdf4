"""TPC-H, with rows from the tpchgen-cli package and query texts from DuckDB's tpch extension."""

import subprocess
import sysconfig
from dataclasses import dataclass
from pathlib import Path

from bench.workload import Query, Table, packaged_queries
from scripts.failure import Failure

# Name, columns, primary key, and the foreign keys that the primary key's index does not lead with.
SCHEMA: list[tuple[str, str, str, list[str]]] = [
    ("region", "r_regionkey {key}, r_name {char}(25), r_comment varchar(152)", "r_regionkey", []),
    (
        "nation",
        "n_nationkey {key}, n_name {char}(25), n_regionkey {key}, n_comment varchar(152)",
        "n_nationkey",
        ["n_regionkey"],
    ),
    (
        "supplier",
        "s_suppkey {key}, s_name {char}(25), s_address varchar(40), s_nationkey {key}, "
        "s_phone {char}(15), s_acctbal {money}, s_comment varchar(101)",
        "s_suppkey",
        ["s_nationkey"],
    ),
    (
        "customer",
        "c_custkey {key}, c_name varchar(25), c_address varchar(40), c_nationkey {key}, "
        "c_phone {char}(15), c_acctbal {money}, c_mktsegment {char}(10), c_comment varchar(117)",
        "c_custkey",
        ["c_nationkey"],
    ),
    (
        "part",
        "p_partkey {key}, p_name varchar(55), p_mfgr {char}(25), p_brand {char}(10), "
        "p_type varchar(25), p_size integer, p_container {char}(10), p_retailprice {money}, "
        "p_comment varchar(23)",
        "p_partkey",
        [],
    ),
    (
        "partsupp",
        "ps_partkey {key}, ps_suppkey {key}, ps_availqty integer, ps_supplycost {money}, "
        "ps_comment varchar(199)",
        "ps_partkey, ps_suppkey",
        ["ps_suppkey"],
    ),
    (
        "orders",
        "o_orderkey {key}, o_custkey {key}, o_orderstatus {char}(1), o_totalprice {money}, "
        "o_orderdate date, o_orderpriority {char}(15), o_clerk {char}(15), "
        "o_shippriority integer, o_comment varchar(79)",
        "o_orderkey",
        ["o_custkey"],
    ),
    (
        "lineitem",
        "l_orderkey {key}, l_partkey {key}, l_suppkey {key}, l_linenumber integer, "
        "l_quantity {money}, l_extendedprice {money}, l_discount {money}, l_tax {money}, "
        "l_returnflag {char}(1), l_linestatus {char}(1), l_shipdate date, l_commitdate date, "
        "l_receiptdate date, l_shipinstruct {char}(25), l_shipmode {char}(10), "
        "l_comment varchar(44)",
        "l_orderkey, l_linenumber",
        ["l_partkey, l_suppkey", "l_suppkey"],
    ),
]


@dataclass(frozen=True)
class Tpch:
    scale: float = 1
    strings: str = "char"
    keys: str = "integer"

    @property
    def title(self) -> str:
        return f"TPC-H SF{self.scale:g} ({self.strings}, {self.keys} keys)"

    @property
    def data_name(self) -> str:
        return f"tpch-sf{self.scale:g}"

    @property
    def name(self) -> str:
        return f"{self.data_name}-{self.strings}-{self.keys}"

    def tables(self) -> list[Table]:
        def declared(columns: str) -> str:
            typed = columns.format(key=self.keys, char=self.strings, money="numeric(15,2)")
            return ", ".join(f"{column} NOT NULL" for column in typed.split(", "))

        return [
            Table(name, declared(columns), key, indexes) for name, columns, key, indexes in SCHEMA
        ]

    def queries(self) -> list[Query]:
        return packaged_queries("tpch")

    def generate(self, directory: Path) -> None:
        generator = Path(sysconfig.get_path("scripts")) / "tpchgen-cli"
        options = [f"--scale-factor={self.scale}", f"--output-dir={directory}"]
        if subprocess.run([str(generator), "csv", *options]).returncode != 0:
            raise Failure("tpchgen-cli failed")
