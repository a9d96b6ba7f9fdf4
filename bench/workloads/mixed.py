"""Queries over the TPC-H tables, from those that suit an index to those that suit the engine."""

LOOKUPS = {
    "row by key": "SELECT * FROM orders WHERE o_orderkey = 4711",
    "rows by foreign key": "SELECT * FROM orders WHERE o_custkey = 370",
    "rows by a list of keys": "SELECT * FROM orders WHERE o_orderkey IN (1, 33, 4711, 58980)",
    "lookup with joins": """
        SELECT c_name, o_orderdate, p_name, l_quantity FROM customer
        JOIN orders ON o_custkey = c_custkey JOIN lineitem ON l_orderkey = o_orderkey
        JOIN part ON p_partkey = l_partkey WHERE c_custkey = 370""",
    "lookup with a subquery": """
        SELECT c_name, (SELECT sum(o_totalprice) FROM orders WHERE o_custkey = c_custkey)
        FROM customer WHERE c_custkey = 370""",
    "sum by foreign key": "SELECT sum(l_extendedprice) FROM lineitem WHERE l_suppkey = 77",
    "extremes of a key": "SELECT min(l_orderkey), max(l_orderkey) FROM lineitem",
    "row without an index": "SELECT * FROM customer WHERE c_name = 'Customer#000000370'",
    "small tables": """
        SELECT r_name, count(*) FROM nation JOIN region ON r_regionkey = n_regionkey GROUP BY 1""",
}
LIMITS = {
    "first rows": "SELECT * FROM lineitem LIMIT 10",
    "first matches": "SELECT * FROM lineitem WHERE l_quantity > 45 LIMIT 10",
    "first rare matches": "SELECT * FROM lineitem WHERE l_extendedprice > 103000 LIMIT 10",
    "first rows of a join": "SELECT * FROM orders JOIN customer ON c_custkey = o_custkey LIMIT 10",
    "top by key": "SELECT * FROM orders ORDER BY o_orderkey DESC LIMIT 20",
    "page by key": "SELECT * FROM orders WHERE o_orderkey > 9000 ORDER BY o_orderkey LIMIT 500",
    "top groups by key": "SELECT o_custkey, count(*) FROM orders GROUP BY 1 ORDER BY 1 LIMIT 20",
    "top without an index": "SELECT * FROM orders ORDER BY o_totalprice DESC LIMIT 20",
    "existence": "SELECT EXISTS (SELECT FROM lineitem WHERE l_shipmode = 'RAIL')",
}
WIDE = {
    "all of supplier": "SELECT * FROM supplier",
    "all of customer": "SELECT * FROM customer",
    "one column of orders": "SELECT o_custkey FROM orders",
    "a month of lineitem": """
        SELECT * FROM lineitem WHERE l_shipdate >= '1995-03-01' AND l_shipdate < '1995-04-01'""",
    "part in key order": "SELECT * FROM part ORDER BY p_partkey",
    "part in name order": "SELECT * FROM part ORDER BY p_name",
    "function of each row": "SELECT md5(c_comment) FROM customer",
}
REPORTS = {
    "count": "SELECT count(*) FROM lineitem",
    "groups of supplier": "SELECT s_nationkey, avg(s_acctbal) FROM supplier GROUP BY 1",
    "groups by month": """
        SELECT to_char(o_orderdate, 'YYYY-MM'), sum(o_totalprice) FROM orders GROUP BY 1""",
    "groups of a join": """
        SELECT c_mktsegment, count(*) FROM orders JOIN customer ON c_custkey = o_custkey
        GROUP BY 1""",
    "distinct count": "SELECT count(DISTINCT o_custkey) FROM orders",
    "window": """
        SELECT max(place) FROM (
            SELECT rank() OVER (PARTITION BY c_nationkey ORDER BY c_acctbal) AS place FROM customer
        ) ranked""",
    "partly volatile": "SELECT o_orderstatus, count(*), random() FROM orders GROUP BY 1",
}
# Each runs on more and more keys, which crosses the point at which the engine starts to win.
RANGES = {
    "rows": "SELECT * FROM orders WHERE o_orderkey BETWEEN 1000 AND 1000 + {}",
    "sum": "SELECT sum(l_quantity) FROM lineitem WHERE l_orderkey BETWEEN 1000 AND 1000 + {}",
    "scattered": "SELECT sum(o_totalprice) FROM orders WHERE o_custkey BETWEEN 9 AND 9 + {} / 10",
    "join": """
        SELECT o_orderpriority, sum(l_quantity) FROM orders JOIN lineitem ON l_orderkey = o_orderkey
        WHERE o_custkey BETWEEN 9 AND 9 + {} / 100 GROUP BY 1""",
}
RANGE_KEYS = (100, 1000, 3000, 10_000, 100_000)


def queries() -> dict[str, str]:
    ranges = {
        f"range of {keys:,}: {name}": sql.format(keys)
        for name, sql in RANGES.items()
        for keys in RANGE_KEYS
    }
    return LOOKUPS | ranges | LIMITS | WIDE | REPORTS
