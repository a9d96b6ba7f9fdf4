"""A private cluster, reached only through a Unix socket in a directory closed to other users."""

import os
import pwd
import resource
import shlex
import shutil
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psycopg

from scripts.failure import Failure
from scripts.installation import Installation
from scripts.state import CHECKOUT, scratch_directory

Connection = psycopg.Connection[tuple[Any, ...]]

SUPERUSER = "postgres"
PRELOAD = {"shared_preload_libraries": "pg_offload"}
# Long enough for crash recovery or a shutdown checkpoint on a slow disk.
PATIENCE_SECONDS = 300


def _server_account() -> pwd.struct_passwd | None:
    """The server refuses to run as root, and `postgres` could write to the user's clusters."""
    return pwd.getpwnam("nobody") if os.geteuid() == 0 else None


def _hand_over(path: Path) -> None:
    if account := _server_account():
        os.chown(path, account.pw_uid, account.pw_gid)


def _command_line(pid: int) -> list[bytes]:
    """Empty once the process has ended, whether or not it has been reaped."""
    try:
        return [word for word in Path(f"/proc/{pid}/cmdline").read_bytes().split(b"\0") if word]
    except OSError:
        return []


def _children(parent: int) -> list[int]:
    found = []
    for status in Path("/proc").glob("[0-9]*/status"):
        with suppress(OSError):
            if f"\nPPid:\t{parent}\n".encode() in status.read_bytes():
                found.append(int(status.parent.name))
    return found


def on_loopback() -> dict[str, str]:
    """The settings for a server that also listens on a free port of this machine."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return {"listen_addresses": "127.0.0.1", "port": str(listener.getsockname()[1])}


class Cluster:
    def __init__(self, installation: Installation, directory: Path) -> None:
        self.installation = installation
        self.directory = directory
        self.data = directory / "data"
        self.socket = directory / "socket"
        self.log = directory / "server.log"
        # Of its processes, by the constants of `resource`.
        self.limits: Mapping[int, int] = {}
        # A command that runs its programs, such as Valgrind.
        self.wrapper: Sequence[str] = []
        self._settings: Mapping[str, str] = {}
        self._process: subprocess.Popen[bytes] | None = None

    def create(self, locale: str = "C") -> None:
        """Makes an empty cluster, in place of any that was here."""
        self._clear()
        if not locale.startswith("C"):
            self._compile_locale(locale)
        options = ["--auth=trust", "--no-sync", "--encoding=UTF8", f"--locale={locale}"]
        self.run_tool("initdb", *options, f"--username={SUPERUSER}")

    def _compile_locale(self, name: str) -> None:
        """For this cluster alone, since the system need not have it."""
        language, charset = name.split(".")
        target = self.directory / "locales" / name
        target.mkdir(parents=True, exist_ok=True)
        command = ["localedef", "-i", language, "-f", charset, str(target)]
        unpacked = {"I18NPATH": str(CHECKOUT / "build/sysroot/usr/share/i18n")}
        if subprocess.run(command, env=os.environ | unpacked, check=False).returncode != 0:
            raise Failure(f"could not compile the locale {name}: is the package locales installed?")

    def back_up(self, source: "Cluster", *options: str) -> None:
        """Makes this cluster a base backup of a running one."""
        self._clear()
        self.run_tool("pg_basebackup", "-d", source.address(), "-c", "fast", "--no-sync", *options)

    def run_tool(self, program: str, *options: str, directory: Path | None = None) -> None:
        """Runs one of PostgreSQL's programs on the data directory."""
        if self._spawn(program, options, directory).wait() != 0:
            raise self._failure(f"{program} failed")

    def write(self, name: str, content: bytes = b"") -> None:
        """Makes a file in the data directory."""
        (self.data / name).write_bytes(content)
        _hand_over(self.data / name)

    def port(self) -> str:
        return self._settings.get("port", "5432")

    def address(self, database: str = "postgres") -> str:
        return f"host={self.socket} port={self.port()} user={SUPERUSER} dbname={database}"

    def start(self, settings: Mapping[str, str]) -> None:
        self._settings = settings
        private = {"listen_addresses": "", "unix_socket_directories": str(self.socket)}
        options = [f"--{name}={value}" for name, value in {**private, **settings}.items()]
        self._process = self._spawn("postgres", options)
        self.wait_until_ready()

    def wait_until_ready(self) -> None:
        self._wait_until(self._accepts_connections, "the server did not start")

    def stop(self) -> None:
        if pid := self.postmaster():
            os.kill(pid, signal.SIGINT)
            self._wait_for_exit([pid])

    def kill(self) -> None:
        """Ends the server and its children with SIGKILL."""
        if pid := self.postmaster():
            os.kill(pid, signal.SIGSTOP)
            family = [*_children(pid), pid]
            for member in family:
                with suppress(ProcessLookupError):
                    os.kill(member, signal.SIGKILL)
            self._wait_for_exit(family)

    def restart(self) -> None:
        """Starts the server with its last settings, stopping it first if it runs."""
        self.stop()
        self.start(self._settings)

    def destroy(self) -> None:
        if pid := self.postmaster():
            os.kill(pid, signal.SIGQUIT)
            self._wait_for_exit([pid])
        if self.directory.exists():
            shutil.rmtree(self.directory)

    def postmaster(self) -> int | None:
        """The running server's process. A stale pid file may name a stranger's, which is not it."""
        try:
            pid = int((self.data / "postmaster.pid").read_text().split("\n")[0])
        except (OSError, ValueError):
            return None
        return pid if bytes(self.data) in _command_line(pid) else None

    def connect(self, database: str = "postgres", user: str = SUPERUSER) -> Connection:
        """An autocommit connection that never prepares a statement of its own accord."""
        return psycopg.connect(
            host=str(self.socket),
            port=self.port(),
            dbname=database,
            user=user,
            client_encoding="UTF8",
            autocommit=True,
            prepare_threshold=None,
        )

    def psql_arguments(self) -> list[str]:
        psql = self.installation.program("psql")
        return [str(psql), "-h", str(self.socket), "-p", self.port(), "-U", SUPERUSER, "postgres"]

    def psql_command(self) -> str:
        return shlex.join(self.psql_arguments())

    def _clear(self) -> None:
        self.destroy()
        self.directory.mkdir(parents=True)
        for path in (self.data, self.socket):
            path.mkdir(mode=0o700)
            _hand_over(path)

    def _spawn(
        self, program: str, options: Sequence[str], directory: Path | None = None
    ) -> subprocess.Popen[bytes]:
        account = _server_account()
        with self.log.open("ab") as log:
            return subprocess.Popen(
                [*self.wrapper, self.installation.program(program), "-D", self.data, *options],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=directory or self.directory,
                user=account.pw_uid if account else None,
                group=account.pw_gid if account else None,
                extra_groups=[] if account else None,
                env={**os.environ, "LC_ALL": "C", "LOCPATH": str(self.directory / "locales")},
                start_new_session=True,
                preexec_fn=self._apply_limits if self.limits else None,
            )

    def _apply_limits(self) -> None:
        for kind, limit in self.limits.items():
            resource.setrlimit(kind, (limit, limit))

    def _accepts_connections(self) -> bool:
        if self._process and self._process.poll() is not None:
            raise self._failure("the server did not start")
        try:
            self.connect().close()
        except psycopg.OperationalError:
            return False
        return True

    def _wait_for_exit(self, pids: Sequence[int]) -> None:
        self._wait_until(lambda: not any(map(_command_line, pids)), "the server did not stop")
        if self._process:
            self._process.wait()
            self._process = None

    def _wait_until(self, condition: Callable[[], bool], complaint: str) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not condition():
            if time.monotonic() > deadline:
                raise self._failure(complaint)
            time.sleep(0.02)

    def _failure(self, complaint: str) -> Failure:
        tail = self.log.read_text(errors="replace").splitlines()[-20:]
        return Failure("\n".join([f"{complaint}; {self.log} ends:", *tail]))


@contextmanager
def throwaway_cluster(settings: Mapping[str, str]) -> Iterator[Cluster]:
    """A running server with the latest build preloaded, of which nothing is left afterwards."""
    with scratch_directory() as directory:
        installation = Installation(directory / "postgres")
        installation.copy_postgres()
        installation.install_extension()
        cluster = Cluster(installation, directory / "cluster")
        try:
            cluster.create()
            cluster.start({**PRELOAD, **settings})
            yield cluster
        finally:
            cluster.destroy()
