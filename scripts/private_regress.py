"""Runs pg_regress on a throwaway cluster. Arguments name tests; the default is all of sql/."""

import os
import subprocess
import sys

from scripts.cluster import SUPERUSER, throwaway_cluster
from scripts.failure import run_command
from scripts.state import CHECKOUT


def main() -> int:
    with throwaway_cluster({"fsync": "off", "autovacuum": "off"}) as cluster:
        return subprocess.run(
            [CHECKOUT / "scripts/regress.sh", *sys.argv[1:]],
            env={**os.environ, "PGHOST": str(cluster.socket), "PGUSER": SUPERUSER},
        ).returncode


if __name__ == "__main__":
    run_command(main)
