"""PostgreSQL's own regression and isolation suites, on the server with assertions: `make test-postgres`.

Each suite runs twice with the extension installed, under `off` and under `force`, and the outputs are compared
statement by statement. Plans and the order of rows that nothing orders are left out. What else differs by design is
listed in postgres_differences.txt.
"""

import difflib
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from pg_test.servers import running_cluster
from scripts.cluster import SUPERUSER
from scripts.installation import pg_config

TESTS = pg_config("--bindir").parents[1] / "source/src/test"
KEPT = Path(__file__).parents[1] / "build/postgres-suites"
SUITES = {
    "regress": ("pg_regress", "parallel_schedule"),
    "isolation": ("pg_isolation_regress", "isolation_schedule"),
}
# What the suites expect, where the other tests have settings of their own.
SERVER = {"autovacuum": "off", "max_parallel_workers_per_gather": "2", "shared_buffers": "128MB"}


def run_suite(installation, suite, mode):
    program, schedule = SUITES[suite]
    with running_cluster(
        installation, f"{suite}-{mode}", **SERVER, **{"offload.mode": mode}
    ) as cluster:
        output = cluster.directory / "output"
        # The server writes into these too.
        for directory in (output, output / "results", output / "testtablespace"):
            directory.mkdir()
            directory.chmod(0o777)
        shutil.chown(output / "testtablespace", cluster.data.owner())
        options = {
            "bindir": installation.program("psql").parent,
            "inputdir": TESTS / suite,
            "dlpath": TESTS / "regress",
            "outputdir": output,
            "schedule": TESTS / suite / schedule,
            "host": cluster.socket,
            "user": SUPERUSER,
            "load-extension": "pg_offload",
            "max-connections": 1,
        }
        command = [
            TESTS / suite / program,
            *(f"--{name}={value}" for name, value in options.items()),
        ]
        ran = subprocess.run(command, env=os.environ, capture_output=True, text=True, umask=0)
        assert ran.returncode in (0, 1), ran.stdout + ran.stderr
        kept = KEPT / f"{suite}-{mode}"
        shutil.rmtree(kept, ignore_errors=True)
        shutil.copytree(output / "results", kept)
        shutil.copy(cluster.log, kept)
        log = cluster.log.read_text(errors="replace")
        assert not re.findall(r".*(?:TRAP:|terminated by signal|PANIC:|internal error).*", log)
        with cluster.connect(
            "regression" if suite == "regress" else "isolation_regression"
        ) as admin:
            [(offloaded,)] = admin.execute("SELECT offloaded FROM offload.stats")
        print(f"{suite} under {mode}: {offloaded} fragments offloaded")
        assert (offloaded > 100) == (mode == "force")


def is_ordered(statement):
    nested = 1
    while nested:
        statement, nested = re.subn(r"\([^()]*\)", "", statement)
    return "order by" in statement.lower()


def normalized(path):
    """The lines of an output, without plans and padding, and with the rows sorted where their order is open.

    What the tests' leaking functions have seen comes apart, by statement: how often they are called is up to the plan.
    """
    lines, rule, statements, leaked = [], None, 0, set()
    for line in path.read_text(errors="replace").replace("-force/", "-off/").split("\n"):
        if (
            re.fullmatch(r"-[-+]*", line)
            and lines
            and len(line) == len(lines[-1])
            and lines[-1][:2] != "--"
        ):
            rule = len(lines)
        if rule and re.fullmatch(r"\(\d+ rows?\)", line):
            head, _, *rows = (re.sub(r" *\| *", "|", row).strip() for row in lines[rule - 1 :])
            del lines[rule - 1 :]
            statement = re.split(r";\n|\n\n", "\n".join(lines[-80:]))[-1]
            if "QUERY PLAN" not in head and "explain" not in head:
                lines += (
                    f"=> {row}"
                    for row in [head, *(rows if is_ordered(statement) else sorted(rows))]
                )
            rule = None
        elif line.startswith(("NOTICE:  f_leak", "NOTICE:  snooped")):
            leaked.add((statements, line))
        else:
            statements += line.endswith(";")
            lines.append(line)
    return lines, leaked


def differences(expected, actual):
    """By the line of input that comes before them, the lines that differ."""
    (before, allowed), (after, leaked) = normalized(expected), normalized(actual)
    found = {f"{expected.stem} leaks": list(map(str, leaked - allowed))} if leaked - allowed else {}
    if before != after:
        for tag, a, b, c, d in difflib.SequenceMatcher(None, before, after).get_opcodes():
            if tag != "equal":
                inputs = (
                    line for line in reversed(before[:a]) if line.strip() and line[:2] != "=>"
                )
                lines = [f"- {line}" for line in before[a:b][:6]] + [
                    f"+ {line}" for line in after[c:d][:6]
                ]
                found.setdefault(f"{expected.stem}: {next(inputs, '').strip()}", []).extend(lines)
    return found


def unexplained(suite):
    text = (Path(__file__).parent / "postgres_differences.txt").read_text()
    allowed = tuple(line for line in text.splitlines() if line and not line.startswith("#"))
    outputs = sorted((KEPT / f"{suite}-off").glob("*.out"))
    assert len(outputs) > 100
    found = {}
    for path in outputs:
        found |= differences(path, KEPT / f"{suite}-force" / path.name)
    return {place: lines for place, lines in found.items() if not place.startswith(allowed)}


@pytest.mark.timeout(3600)
@pytest.mark.parametrize("suite", SUITES)
def test_suite(installation, suite):
    for mode in ("off", "force"):
        run_suite(installation, suite, mode)
    found = unexplained(suite)
    assert not found, "\n".join("\n  ".join([place, *lines[:12]]) for place, lines in found.items())
