"""Stops this checkout's private clusters and removes them, with their installations and data."""

import shutil

from scripts.cluster import Cluster
from scripts.failure import run_command
from scripts.installation import Installation
from scripts.state import state_directory


def main() -> int:
    state = state_directory()
    for pid_file in list(state.glob("*/*/data/postmaster.pid")):
        directory = pid_file.parent.parent
        Cluster(Installation(directory.parent / "postgres"), directory).destroy()
    shutil.rmtree(state)
    print(f"Removed {state}")
    return 0


if __name__ == "__main__":
    run_command(main)
