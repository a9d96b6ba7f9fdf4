"""Watches the memory that a server process does not share."""

import re
from contextlib import contextmanager
from pathlib import Path
from threading import Event, Thread

MEGABYTE = 1 << 20


def status(pid, field):
    return int(re.search(rf"{field}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1])


@contextmanager
def private_memory_below(session, megabytes):
    pid, done, samples = session.connection.info.backend_pid, Event(), [0]

    def watch():
        while not done.wait(0.002):
            samples.append(status(pid, "RssAnon"))

    watcher = Thread(target=watch)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
    assert max(samples) * 1024 <= megabytes * MEGABYTE, f"it took {max(samples) // 1024} MB"
