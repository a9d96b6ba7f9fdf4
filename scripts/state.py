"""The directory that holds private installations, clusters and generated data.

It is outside the checkout, because the server's user may be unable to read the checkout and a
socket's path may not exceed 107 bytes. Its name is predictable and its parent is open to all, so
it is used only if it is a real directory that this user owns and nobody else can write to.
"""

import fcntl
import hashlib
import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from scripts.failure import Failure

CHECKOUT = Path(__file__).resolve().parent.parent

# Leaves room for the state directory's name, a cluster's name and the socket's.
LONGEST_TEMP_PATH = 20


def _temp_directory() -> Path:
    preferred = Path(tempfile.gettempdir()).resolve()
    reachable = os.geteuid() != 0 or all(
        path.stat().st_mode & stat.S_IXOTH for path in (preferred, *preferred.parents)
    )
    if reachable and len(bytes(preferred)) <= LONGEST_TEMP_PATH:
        return preferred
    return Path("/tmp")


def state_directory() -> Path:
    """This user's directory for this checkout, created if need be."""
    # What is made below it must be readable by the server's user.
    os.umask(0o022)
    checkout = hashlib.sha256(bytes(CHECKOUT)).hexdigest()[:8]
    path = _temp_directory() / f"pg_offload-{os.geteuid()}-{checkout}"
    path.mkdir(mode=0o711 if os.geteuid() == 0 else 0o700, exist_ok=True)
    found = path.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.geteuid() or found.st_mode & 0o022:
        raise Failure(f"{path} is not a private directory of yours; remove it or set TMPDIR")
    return path


@contextmanager
def exclusive_directory(name: str) -> Iterator[Path]:
    """A lasting directory below the state directory, which one command uses at a time."""
    path = state_directory() / name
    with path.with_name(f"{name}.lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise Failure(f"another command is using {path}") from None
        path.mkdir(exist_ok=True)
        yield path


@contextmanager
def scratch_directory() -> Iterator[Path]:
    """A new directory below the state directory, removed afterwards."""
    with tempfile.TemporaryDirectory(prefix="run-", dir=state_directory()) as name:
        Path(name).chmod(0o755)
        yield Path(name)
