"""A database with the extension in it, made for one test or one module."""

import copy
import itertools
import os
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

from pg_test.servers import HAS_ICU
from pg_test.session import Counters, Session
from scripts.cluster import SUPERUSER

_serial = itertools.count()


def wait_until(condition, what):
    deadline = time.monotonic() + 40
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.01)


class Database:
    def __init__(self, cluster, options):
        self.cluster = cluster
        self.name = f"test_{next(_serial)}"
        self.client_encoding = "UTF8"
        self._connections = []
        self._monitor = None
        self._shared = None
        with cluster.connect() as admin:
            admin.execute(
                f"CREATE DATABASE {self.name} TEMPLATE template0 STRATEGY file_copy {options}"
            )
        with cluster.connect(self.name) as owner:
            owner.execute("CREATE EXTENSION pg_offload")
            # Without ICU, the tests that name one of its collations still run, in another order.
            for language in () if HAS_ICU else ("en", "de", "sv"):
                owner.execute(f"CREATE COLLATION pg_catalog.\"{language}-x-icu\" (locale = 'C')")
            [(self.oid,)] = owner.execute(
                "SELECT oid FROM pg_database WHERE datname = current_database()"
            )

    def on(self, cluster):
        """The same database in a standby or a backup."""
        twin = copy.copy(self)
        twin.cluster, twin._connections, twin._monitor, twin._shared = cluster, [], None, None
        return twin

    def reconnect(self, crash=False):
        """Restarts the server, and returns a new session."""
        if crash:
            self.cluster.kill()
        self.cluster.restart()
        self.disconnect()
        return self.session()

    def session(self, user=SUPERUSER):
        connection = self.cluster.connect(self.name, user)
        self._connections.append(connection)
        connection.execute(f"SET client_encoding = '{self.client_encoding}'")
        return Session(self, connection)

    def shared_session(self):
        """One session for a module's tests, replaced if a crash has ended it."""
        if self._shared is None or self._shared.connection.closed:
            self.disconnect()
            self.cluster.wait_until_ready()
            self._shared = self.session()
        return self._shared

    def session_with(self, data):
        """A session, after running the named script of data/."""
        session = self.session()
        session.run((Path(__file__).parent / "data" / f"{data}.sql").read_text(encoding="utf-8"))
        return session

    def client(self, program, *options, input=None):
        """Runs one of PostgreSQL's client programs, and returns its output."""
        command = [
            self.cluster.installation.program(program),
            "-d",
            self.cluster.address(self.name),
            *options,
        ]
        return subprocess.run(
            command, input=input, text=True, stdout=subprocess.PIPE, check=True
        ).stdout

    def counters(self):
        """Read on a connection of their own, which no test's role or transaction affects."""
        self._monitor = self._monitor or self.session()
        [row] = self._monitor.rows("SELECT offloaded, declined, fell_back FROM offload.stats")
        return Counters(*row)

    def store_files(self, pattern="*"):
        directory = self.cluster.data / "pg_offload" / str(self.oid)
        # Unlike a glob, a walk passes over a directory that a worker has just removed.
        paths = (Path(parent, name) for parent, _, names in os.walk(directory) for name in names)
        return sorted(path for path in paths if path.match(pattern) and path.is_file())

    def disconnect(self):
        self._monitor = None
        while self._connections:
            self._connections.pop().close()

    def drop(self):
        self.disconnect()
        self.cluster.wait_until_ready()
        with self.cluster.connect() as admin:
            admin.execute(f"DROP DATABASE IF EXISTS {self.name} WITH (FORCE)")


@contextmanager
def temporary_database(cluster, options=""):
    database = Database(cluster, options)
    try:
        yield database
    finally:
        database.drop()
