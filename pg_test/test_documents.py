"""jsonb columns, which the store shreds."""

import pytest

from pg_test.database import temporary_database

# Most rows have the same fields, and every field has odd values in some.
EVENTS = """
CREATE TABLE events AS SELECT id, CASE id % 211 WHEN 0 THEN NULL WHEN 1 THEN '"n"' WHEN 2 THEN '["n", {"n": 1}]' WHEN 3 THEN '7' ELSE
    jsonb_build_object('n', id % 1000, 'name', 'user ' || id, 'flag', id % 3 = 0,
        'odd', (ARRAY['1', '1.0', '1.00', 'null', '"1"', '[1]', '{"a": 1}', '1e30', '4000000000'])[1 + id % 9]::jsonb,
        'geo', CASE WHEN id % 50 > 0 THEN jsonb_build_object('city', 'city ' || id % 700, 'zone', id % 7, '0', 'zero') ELSE '["city"]' END,
        'items', (SELECT coalesce(jsonb_agg(jsonb_build_object('sku', 'sku ' || id * n % 5000, 'units', n)), '[]') FROM generate_series(1, id % 4) n))
    || CASE WHEN id % 97 = 0 THEN jsonb_build_object('rare' || id % 5, id) ELSE '{}' END
    - CASE WHEN id % 10 = 0 THEN 'flag' ELSE '' END END AS props
FROM generate_series(1, 20000) id;
ANALYZE events
"""
QUERIES = [
    "SELECT id, props FROM events",
    "SELECT id, props -> 'geo', props ->> 'geo', props -> 'items', props #> '{items,1}' FROM events WHERE id % 7 = 0",
    "SELECT id, props -> 'odd', props ->> 'odd', props ->> 'flag', props -> 'n', props ->> 'rare1', props ->> 'none' FROM events",
    "SELECT id, props #>> '{geo,city}', props #>> '{geo,0}', props -> 'geo' -> '0', props['geo']['zone'] FROM events",
    "SELECT jsonb_typeof(props), jsonb_typeof(props -> 'odd'), props IS NULL, props -> 'flag' IS NULL, count(*) FROM events GROUP BY 1, 2, 3, 4",
    "SELECT count(props), count(props -> 'flag'), count(props ->> 'odd'), sum((props ->> 'n')::int), sum((props -> 'n')::float8) FROM events",
    "SELECT count(props ->> 'flag'), count(props ->> 'name') FROM events",
    "SELECT count(*) FROM events WHERE (props ->> 'n')::int BETWEEN 10 AND 19",
    "SELECT count(*) FROM events WHERE id % 9 < 5 AND (props ->> 'odd')::numeric = 1",
    "SELECT props ? 'n', props ? 'flag', props -> 'geo' ? 'city', props ?| '{rare1,rare2}', props -> 'items' ? 'x', count(*) FROM events GROUP BY 1, 2, 3, 4, 5",
    """SELECT props @> '{"odd": 1}', props @> '{"flag": true, "geo": {"zone": 3}}', props @> '{"items": [{"units": 2}]}', count(*) FROM events GROUP BY 1, 2, 3""",
    """SELECT id FROM events WHERE props @> '{"name": "user 77"}' OR NOT props @> '{"geo": {}}'""",
    "SELECT x.id, y.props ->> 'name' FROM events x LEFT JOIN events y ON y.props ->> 'name' = 'user ' || 3 * x.id AND y.id < 900 WHERE x.id < 500",
    "SELECT id, geo ->> 'city' FROM events e LEFT JOIN LATERAL (SELECT e.props -> 'geo' AS geo FROM events WHERE id = 2 * e.id + 19900) g ON true WHERE id < 99",
    "SELECT props ->> 'name', id FROM events ORDER BY 1 DESC, 2 LIMIT 9",
    "SELECT item ->> 'sku', sum((item -> 'units')::int) FROM events, jsonb_array_elements(props -> 'items') item GROUP BY 1",
]
SIZES = """
    SELECT encoding, bytes::float8 / pg_table_size(relation) FROM offload.columns
    WHERE relation = '{}'::regclass AND column_name = 'props'
"""


@pytest.fixture(scope="module")
def events(cluster):
    with temporary_database(cluster) as database:
        session = database.session()
        session.run(EVENTS)
        session.load("events")
        session.run("UPDATE events SET id = id WHERE id % 4000 = 5")
        yield database.shared_session()


@pytest.mark.parametrize("sql", QUERIES)
def test_answer(events, sql):
    events.assert_offloaded_in_each_configuration(sql)


def test_it_takes_under_half_of_the_heap_and_gives_the_same_bytes(events):
    [(encoding, share)] = events.rows(SIZES.format("events"))
    assert encoding == "shredded" and share < 0.5
    assert events.value("SELECT offload.verify('events')")


def test_a_path_is_a_column_of_the_scan(events):
    plan = str(
        events.plan("SELECT count(*) FROM events WHERE props ->> 'name' = 'user 7'", "require")
    )
    assert "events.props['name'].text" in plan and "->>" not in plan


@pytest.mark.parametrize(
    ("cast", "sqlstate"),
    [
        ("(props ->> 'odd')::int", "22P02"),
        ("(props -> 'name')::int", "22023"),
        ("(props ->> 'n')::int::int2 * 99::int2", "22003"),
    ],
)
def test_a_cast_raises_the_error_of_an_odd_value(events, cast, sqlstate):
    events.assert_fails_alike(f"SELECT count(*) FROM events WHERE {cast} > 5000", sqlstate)


def test_toasted_documents_are_shredded_and_read_in_pieces(session):
    session.run("""
        CREATE TABLE orders AS SELECT id, jsonb_build_object('id', id, 'lines',
            (SELECT jsonb_agg(jsonb_build_object('product', 'product ' || hashint4(id * 999 + n) % 900, 'units', n % 7,
                'price', abs(hashint4(id + n * 999)) % 9999 / 100.0::numeric(5,2)::float8)) FROM generate_series(1, 60) n)) AS props
        FROM generate_series(1, 3000) id
    """)
    session.load("orders")
    [(encoding, share)] = session.rows(SIZES.format("orders"))
    assert encoding == "shredded" and share < 0.5
    assert session.value("SELECT offload.verify('orders')")
    session.assert_offloaded(
        "SELECT id, md5(props::text), props -> 'lines' -> 59 FROM orders WHERE props::text LIKE '%t 77\"%'"
    )


def test_many_keys_and_levels_load_in_little_memory(session):
    session.run("""
        CREATE TABLE odd AS SELECT id, jsonb_build_object('key' || id % 10000, id, 'key' || id * 7 % 10000, 'x', 'id', id) AS props
            FROM generate_series(1, 30000) id;
        INSERT INTO odd SELECT -g, (SELECT jsonb_object_agg('key' || k, k + g) FROM generate_series(1, 10000) k) FROM generate_series(1, 40) g;
        INSERT INTO odd SELECT 0, (repeat('{"key7": [', 500) || g || repeat(']}', 500))::jsonb FROM generate_series(1, 200) g;
        SET offload.work_mem = '32MB'
    """)
    session.load("odd")
    assert session.value("SELECT offload.verify('odd')")
    session.assert_offloaded(
        "SELECT id, props ->> 'key7', props -> 'key9999', props ? 'key0', md5(props::text) FROM odd"
    )


def test_printing_a_deep_document_needs_no_stack(session):
    session.run(
        "CREATE TABLE deep AS SELECT (repeat('[', 9000) || g || repeat(']', 9000))::jsonb AS j FROM generate_series(1, 9) g"
    )
    session.load("deep")
    session.assert_offloaded("SELECT md5(j::text) FROM deep")
