"""The simulated rack: what it decides and what it reports. Its answers are in the differential suite too."""

import pytest

from pg_test.database import temporary_database

TABLES = """
    CREATE TABLE facts AS SELECT id, hashint4(id) & 1023 AS a, hashint4(-id) & 1023 AS b,
        CASE WHEN id % 5 > 0 THEN 7 ELSE hashint4(id) & 1023 END AS skewed, id / 4.0::float8 AS ratio
    FROM generate_series(1, 200000) id;
    CREATE TABLE dims AS SELECT id, id * 7 AS weight FROM generate_series(0, 1023) id;
    ANALYZE
"""
# Some names are too long for a slot of the switch, and equal amounts differ in their scales.
KEYED = """
    CREATE TABLE IF NOT EXISTS keyed AS SELECT id::int8, a, nullif(ratio, 2) - 1 AS ratio,
        nullif('n' || id % 500, 'n7') || repeat('x', 30 * (id % 11 / 10)) AS name,
        round(id % 400 / 4.0, 2 + id % 3) AS amount FROM facts WHERE id < 20000;
    CREATE TABLE IF NOT EXISTS labels AS SELECT id::int2 AS small, nullif('n' || id, 'n9') AS name,
        nullif(id, 5) * 0.25 AS amount, -(id / -4.0::float8) AS ratio, nullif(id % 3, 2) = 0 AS flag
    FROM dims WHERE id < 300;
    ANALYZE keyed, labels
"""
ONE_JOIN = "SELECT sum(weight), sum(f.id) FROM facts f JOIN dims d ON d.id = f.a"
TWO_JOINS = """SELECT sum(x.weight * y.weight), sum(f.id)
    FROM facts f JOIN dims x ON x.id = f.a JOIN dims y ON y.id = f.b"""
SELF_JOIN = "SELECT sum(x.a - y.b) FROM facts x JOIN facts y ON x.id = y.id + 1"
GROUPS = "SELECT a, count(*), sum(id) FROM facts GROUP BY a"


@pytest.fixture(scope="module")
def tables(cluster):
    with temporary_database(cluster) as database:
        database.session().run(TABLES)
        database.session().load("facts", "dims")
        yield database


@pytest.fixture
def rack(tables):
    """Checks a query's answer under some settings, and returns its node in EXPLAIN."""
    session = tables.shared_session()

    def analyzed(sql, profile="", **settings):
        with session.configured({"device": "dpu", "nodes": 4, "rack_profile": profile} | settings):
            session.assert_offloaded(sql)
            return session.plan(sql, "require", "ANALYZE, VERBOSE")

    return analyzed


def notes(operators, label):
    own = [operator[label] for operator in operators if label in operator]
    return own + [note for it in operators for note in notes(it.get("Inputs", []), label)]


def operations(node):
    return {operation["Name"]: operation for operation in node["Model"]["Operations"]}


def test_one_cpu_is_not_simulated(rack):
    assert "Model" not in rack(GROUPS, device="cpu", nodes=1)


def test_the_model_is_labelled_in_every_format(tables):
    session = tables.shared_session()
    with session.configured({"device": "dpu", "mode": "require"}):
        for form in ("TEXT", "JSON", "XML", "YAML"):
            text = str(session.rows(f"EXPLAIN (ANALYZE, VERBOSE, FORMAT {form}) {GROUPS}"))
            assert all(word in text for word in ("imulated", "Seconds", "Joules", "Network"))


def test_work_is_counted(rack):
    node = rack(
        "SELECT count(*) FROM facts f JOIN dims d ON d.id = f.a + 0 WHERE b < 512 AND d.id < 300",
        nodes=1,
    )
    counts = {name: operation["Count"] for name, operation in operations(node).items()}
    assert (counts["Filter"], counts["Build"]) == (201024, 300)
    assert 99000 < counts["Probe"] < 101000


def test_energy_follows_power_and_time(rack):
    usual, hungry, slow = (
        rack(GROUPS, profile, nodes=1, threads=1)["Model"]
        for profile in ("watts=5", "watts=10", "watts=5, mhz=100")
    )
    assert hungry["Joules"] == pytest.approx(2 * usual["Joules"], rel=1e-3)
    assert slow["Joules"] / usual["Joules"] == pytest.approx(
        slow["Seconds"] / usual["Seconds"], rel=1e-3
    )


def test_the_profile_changes_the_figures(rack):
    slow, fast = (rack(GROUPS, f"mhz={mhz}", nodes=1)["Model"] for mhz in (10, 20))
    assert slow["Bottleneck"] == "cores"
    assert slow["Seconds"] == pytest.approx(2 * fast["Seconds"], rel=0.1)
    assert rack(SELF_JOIN, "link_gbits=0.01")["Model"]["Bottleneck"].endswith("links")


def test_floats_are_emulated(rack):
    floats, integers = (rack(f"SELECT sum({it} * 2) FROM facts")["Model"] for it in ("ratio", "id"))
    assert floats["Seconds"] > 3 * integers["Seconds"]


@pytest.mark.parametrize(
    "sql", [TWO_JOINS, SELF_JOIN, GROUPS, "SELECT id + b FROM facts WHERE a + b > 9 ORDER BY a, id"]
)
def test_tasks_fit_the_scratchpad(rack, sql):
    node = rack(sql, nodes=1)
    assert 0 < node["Model"]["Peak Scratchpad Bytes"] <= 32768
    assert "Gather" not in operations(node)


def test_the_scratchpad_refuses_a_task_that_cannot_fit(tables):
    session = tables.shared_session()
    sql = (
        f"SELECT {', '.join(f'a * {n} + b * {n + 1}' for n in range(1500))} FROM facts WHERE id < 9"
    )
    with session.configured({"device": "dpu", "rack_profile": "scratchpad=16kB"}):
        assert "scratchpad" in session.assert_fails(sql, "0A000", "require")
    with session.configured({"device": "dpu", "rack_profile": "scratchpad=1MB"}):
        session.assert_offloaded(sql)


def test_short_rings_and_slow_targets_push_back(rack):
    def seconds(profile):
        return rack(SELF_JOIN, f"segment_bytes=1kB, {profile}", join_placement="shuffle")["Model"][
            "Seconds"
        ]

    assert seconds("latency_us=50, segments=1") > 5 * seconds("latency_us=50")
    assert seconds("straggler=0.1") > 3 * seconds("")


@pytest.mark.parametrize("restart_after", [0, 2, 6, 40])
@pytest.mark.parametrize(
    "join",
    [
        "JOIN labels l ON l.name = f.name",
        "LEFT JOIN labels l ON l.amount = f.amount",
        "JOIN labels l ON l.small = f.id AND l.name = f.name",
        "LEFT JOIN labels l ON l.ratio = f.ratio JOIN dims d ON d.id = f.a",
    ],
)
def test_the_switchs_tables_hold_every_kind_of_key_and_value(rack, tables, join, restart_after):
    tables.shared_session().run(KEYED)
    sql = f"SELECT f.id, l.* FROM keyed f {join}"
    node = rack(sql, f"restart_after={restart_after}, segment_bytes=2kB", join_placement="switch")
    assert set(notes(node["Operators"], "Placement")) == {"switch"}
    assert node["Model"]["Switch Restarts"] == min(restart_after, 1)


@pytest.mark.parametrize(
    "test", ["FROM keyed f WHERE {}", "FROM keyed f WHERE NOT {}", ", {} FROM keyed f"]
)
def test_the_switch_tests_existence(rack, tables, test):
    tables.shared_session().run(KEYED)
    sql = "SELECT id " + test.format("EXISTS (SELECT FROM labels l WHERE l.name = f.name)")
    assert notes(rack(sql, join_placement="switch")["Operators"], "Placement") == ["switch"]


def test_a_key_that_is_too_long_keeps_its_table_out_of_the_switch(rack, tables):
    tables.shared_session().run(KEYED)
    sql = "SELECT count(*) FROM keyed a JOIN keyed b ON a.name = b.name WHERE b.id < 900"
    assert "switch" not in notes(rack(sql, join_placement="switch")["Operators"], "Placement")


@pytest.mark.parametrize("profile", ["", "leaf_nodes=2, restart_after=20, duplication=0.2"])
def test_a_linear_aggregate_is_folded_in_the_switch(rack, profile):
    sql = """SELECT a, count(*), offload.linear_fold(1 - 2 * (b % 2), id ORDER BY id DESC)
        FROM facts GROUP BY a"""
    node = rack(sql, profile, switch="on", packet_loss=0.05)
    assert notes(node["Operators"], "Placement") == ["folded in the switch"]
    [cache] = (it for it in node["Switch"] if "linear" in it["Algorithm"])
    assert cache["Rows In"] == 200000 > 10 * cache["Rows Out"]


@pytest.mark.parametrize("placement", ["shuffle", "replicate", "switch"])
def test_a_placement_is_followed(rack, placement):
    node = rack(TWO_JOINS, join_placement=placement)
    assert notes(node["Operators"], "Placement") == [placement] * 2


def test_the_switch_saves_the_second_shuffle(rack):
    sent = {
        (sql, placement): rack(sql, join_placement=placement)["Model"]["Payload Bytes"]
        for sql in (ONE_JOIN, TWO_JOINS)
        for placement in ("shuffle", "switch")
    }
    assert sent[ONE_JOIN, "shuffle"] == pytest.approx(0.75 * sent[ONE_JOIN, "switch"], rel=0.02)
    assert sent[TWO_JOINS, "shuffle"] > 1.2 * sent[TWO_JOINS, "switch"]


def test_cost_decides_the_placement(rack):
    assert notes(rack(ONE_JOIN)["Operators"], "Placement") == ["replicate"]
    assert notes(rack(SELF_JOIN)["Operators"], "Placement") == ["shuffle"]


def test_skew_sends_a_join_to_the_switch(rack):
    sql = "SELECT sum(x.id - y.b) FROM facts x JOIN facts y ON y.id = x.{} WHERE y.id < 180000"
    placements = [
        notes(rack(sql.format(key), "link_gbits=0.1")["Operators"], "Placement")
        for key in ("id", "skewed")
    ]
    assert placements == [["shuffle"], ["switch"]]


def test_the_switchs_memory_holds_one_table_of_two(rack):
    node = rack(TWO_JOINS, "switch_memory=10kB", join_placement="switch")
    assert notes(node["Operators"], "Placement").count("switch") == 1


def test_loss_costs_traffic_and_repeats_with_its_seed(rack):
    profile, settings = (
        "seed={}, duplication=0.1, reordering=0.1",
        {"join_placement": "shuffle", "threads": 1},
    )
    clean = rack(TWO_JOINS, **settings)["Model"]
    lossy = [
        rack(TWO_JOINS, profile.format(seed), packet_loss=0.2, **settings)["Model"]
        for seed in (1, 1, 2)
    ]
    assert clean["Retransmissions"] == 0 < lossy[0]["Retransmissions"]
    assert (
        clean["Network Bytes"]
        < lossy[0]["Network Bytes"]
        == lossy[1]["Network Bytes"]
        != lossy[2]["Network Bytes"]
    )


@pytest.mark.parametrize("tree", ["leaf_nodes=0", "leaf_nodes=2"])
@pytest.mark.parametrize(
    "sql",
    [
        "SELECT DISTINCT a FROM facts",
        "SELECT a, max(b) FROM facts GROUP BY a",
        "SELECT id FROM facts ORDER BY b DESC, id LIMIT 5",
        f"{ONE_JOIN} AND weight < 70",
        "SELECT id FROM facts WHERE a < 99 OR b = 5",
        "SELECT a FROM facts GROUP BY a HAVING max(id) > 199000",
    ],
)
def test_switches_prune_a_flow(rack, sql, tree):
    settings = {"switch": "on", "join_placement": "shuffle", "packet_loss": 0.05}
    node = rack(sql, f"{tree}, duplication=0.05, reordering=0.05", **settings)
    assert len(node["Switch"]) == (3 if tree.endswith("2") else 1)
    assert node["Switch"][0]["Rows Out"] < node["Switch"][0]["Rows In"] / 2
    assert node["Model"]["Pruned Packets"] > 0
    assert rack(sql, f"{tree}, restart_after=9000", **settings)["Model"]["Switch Restarts"] == 1


@pytest.mark.parametrize("profile", ["", "leaf_nodes=2", "restart_after=9", "restart_after=5000"])
def test_having_takes_two_passes_over_the_root(rack, profile):
    node = rack(
        "SELECT a, sum(b) FROM facts GROUP BY a HAVING count(*) > 230",
        profile,
        switch="on",
        packet_loss=0.05,
    )
    [sketch] = node["Switch"]
    assert "Count-Min" in sketch["Algorithm"]
    assert sketch["Rows Out"] < sketch["Rows In"] / 2


def test_each_entry_of_a_packet_is_charged(rack):
    one, four = (
        rack("SELECT DISTINCT a FROM facts", f"packet_entries={it}", switch="on")["Switch"][0]
        for it in (1, 4)
    )
    assert [4 * one[it] for it in ("ALUs", "Header Bits")] == [four["ALUs"], four["Header Bits"]]


def test_flows_and_join_tables_share_one_switch(rack):
    sql = "SELECT DISTINCT weight FROM facts f JOIN dims d ON d.id = f.a"
    node = rack(sql, "switch_memory=8975", switch="on", join_placement="switch")
    assert notes(node["Operators"], "Placement") == ["switch"]
    assert all(it["SRAM Bytes"] <= 8 for it in node["Switch"])
    node = rack(
        f"{sql} WHERE weight < 700",
        switch="on",
        join_placement="shuffle",
        switch_profile="header_bits=100",
    )
    assert [it["Pruner"] for it in node["Switch"] + node["Switch Declined"]] == ["Join", "Distinct"]
    assert "other pruners" in node["Switch Declined"][0]["Reason"]


@pytest.mark.parametrize("restart_after", [0, 5, 40, 70])
def test_a_sum_in_the_switches_counts_no_packet_twice(rack, restart_after):
    profile = f"leaf_nodes=2, duplication=0.5, segment_bytes=500, restart_after={restart_after}"
    node = rack(GROUPS, profile, switch="on", packet_loss=0.3)
    assert notes(node["Operators"], "Placement") == ["combined in the switches"]
    assert node["Model"]["Switch Restarts"] == min(restart_after, 1)


def test_zero_sided_transfers_balance_the_heap_over_a_slow_node(rack, tables):
    tables.shared_session().run("CREATE TABLE IF NOT EXISTS unloaded AS TABLE facts")
    sql, profile = "SELECT sum(ratio * 2) FROM unloaded", "straggler=0.1, host_ns=0, transfers={}"
    dealt, balanced = (rack(sql, profile.format(it))["Model"] for it in ("one_sided", "zero_sided"))
    assert dealt["Seconds"] > 2 * balanced["Seconds"]


def test_an_accelerator_takes_what_fits(rack):
    def run(profile):
        node = rack(SELF_JOIN, profile, device="cpu", join_placement="shuffle")
        return int(notes(node["Operators"], "On Accelerator")[0][:-1]), node["Model"]["Seconds"]

    whole, part = run("accelerator_memory=1GB"), run("accelerator_memory=300kB")
    assert whole[0] == 100
    assert 10 < part[0] < 90
    assert run("accelerator_memory=1GB, accelerator_join=blocking")[1] > whole[1]


def test_probes_are_chained_on_the_accelerator(rack):
    sql = f"SELECT sum(weight) FROM ({SELF_JOIN.replace('sum(x.a - y.b)', 'x.a, y.b')}) j"
    node = rack(f"{sql} LEFT JOIN dims ON id = a + b", "accelerator_memory=1GB", device="cpu")
    assert notes(node["Operators"], "On Accelerator") == ["chained", "100%"]


@pytest.mark.parametrize("profile", ["rpc", "rpc, nic_slowdown=1", "one_sided"])
def test_the_chosen_split_of_lookups_is_the_fastest(rack, profile):
    chosen, *others = (
        rack(ONE_JOIN, f"lookups={profile}, lookup_split={split}", device="cpu")["Model"]
        for split in (-1, 0, 0.1, 0.4, 0.7, 1)
    )
    assert chosen["Bottleneck"] == "lookups"
    assert chosen["Seconds"] <= 1.01 * min(other["Seconds"] for other in others)


def test_a_dead_link_ends_in_fallback_or_an_error(tables):
    session = tables.shared_session()
    with session.configured({"nodes": 2, "packet_loss": 1}):
        assert session.assert_same(GROUPS).fell_back == 1
        assert "delivered nothing" in session.assert_fails(GROUPS, "0A000", "require")


@pytest.mark.parametrize(
    ("assignment", "allowed"),
    [
        ("nodes = 0", "1 .. 64"),
        ("packet_loss = 1.5", "0 .. 1"),
        ("device = gpu", "cpu, dpu"),
        ("join_placement = near", "auto, shuffle, replicate, switch"),
        ("rack_profile = 'cores=0'", "between 1 and 4096"),
        ("rack_profile = 'colour=red'", "link_gbits"),
    ],
)
def test_a_bad_setting_is_refused(tables, assignment, allowed):
    assert allowed in tables.shared_session().attempt(f"SET offload.{assignment}").message


def test_simulate_compares_configurations(tables):
    session = tables.shared_session()
    rows = session.rows(f"SELECT * FROM offload.simulate($${GROUPS}$$)")
    assert [row[1] for row in rows] == [1024] * 5
    assert all(min(row[2:5]) > 0 and row[5] for row in rows)
    slow, fast = session.rows(
        f"""SELECT modelled_seconds, bottleneck FROM offload.simulate($${SELF_JOIN}$$,
            ARRAY['nodes=4, link_gbits=0.01', 'nodes=4'])"""
    )
    assert slow[0] > 100 * fast[0]
    assert slow[1].endswith("links")
    assert session.rows(
        "SELECT current_setting('offload.nodes'), current_setting('offload.mode')"
    ) == [("1", "off")]


@pytest.mark.parametrize(
    ("arguments", "sqlstate"),
    [
        ("'DELETE FROM dims'", "22023"),
        ("'TABLE dims; TABLE dims'", "22023"),
        ("'SELECT 1'", "0A000"),
        ("'SELECT random() FROM dims'", "0A000"),
        ("'TABLE dims', ARRAY['nodes=99']", "22023"),
        ("'TABLE dims', ARRAY['nodes']", "22023"),
        ("'TABLE dims', ARRAY[NULL]", "22004"),
    ],
)
def test_simulate_refuses_bad_input(tables, arguments, sqlstate):
    session = tables.shared_session()
    session.assert_fails(f"SELECT * FROM offload.simulate({arguments})", sqlstate)
    assert "Model" not in session.analyzed_node(GROUPS)
