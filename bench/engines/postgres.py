"""PostgreSQL's own executor."""

import time

import psycopg

from bench.answers import Row, identical, text_answer
from bench.engine import EngineError, Execution
from scripts.cluster import Cluster, Connection


def timed_query(connection: Connection, sql: str) -> Execution:
    start = time.perf_counter()
    try:
        cursor = connection.execute(sql)
    except psycopg.Error as error:
        raise EngineError(str(error)) from error
    seconds = time.perf_counter() - start
    return Execution(seconds, text_answer(cursor).rows)


class Postgres:
    name = "PostgreSQL"

    def __init__(self, cluster: Cluster) -> None:
        self._connection = cluster.connect()
        self._connection.execute("SET offload.mode = off")

    def execute(self, sql: str) -> Execution:
        return timed_query(self._connection, sql)

    def same_row(self, expected: Row, actual: Row) -> bool:
        return identical(expected, actual)

    def close(self) -> None:
        self._connection.close()
