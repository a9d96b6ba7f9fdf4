"""The clusters that the tests run on."""

from contextlib import contextmanager

import pytest

from scripts.cluster import PRELOAD, Cluster
from scripts.installation import pg_config

MAJOR = int(str(pg_config("--version")).split()[1].split(".")[0])
HAS_ICU = "--with-icu" in str(pg_config("--configure")) or (
    MAJOR >= 16 and "--without-icu" not in str(pg_config("--configure"))
)
needs_icu = pytest.mark.skipif(not HAS_ICU, reason="the server has no ICU")
needs_contrib = pytest.mark.skipif(
    not (pg_config("--sharedir") / "extension/postgres_fdw.control").exists(),
    reason="the server has no contrib",
)

SETTINGS = {
    **PRELOAD,
    # The tests kill processes, never the machine.
    "fsync": "off",
    "shared_buffers": "256MB",
    # Nothing but a test itself may change a block or recycle the journal: tests count blocks.
    "autovacuum": "off",
    "offload.max_workers": "0",
    "wal_keep_size": "2GB",
    # Both would cost the oracle more than they save on tables this small.
    "jit": "off",
    "max_parallel_workers_per_gather": "1",
    "max_prepared_transactions": "2",
    "dynamic_shared_memory_type": "sysv",
    "log_checkpoints": "off",
}
WITH_WORKERS = {"offload.max_workers": "4"}


@contextmanager
def running_cluster(installation, name, limits=None, locale="C.UTF-8", **overrides):
    cluster = Cluster(installation, installation.prefix.parent / name)
    try:
        cluster.create(locale)
        cluster.limits = limits or {}
        cluster.start(SETTINGS | overrides)
        yield cluster
    finally:
        cluster.destroy()


@contextmanager
def backup_of(source, name, *options):
    """A base backup, not yet started."""
    cluster = Cluster(source.installation, source.directory.parent / name)
    try:
        cluster.back_up(source, *options)
        yield cluster
    finally:
        cluster.destroy()
