"""Runs pgbench against a private cluster."""

import re
import subprocess

from scripts.cluster import Cluster
from scripts.failure import Failure


def start(cluster: Cluster, *options: str) -> subprocess.Popen[str]:
    command = [str(cluster.installation.program("pgbench")), *options, cluster.address()]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def finish(process: subprocess.Popen[str]) -> float:
    """Waits for it, and returns the transactions per second, or 0 if it only filled tables."""
    output, _ = process.communicate()
    if process.returncode != 0:
        raise Failure(f"pgbench failed:\n{output}")
    rate = re.search(r"^tps = ([\d.]+)", output, re.MULTILINE)
    return float(rate[1]) if rate else 0
