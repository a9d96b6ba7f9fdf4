"""pgbench's tables, under its own transactions and the look-ups and reports of an application."""

import random
from collections.abc import Iterator

SCALE = 10
ACCOUNTS = 100_000 * SCALE

# Each name with the statements of one transaction.
MIX = {
    "select-only": ["SELECT abalance FROM pgbench_accounts WHERE aid = {aid}"],
    "tpcb-like": [
        "UPDATE pgbench_accounts SET abalance = abalance + 7 WHERE aid = {aid}",
        "SELECT abalance FROM pgbench_accounts WHERE aid = {aid}",
        "UPDATE pgbench_tellers SET tbalance = tbalance + 7 WHERE tid = {tid}",
        "UPDATE pgbench_branches SET bbalance = bbalance + 7 WHERE bid = {bid}",
        "INSERT INTO pgbench_history VALUES ({tid}, {bid}, {aid}, 7, now())",
    ],
    "account with branch": [
        "SELECT abalance, bbalance FROM pgbench_accounts JOIN pgbench_branches USING (bid)"
        " WHERE aid = {aid}"
    ],
    "page": ["SELECT * FROM pgbench_accounts WHERE aid > {aid} ORDER BY aid LIMIT 50"],
    "sum of a range": [
        "SELECT sum(abalance) FROM pgbench_accounts WHERE aid BETWEEN {aid} AND {aid} + {span}"
    ],
    "rows of a range": [
        "SELECT aid, abalance FROM pgbench_accounts WHERE aid BETWEEN {aid} AND {aid} + {span}"
    ],
    "tellers of a branch": ["SELECT sum(tbalance) FROM pgbench_tellers WHERE bid = {bid}"],
    "richest of a branch": [
        "SELECT aid FROM pgbench_accounts WHERE bid = {bid} ORDER BY abalance DESC, aid LIMIT 10"
    ],
    "any overdraft": [
        "SELECT EXISTS (SELECT FROM pgbench_accounts WHERE abalance < -4000 AND bid = {bid})"
    ],
    "audit of a branch": [
        "SELECT (SELECT sum(abalance) FROM pgbench_accounts WHERE bid = {bid}),"
        " (SELECT sum(delta) FROM pgbench_history WHERE bid = {bid})"
    ],
}


def transactions(seed: int, each: int) -> Iterator[tuple[str, list[str]]]:
    source = random.Random(seed)
    for name, statements in MIX.items():
        for at in range(each):
            values = {
                "aid": source.randint(1, ACCOUNTS),
                "tid": source.randint(1, 10 * SCALE),
                "bid": source.randint(1, SCALE),
                "span": 10 ** (1 + at % 5),
            }
            yield f"{name} {at + 1}", [sql.format(**values) for sql in statements]
