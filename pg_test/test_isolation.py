"""The specs of isolation/, which must print the same with the engine as without it."""

import os
import subprocess
from pathlib import Path

import pytest

from scripts.cluster import SUPERUSER

DIRECTORY = Path(__file__).parent / "isolation"


@pytest.mark.parametrize("mode", ["off", "require"])
@pytest.mark.parametrize("spec", sorted(path.stem for path in DIRECTORY.glob("specs/*.spec")))
def test_spec(cluster, database, tmp_path, spec, mode):
    before = database.counters()
    [tester] = cluster.installation.prefix.rglob("pg_isolation_regress")
    options = {
        "bindir": cluster.installation.program("psql").parent,
        "inputdir": DIRECTORY,
        "outputdir": tmp_path,
        "host": cluster.socket,
        "user": SUPERUSER,
        "dbname": database.name,
    }
    run = subprocess.run(
        [tester, "--use-existing", *(f"--{name}={value}" for name, value in options.items()), spec],
        env={**os.environ, "PGOPTIONS": f"-c offload.mode={mode}"},
        capture_output=True,
        text=True,
    )
    diffs = tmp_path / "regression.diffs"
    assert run.returncode == 0, diffs.read_text() if diffs.exists() else run.stdout + run.stderr
    after = database.counters()
    assert (after.offloaded > before.offloaded) == (mode == "require")
    assert after.fell_back == before.fell_back
