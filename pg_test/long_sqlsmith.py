"""Runs sqlsmith's statements under `force` for SQLSMITH_MINUTES, from SQLSMITH_SEED.

Their answers are not determinate, so this looks only for crashes and internal errors.
"""

import os
import re
import subprocess
import time
from itertools import takewhile

import pytest

MINUTES = float(os.environ.get("SQLSMITH_MINUTES", "30"))
INTERNAL_ERROR, TIMEOUT = "XX000", "57014"


def statements(lines):
    statement = ""
    for line in lines:
        statement += line
        if line.endswith(";\n"):
            # Both modes must meet the same rows, or an error of PostgreSQL's own looks like ours.
            yield re.sub(r"tablesample \w+ \([\d.]+\)", r"\g<0> repeatable (1)", statement)
            statement = ""


def rolled_back(session, sql, mode):
    session.run(f"BEGIN; SET LOCAL offload.mode = {mode}; SET LOCAL statement_timeout = '1s'")
    outcome = session.attempt(sql)
    session.run("ROLLBACK")
    return outcome


def fault(session, sql):
    """The internal error that the statement raises with the engine alone, if any."""
    outcome = rolled_back(session, sql, "force")
    is_internal = outcome.sqlstate == INTERNAL_ERROR
    if is_internal and rolled_back(session, sql, "off").sqlstate in (None, TIMEOUT):
        return f"{outcome.message}\n{sql}"
    return None


@pytest.mark.timeout(0)
def test_sqlsmith_crashes_nothing(database):
    owner = database.session_with("awkward")
    owner.load("t", "a", "b", "empty")
    database.session_with("awkward_changes")
    # It calls any function that it finds, so its role may touch neither files nor other sessions.
    owner.run("CREATE ROLE smith LOGIN; GRANT ALL ON ALL TABLES IN SCHEMA public TO smith")
    session = database.session("smith")
    command = ["sqlsmith", "--dry-run", "--exclude-catalog"]
    command += [f"--seed={os.environ.get('SQLSMITH_SEED', '1')}"]
    command += [f"--target={database.cluster.address(database.name)}"]
    faults, before, end = [], database.counters(), time.monotonic() + MINUTES * 60
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as generator:
        try:
            for sql in takewhile(lambda _: time.monotonic() < end, statements(generator.stdout)):
                session.run(f"SET offload.switch = {'auto' if len(faults) % 2 else 'on'}")
                faults.append(fault(session, sql))
        finally:
            generator.kill()
    offloaded = database.counters().offloaded - before.offloaded
    print(f"{len(faults)} statements, {offloaded} fragments offloaded")
    assert time.monotonic() > end, "sqlsmith stopped early"
    assert not any(faults), "\n".join(sorted(filter(None, faults), key=len)[:10])
    assert "after an internal error" not in database.cluster.log.read_text(errors="replace")
    assert offloaded > len(faults) / 10
