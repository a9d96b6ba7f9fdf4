"""Tables in the style of the Big Data Benchmark, and a query for each of the switch's pruners."""

# At scale 1, half a million pages and five million visits. Ranks and popularity are skewed.
TABLES = """
SELECT setseed(0.5);
CREATE TABLE rankings AS
SELECT page AS page_id, 'https://' || md5(page::text) || '.example/' AS page_url,
    (1 / (random() + 0.00001))::int AS page_rank, (random() * 1000000)::int AS avg_duration,
    (random() * 1000000)::int AS links
FROM generate_series(1, {pages}) page;
CREATE TABLE uservisits AS
SELECT '10.' || visitor / 65536 || '.' || visitor / 256 % 256 || '.' || visitor % 256 AS source_ip,
    page AS page_id, 'https://' || md5(page::text) || '.example/' AS dest_url,
    date '2020-01-01' + (random() * 1500)::int AS visit_date, random() * 1000 AS ad_revenue,
    'agent ' || power(2000, random())::int AS user_agent,
    'L' || power(300, random())::int AS language_code, (random() * 1000000)::int AS duration
FROM (
    SELECT (random() * {pages})::int AS visitor, ceil(random() * {pages})::int AS page
    FROM generate_series(1, 10 * {pages})
) draws;
VACUUM ANALYZE rankings, uservisits
"""

_SKYLINE = """
    SELECT page_id FROM rankings a WHERE page_id <= {0} AND NOT EXISTS (
        SELECT FROM rankings b
        WHERE b.page_id <= {0} AND b.links >= a.links AND b.avg_duration >= a.avg_duration
            AND (b.links > a.links OR b.avg_duration > a.avg_duration))"""
SMALL_SKYLINE = _SKYLINE.format(100_000)

# With the switch, these must be faster by a stated factor.
ACCELERATED = {
    "selective join": """
        SELECT language_code, sum(ad_revenue::numeric(9,2)), max(duration), min(visit_date)
        FROM uservisits JOIN rankings USING (page_id) WHERE page_rank > 200 GROUP BY 1""",
    "top-N": "SELECT * FROM uservisits ORDER BY duration DESC, source_ip, dest_url LIMIT 250",
    "top-N by a float": "SELECT source_ip, ad_revenue FROM uservisits ORDER BY 2 DESC LIMIT 250",
    "skyline": _SKYLINE.format(10**9),
}
OTHERS = {
    "selective join on text": """
        SELECT count(DISTINCT source_ip), avg(page_rank)
        FROM uservisits JOIN rankings ON page_url = dest_url WHERE page_rank > 200""",
    "join of every row": "SELECT sum(links) FROM uservisits JOIN rankings USING (page_id)",
    "top-N of a sequence": "SELECT page_url FROM rankings ORDER BY page_id DESC LIMIT 250",
    "filter": "SELECT count(*) FROM rankings WHERE page_rank > 100 OR avg_duration < 10",
    "DISTINCT": "SELECT DISTINCT user_agent FROM uservisits",
    "GROUP BY with max": "SELECT user_agent, max(ad_revenue) FROM uservisits GROUP BY 1",
    "HAVING": """
        SELECT user_agent FROM uservisits GROUP BY 1 HAVING sum(ad_revenue) > 50000000""",
    "GROUP BY with sum": "SELECT visit_date, sum(duration) FROM uservisits GROUP BY 1",
}
