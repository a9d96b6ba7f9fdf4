"""Packages, the README, updates, dumps, pg_upgrade and removal."""

import json
import os
import re
import subprocess
import tarfile

import pytest

from pg_test.database import Database, temporary_database, wait_until
from pg_test.ledger import assert_all_from_store, wait_until_current
from pg_test.servers import SETTINGS, WITH_WORKERS, running_cluster
from scripts.cluster import SUPERUSER, Cluster
from scripts.installation import Installation
from scripts.state import CHECKOUT

EXTENSION = CHECKOUT / "src/extension"
[VERSION] = re.findall(r"default_version = '(.*)'", (EXTENSION / "pg_offload.control").read_text())
LISTED = "SELECT relation::text, columns FROM offload.loaded ORDER BY 1"
ODD = '"odd\' ""name"'
MORE = f"""
    CREATE TABLE {ODD} AS SELECT 1 AS "a,b", 2 AS c;
    SELECT offload.load($${ODD}$$, ARRAY['a,b'])
"""
MEMBERS = """
    SELECT pg_describe_object(classid, objid, 0), CASE WHEN classid = 'pg_proc'::regclass
        THEN (SELECT prosrc || pg_get_function_result(oid) FROM pg_proc WHERE oid = objid) END
    FROM pg_depend JOIN pg_extension e ON e.oid = refobjid WHERE extname = 'pg_offload' AND deptype = 'e' ORDER BY 1
"""


def run_readme(installation):
    """Runs its SQL in order, and returns what psql printed."""
    script = "".join(
        re.findall(r"```sql\n(.*?)```", (CHECKOUT / "README.md").read_text(), re.DOTALL)
    )
    with running_cluster(installation, "readme", **WITH_WORKERS) as cluster:
        command = [*cluster.psql_arguments(), "-X", "-v", "ON_ERROR_STOP=1"]
        return subprocess.run(
            command, input=script, text=True, stdout=subprocess.PIPE, check=True
        ).stdout


@pytest.fixture(scope="module")
def packages(installation):
    written = subprocess.check_output([CHECKOUT / "scripts/package.sh"], text=True)
    return {path.rsplit(".")[-1]: CHECKOUT / path for path in re.findall(r"Wrote (.*)", written)}


@pytest.mark.parametrize("kind", ["deb", "gz"])
def test_a_package_runs_the_readme(installation, packages, tmp_path, kind):
    bare = Installation(installation.prefix.parent / kind)
    bare.copy_postgres()
    if kind == "deb":
        subprocess.run(["dpkg-deb", "--extract", packages[kind], bare.prefix], check=True)
    else:
        with tarfile.open(packages[kind]) as archive:
            archive.extractall(tmp_path, filter="data")
        [script] = tmp_path.glob("*/install.sh")
        bare_environment = {
            "PATH": "/usr/bin:/bin",
            "DESTDIR": bare.prefix,
            "PG_CONFIG": os.environ["PG_CONFIG"],
        }
        subprocess.run([script], env=bare_environment, check=True)
    assert "Custom Scan (Offload)" in run_readme(bare)


def test_the_version_is_the_same_everywhere():
    meta = json.loads((CHECKOUT / "META.json").read_text())
    assert meta["version"] == meta["provides"]["pg_offload"]["version"] == VERSION
    assert f'\nversion = "{VERSION}"' in (CHECKOUT / "Cargo.toml").read_text()
    assert (CHECKOUT / meta["provides"]["pg_offload"]["file"]).exists()


def test_every_version_updates_to_what_a_new_install_has(session):
    expected = session.rows(MEMBERS)
    for (version,) in session.rows(
        "SELECT version FROM pg_available_extension_versions WHERE name = 'pg_offload'"
    ):
        session.run(f"DROP EXTENSION pg_offload; CREATE EXTENSION pg_offload VERSION '{version}'")
        session.run("ALTER EXTENSION pg_offload UPDATE")
        assert session.rows(MEMBERS) == expected


def test_the_list_moves_from_its_table_into_labels(database):
    session = database.session_with("ledger")
    session.run("DROP EXTENSION pg_offload; CREATE EXTENSION pg_offload VERSION '0.1.0'")
    session.run(MORE)
    session.load("ledger")
    listed = session.rows(LISTED)
    session.run(f"CREATE VIEW watched AS {LISTED}; CREATE PUBLICATION every FOR ALL TABLES")
    # A table that was dropped while the library was not there.
    session.run("INSERT INTO offload.loaded VALUES (4000000000)")
    session.run("ALTER EXTENSION pg_offload UPDATE")
    assert session.rows(LISTED) == session.rows("TABLE watched") == listed
    assert session.rows("SELECT FROM pg_publication_tables WHERE schemaname = 'offload'") == []
    assert "CREATE VIEW public.watched" in database.client("pg_dump")
    assert_all_from_store(session)


def test_an_update_script_keeps_the_copies(cluster, ledger):
    [control] = cluster.installation.prefix.rglob("pg_offload.control")
    script = control.with_name(f"pg_offload--{VERSION}--next.sql")
    script.write_text("CREATE VIEW offload.added AS SELECT 1")
    try:
        ledger.run("ALTER EXTENSION pg_offload UPDATE TO next")
    finally:
        script.unlink()
    assert ledger.value("TABLE offload.added") == 1
    assert_all_from_store(ledger)


@pytest.fixture(scope="module")
def working(installation):
    with running_cluster(installation, "working", **WITH_WORKERS) as cluster:
        yield cluster


def assert_rebuilds_unasked(database, listed):
    wait_until(lambda: len(database.store_files("manifest")) == 2, "both copies are built")
    session = database.session()
    assert session.rows(LISTED) == listed
    wait_until_current(session)
    assert_all_from_store(session)


@pytest.mark.parametrize("form", ["plain", "custom"])
def test_a_dump_keeps_the_list(working, tmp_path, form):
    with temporary_database(working) as source, temporary_database(working) as target:
        session, dump = source.session_with("ledger"), tmp_path / "dump"
        session.run(MORE)
        session.load("ledger")
        source.client("pg_dump", "--format", form, "--file", dump)
        target.session().run("DROP EXTENSION pg_offload")
        if form == "plain":
            target.client("psql", "-X", "-v", "ON_ERROR_STOP=1", "--file", dump)
        else:
            target.client("pg_restore", "--exit-on-error", "--jobs", "2", dump)
        assert_rebuilds_unasked(target, session.rows(LISTED))


def test_pg_upgrade_keeps_the_list(installation):
    new = Cluster(installation, installation.prefix.parent / "new")
    with running_cluster(installation, "old") as old:
        database = Database(old, "")
        session = database.session_with("ledger")
        session.run(MORE)
        session.load("ledger")
        listed = session.rows(LISTED)
        old.stop()
        try:
            new.create(locale="C.UTF-8")
            options = "-c shared_preload_libraries=pg_offload -c max_prepared_transactions=2"
            programs = installation.program("postgres").parent
            new.run_tool(
                "pg_upgrade", "-b", programs, "-d", old.data, "-o", options, "-O", options, "-U", SUPERUSER,
                "--socketdir", new.socket, "--no-sync", directory=new.socket,
            )  # fmt: skip
            new.start(SETTINGS | WITH_WORKERS)
            assert_rebuilds_unasked(database.on(new), listed)
        finally:
            new.destroy()


def test_removing_the_extension_leaves_the_database_as_it_was(database):
    def dump():
        return re.sub(r"\\(un)?restrict .*", "", database.client("pg_dump"))

    session = database.session_with("ledger")
    session.run("DROP EXTENSION pg_offload")
    before = dump()
    session.run("CREATE EXTENSION pg_offload")
    session.load("ledger")
    assert_all_from_store(session)
    session.run("DROP EXTENSION pg_offload")
    assert (dump(), database.store_files()) == (before, [])
