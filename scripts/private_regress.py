"""Runs pg_regress on a throwaway cluster. Arguments name tests; the default is all of sql/."""

import os
import subprocess
import sys

from scripts.cluster import PRELOAD, SUPERUSER, Cluster
from scripts.failure import run_command
from scripts.installation import Installation
from scripts.state import CHECKOUT, scratch_directory


def main() -> int:
    with scratch_directory() as directory:
        installation = Installation(directory / "postgres")
        installation.copy_postgres()
        installation.install_extension()
        cluster = Cluster(installation, directory / "cluster")
        try:
            cluster.create()
            cluster.start({**PRELOAD, "fsync": "off", "autovacuum": "off"})
            return subprocess.run(
                [CHECKOUT / "scripts/regress.sh", *sys.argv[1:]],
                env={**os.environ, "PGHOST": str(cluster.socket), "PGUSER": SUPERUSER},
            ).returncode
        finally:
            cluster.destroy()


if __name__ == "__main__":
    run_command(main)
