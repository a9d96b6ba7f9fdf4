"""The clusters that the tests run on."""

from contextlib import contextmanager

from scripts.cluster import PRELOAD, Cluster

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
def running_cluster(installation, name, **overrides):
    cluster = Cluster(installation, installation.prefix.parent / name)
    try:
        cluster.create(locale="C.UTF-8")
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
