"""Extensions that change plans or add types answer as they do alone, whichever library is preloaded first.

`make test-versions` runs these on the PostgreSQL 17 that comes with all of them.
"""

import pytest

from pg_test.database import temporary_database
from pg_test.servers import running_cluster
from scripts.installation import pg_config

LIBRARIES = ["timescaledb", "pg_hint_plan", "pg_stat_statements", "auto_explain", "pg_partman_bgw"]
pytestmark = pytest.mark.skipif(
    not all((pg_config("--pkglibdir") / f"{name}.so").exists() for name in LIBRARIES),
    reason="the server lacks the other extensions",
)
READINGS = """
    CREATE TABLE readings (at timestamptz NOT NULL, device int, value numeric);
    {};
    INSERT INTO readings
    SELECT timestamptz '2024-01-01' + g * interval '1 minute', g % 20, g % 1000 / 10.0 FROM generate_series(1, 50000) g;
    CREATE TABLE devices AS SELECT g device, 'site ' || g % 3 site FROM generate_series(0, 19) g;
    ANALYZE
"""
OVER_READINGS = [
    "SELECT count(*), sum(value) FROM readings",
    "SELECT site, max(value) FROM readings JOIN devices USING (device) WHERE at > '2024-01-20' GROUP BY 1",
    "SELECT device, count(*), random() < 2 FROM readings WHERE at < now() GROUP BY 1",
    "SELECT count(*) FROM ONLY readings",
    "SELECT site FROM devices WHERE device IN (SELECT device FROM readings WHERE value > 99.7)",
    "SELECT at FROM readings ORDER BY at DESC LIMIT 3",
    "WITH r AS MATERIALIZED (SELECT * FROM readings) SELECT count(DISTINCT device) FROM r",
]


@pytest.fixture(scope="module", params=["first", "last"])
def cluster(installation, request):
    order = ["pg_offload", *LIBRARIES] if request.param == "first" else [*LIBRARIES, "pg_offload"]
    settings = {
        "shared_preload_libraries": ",".join(order),
        "timescaledb.telemetry_level": "off",
        "max_worker_processes": "16",
    }
    with running_cluster(installation, "neighbours", **settings) as running:
        yield running
        assert "by signal" not in running.log.read_text(errors="replace")


@pytest.fixture
def session(cluster):
    with temporary_database(cluster) as database:
        yield database.session()


def assert_same_in_each_mode(session, statements):
    """Returns how many of them the engine had a part in."""
    for sql in statements:
        session.assert_same(sql, "auto")
    return sum(session.assert_same(sql, "force").offloaded > 0 for sql in statements)


def test_timescaledb(session):
    session.run("CREATE EXTENSION timescaledb")
    session.run(READINGS.format("SELECT create_hypertable('readings', 'at')"))
    session.load("readings", "devices")
    statements = [
        *OVER_READINGS,
        "SELECT time_bucket('1 day', at), first(value, at), last(value, at) FROM readings GROUP BY 1",
        "SELECT time_bucket('1 day', at), count(*) FROM readings GROUP BY 1",
    ]
    assert assert_same_in_each_mode(session, statements) >= 4
    assert session.blocks(OVER_READINGS[0]).heap == 0
    session.run("SELECT drop_chunks('readings', older_than => timestamptz '2024-01-10')")
    session.run("INSERT INTO readings VALUES ('2025-01-01', 1, 5)")
    assert assert_same_in_each_mode(session, statements) >= 4


def test_pg_partman(session):
    session.run("CREATE EXTENSION pg_partman")
    partitioned = READINGS.replace("value numeric)", "value numeric) PARTITION BY RANGE (at)")
    session.run(partitioned.format("SELECT create_parent('public.readings', 'at', '1 week')"))
    session.load("readings", "devices")
    assert assert_same_in_each_mode(session, OVER_READINGS) >= 6
    session.run("CALL partition_data_proc('public.readings', p_quiet => true)")
    session.run("SELECT run_maintenance()")
    assert session.value("SELECT count(*) FROM readings_default") == 0
    assert assert_same_in_each_mode(session, OVER_READINGS) >= 6


def test_pg_hint_plan(session):
    session.run(READINGS.format("CREATE INDEX ON readings (device)"))
    session.load("readings", "devices")
    join = "SELECT site, count(*) FROM readings r JOIN devices d USING (device) GROUP BY 1"
    hinted = f"/*+ MergeJoin(r d) IndexScan(r) Set(work_mem 1MB) */ {join}"
    assert "Merge Join" in str(session.plan(hinted.replace("*/", "NO_OFFLOAD() */"), "off"))
    assert assert_same_in_each_mode(session, [hinted, f"{hinted}, random() < 2"]) == 2
    session.assert_offloaded(f"/*+ OFFLOAD */ {join}", "auto")
    assert session.value("SHOW work_mem") == "4MB"


def test_pgvector(session):
    session.run("""
        CREATE EXTENSION vector;
        CREATE TABLE items AS SELECT g id, g % 7 kind, ARRAY[g % 13, g % 101, g]::vector(3) v FROM generate_series(1, 5000) g;
        CREATE INDEX ON items USING hnsw (v vector_l2_ops);
        ANALYZE items;
        SELECT offload.load('items')
    """)
    session.assert_offloaded(
        "SELECT kind, avg(v), count(DISTINCT v), min(v <-> '[1,2,3]') FROM items GROUP BY 1"
    )
    # The index answers approximately, and with 40 rows at most.
    nearest = "SELECT id FROM items WHERE kind = 1 ORDER BY v <-> '[1,2,-3]' LIMIT 30"
    session.run("SET enable_seqscan = off")
    assert_same_in_each_mode(
        session, [nearest, f"SELECT count(*) FROM ({nearest}) s JOIN items USING (id)"]
    )


def test_postgis(session):
    session.run("""
        CREATE EXTENSION postgis;
        CREATE TABLE places AS SELECT g id, g % 7 kind, ST_Point(g % 97, g % 89, 4326) spot FROM generate_series(1, 5000) g;
        CREATE INDEX ON places USING gist (spot);
        ANALYZE places;
        SELECT offload.load('places')
    """)
    for sql in [
        "SELECT kind, ST_Extent(spot), ST_NPoints(ST_Collect(spot)), sum(ST_X(spot)) FROM places GROUP BY 1",
        "SELECT count(DISTINCT spot) FROM places WHERE ST_DWithin(spot, ST_Point(40, 40, 4326), 20)",
        "SELECT ST_AsText(ST_Union(spot)) FROM places WHERE id < 9",
    ]:
        session.assert_offloaded(sql)
    statements = [
        "SELECT count(*) FROM places a JOIN places b ON a.spot && b.spot WHERE a.id < 50",
        "SELECT ST_ClusterKMeans(spot, 1) OVER () FROM places",
    ]
    assert assert_same_in_each_mode(session, statements) == 2
