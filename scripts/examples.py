"""Runs the example programs of the crates."""

import subprocess

from scripts.state import CHECKOUT


def run_example(package: str, name: str, *arguments: str) -> str:
    """Builds it if need be, and returns what it prints."""
    cargo = [str(CHECKOUT / "scripts/cargo.sh"), "run", "--quiet", "--release", "--locked"]
    return subprocess.check_output(
        [*cargo, "-p", package, "--example", name, *arguments], text=True
    )
