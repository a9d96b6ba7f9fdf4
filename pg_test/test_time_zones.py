"""timestamptz around changes of the clocks, in zones with unusual ones."""

import pytest

from pg_test.database import temporary_database
from pg_test.query_files import queries

ZONES = [
    "UTC",
    "Europe/London",
    "America/Sao_Paulo",  # Its clocks changed at midnight.
    "Australia/Lord_Howe",  # By half an hour.
    "Pacific/Apia",  # It skipped a day in 2011.
    "Asia/Kathmandu",
    "<+03>-3",
]


@pytest.fixture(scope="module")
def clock(cluster):
    with temporary_database(cluster) as database:
        session = database.session()
        session.run("""
            CREATE TABLE clock AS SELECT row_number() OVER () AS id, wall, wall AT TIME ZONE 'UTC' AS tz FROM (
                SELECT day + step * interval '30 minutes' AS wall
                FROM unnest('{2011-02-19,2011-03-26,2011-04-01,2011-09-30,2011-10-15,2011-10-29,2011-12-29}'::timestamp[]) day,
                    generate_series(0, 150) step
                UNION ALL SELECT generate_series(timestamp '1780-01-01', '2260-01-01', '197 days 5:17:01.25')
                UNION ALL VALUES (NULL::timestamp), ('infinity'), ('-infinity'), ('0044-03-15 BC')
            ) times
        """)
        session.load("clock")
        yield session


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize("sql", list(queries("zones")))
def test_answer(clock, zone, sql):
    with clock.setting("TimeZone", zone):
        clock.assert_offloaded(sql)
