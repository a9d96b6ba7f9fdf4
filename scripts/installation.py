"""A private copy of PostgreSQL, so that the user's own installation is never written to.

PostgreSQL finds its libraries and shared files relative to its executable. The copy keeps each
directory's full path below a prefix, which is also the layout that DESTDIR gives.
"""

import os
import shutil
import subprocess
from pathlib import Path

from scripts.failure import Failure
from scripts.state import CHECKOUT


def forget_libpq_environment() -> None:
    """Keeps PGHOST, PGOPTIONS and the like from reaching a private cluster or its clients."""
    for name in list(os.environ):
        if name.startswith("PG") and name != "PG_CONFIG":
            del os.environ[name]


def pg_config(option: str) -> Path:
    command = [os.environ.get("PG_CONFIG") or "pg_config", option]
    return Path(subprocess.check_output(command, text=True).strip())


class Installation:
    def __init__(self, prefix: Path) -> None:
        forget_libpq_environment()
        self.prefix = prefix

    def program(self, name: str) -> Path:
        return self._relocated(pg_config("--bindir")) / name

    def copy_postgres(self) -> None:
        """Makes the copy, unless it is there and the original has not been upgraded since."""
        server = pg_config("--bindir") / "postgres"
        origin = f"{server} {server.stat().st_mtime_ns}"
        stamp = self.prefix / "origin"
        if stamp.exists() and stamp.read_text() == origin:
            return
        shutil.rmtree(self.prefix, ignore_errors=True)
        sources = [pg_config(option) for option in ("--bindir", "--pkglibdir", "--sharedir")]
        # A server from a Python wheel has its libraries beside the package.
        for source in sources + list(sources[0].glob("../../../*.libs")):
            shutil.copytree(
                source,
                self._relocated(source),
                ignore=shutil.ignore_patterns("pg_offload*", "man"),
                ignore_dangling_symlinks=True,
                dirs_exist_ok=True,
            )
        stamp.write_text(origin)

    def install_extension(self) -> None:
        """Builds the extension if it is out of date, and installs it into the copy."""
        if subprocess.run([CHECKOUT / "scripts/build.sh"]).returncode != 0:
            raise Failure("the extension did not build")
        installed = subprocess.run(
            [CHECKOUT / "scripts/install.sh"],
            env={**os.environ, "DESTDIR": str(self.prefix)},
            stdout=subprocess.DEVNULL,
        )
        if installed.returncode != 0:
            raise Failure(f"the extension could not be installed into {self.prefix}")

    def install_release(self, commit: str) -> None:
        """Builds the extension as it was at a released commit, and installs that instead."""
        script = CHECKOUT / "scripts/released_checkout.sh"
        source = Path(subprocess.check_output([script, commit], text=True).strip())
        environment = {**os.environ, "DESTDIR": str(self.prefix), "CARGO_TARGET_DIR": ""}
        for options in (["--remove"], []):
            command = [str(source / "scripts/install.sh"), *options]
            subprocess.run(command, env=environment, stdout=subprocess.DEVNULL, check=True)

    def _relocated(self, path: Path) -> Path:
        return self.prefix / Path(os.path.normpath(path)).relative_to("/")
