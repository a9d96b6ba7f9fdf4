"""Reads the result of a query into a pyarrow table, while the server is still computing it."""

from typing import Any

import psycopg
import pyarrow.ipc


def read_table(connection: psycopg.Connection[tuple[Any, ...]], sql: str) -> pyarrow.Table:
    with connection.cursor(binary=True) as cursor:
        rows = cursor.stream("SELECT offload.arrow(%s)", [sql])
        first, *batches, _end = (pyarrow.py_buffer(message) for (message,) in rows)
    schema = pyarrow.ipc.read_schema(first)
    batches = [pyarrow.ipc.read_record_batch(batch, schema) for batch in batches]
    return pyarrow.Table.from_batches(batches, schema)
