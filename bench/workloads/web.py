"""One wide table of page views, with skewed strings and many groups."""

from dataclasses import dataclass
from pathlib import Path

from bench.workload import Query, Table, parsed_query
from bench.workloads.synthetic import definition, write_rows

ROWS = 5_000_000

COLUMNS = [
    ("view_id", "bigint", "i * 1000003"),
    ("viewed_at", "timestamp", "timestamp '2024-03-01' + to_seconds(i * 2592000 // total)"),
    ("day", "date", "viewed_at::date"),
    ("site", "integer", "z(1, 4000)"),
    ("visitor", "bigint", "(hash(floor(power(u(2), 2) * total / 4)) >> 1)::bigint"),
    ("visit", "bigint", "(hash(visitor, day) >> 1)::bigint"),
    ("ip", "integer", "(hash(visitor, z(3, 3)) >> 33)::integer"),
    ("region", "integer", "floor(power(5000, visitor / 9.3e18))::integer"),
    ("country", "text", "chr(65 + region % 13) || chr(65 + region % 17)"),
    (
        "url",
        "text",
        "'https://' || word(site) || '.example/' || word(z(4, 60)) || '/' || word(z(5, 900))"
        " || '?id=' || z(6, 30)",
    ),
    ("title", "text", "word(site) || ': ' || word(z(5, 900)) || ' ' || word(z(4, 60))"),
    (
        "referrer",
        "text",
        "CASE WHEN u(7) < 0.3 THEN '-' ELSE 'https://' || ['search', word(z(8, 20000))][z(9, 3)]"
        " || '.example/?q=' || word(z(10, 5000)) END",
    ),
    (
        "phrase",
        "text",
        "CASE WHEN u(11) < 0.8 THEN '-' ELSE word(z(10, 5000)) || ' ' || word(z(12, 800)) END",
    ),
    ("agent", "text", "'Mozilla/5.0 (' || word(z(13, 12)) || ') Browser/' || z(14, 130)"),
    ("device", "text", "CASE WHEN u(15) < 0.9 THEN '-' ELSE word(z(16, 150)) END"),
    ("language", "text", "left(word(z(17, 40)), 2)"),
    ("search_engine", "smallint", "CASE WHEN phrase = '-' THEN 0 ELSE z(18, 30) END"),
    ("campaign", "smallint", "CASE WHEN u(19) < 0.99 THEN 0 ELSE z(20, 40) END"),
    ("width", "smallint", "320 + 16 * z(21, 140)"),
    ("height", "smallint", "480 + 8 * z(22, 200)"),
    ("is_refresh", "smallint", "(u(23) < 0.1)::integer"),
    ("is_mobile", "smallint", "(device <> '-')::integer"),
    ("status", "smallint", "[200, 200, 200, 304, 404, 500][z(24, 7)]"),
    ("load_ms", "integer", "20 + z(25, 20000)"),
    ("bytes", "integer", "floor(u(26) * 2000000)::integer"),
    ("scroll", "smallint", "floor(u(27) * 101)::integer"),
    ("revenue", "numeric(10,2)", "CASE WHEN u(28) < 0.02 THEN z(29, 50000) / 100 END"),
    ("age", "smallint", "CASE WHEN visitor % 3 = 0 THEN 18 + visitor % 61 END"),
]

SUMS = ", ".join(f"sum(height + {n})" for n in range(60))
QUERIES = rf"""
SELECT count(*) FROM views WHERE campaign <> 0;
SELECT sum(campaign), count(*), avg(width), sum(revenue) FROM views;
SELECT count(DISTINCT visitor) FROM views;
SELECT count(DISTINCT phrase) FROM views;
SELECT region, count(DISTINCT visitor) AS n FROM views GROUP BY 1 ORDER BY n DESC LIMIT 10;
SELECT device, count(DISTINCT visitor) AS n FROM views WHERE device <> '-' GROUP BY 1
    ORDER BY n DESC LIMIT 10;
SELECT search_engine, phrase, count(*) AS n FROM views WHERE phrase <> '-' GROUP BY 1, 2
    ORDER BY n DESC LIMIT 10;
SELECT visitor, count(*) AS n FROM views GROUP BY 1 ORDER BY n DESC LIMIT 10;
SELECT visitor, phrase, count(*) AS n FROM views GROUP BY 1, 2 ORDER BY n DESC LIMIT 10;
SELECT visit, ip, count(*) AS n, sum(is_refresh), avg(width) FROM views GROUP BY 1, 2
    ORDER BY n DESC LIMIT 10;
SELECT url, count(*) AS n FROM views GROUP BY 1 ORDER BY n DESC LIMIT 10;
SELECT count(*) FROM views WHERE url LIKE '%kola%';
SELECT phrase, min(url), count(*) AS n FROM views WHERE referrer LIKE '%search%' AND phrase <> '-'
    GROUP BY 1 ORDER BY n DESC LIMIT 10;
SELECT * FROM views WHERE title LIKE '%mi%' ORDER BY viewed_at, view_id LIMIT 10;
SELECT phrase FROM views WHERE phrase <> '-' ORDER BY phrase LIMIT 10;
SELECT site, avg(length(url)), count(*) AS n FROM views GROUP BY 1 HAVING count(*) > 5000
    ORDER BY n DESC LIMIT 25;
SELECT split_part(referrer, '/', 3) AS host, count(*) AS n FROM views WHERE referrer <> '-'
    GROUP BY 1 ORDER BY n DESC LIMIT 25;
SELECT title, count(*) AS n FROM views WHERE site = 2 AND day BETWEEN '2024-03-05' AND '2024-03-20'
    AND is_refresh = 0 GROUP BY 1 ORDER BY n DESC LIMIT 10;
SELECT date_trunc('hour', viewed_at) AS hours, count(*), max(load_ms) FROM views GROUP BY 1
    ORDER BY hours LIMIT 100;
SELECT country, agent, count(*) AS n, sum(bytes) FROM views WHERE status = 200 GROUP BY 1, 2
    ORDER BY n DESC LIMIT 20;
SELECT count(*) FROM (
    SELECT viewed_at - lag(viewed_at) OVER (PARTITION BY visitor ORDER BY view_id) AS gap FROM views
) gaps WHERE gap > interval '30 minutes';
SELECT avg(visitor) FROM views;
SELECT min(day), max(day), min(viewed_at), max(load_ms) FROM views;
SELECT region, sum(campaign), count(*) AS n, avg(width), count(DISTINCT visitor) FROM views
    GROUP BY 1 ORDER BY n DESC LIMIT 10;
SELECT phrase, count(DISTINCT visitor) AS n FROM views WHERE phrase <> '-' GROUP BY 1
    ORDER BY n DESC LIMIT 10;
SELECT visitor, extract(minute FROM viewed_at) AS minutes, phrase, count(*) AS n FROM views
    GROUP BY 1, 2, 3 ORDER BY n DESC LIMIT 10;
SELECT view_id, url FROM views WHERE visitor = (SELECT max(visitor) FROM views);
SELECT phrase, min(url), min(title), count(*) AS n, count(DISTINCT visitor) FROM views
    WHERE title LIKE '%ba%' AND url NOT LIKE '%.example/ko%' AND phrase <> '-' GROUP BY 1
    ORDER BY n DESC LIMIT 10;
SELECT phrase, viewed_at, view_id FROM views WHERE phrase <> '-'
    ORDER BY viewed_at, view_id LIMIT 10;
SELECT url, view_id FROM views ORDER BY url DESC, view_id LIMIT 10;
SELECT regexp_replace(referrer, '^https?://(?:www\.)?([^/]+)/.*$', '\1') AS host,
    avg(length(referrer)), count(*) AS n, min(referrer) FROM views WHERE referrer <> '-'
    GROUP BY 1 HAVING count(*) > 1000 ORDER BY n DESC LIMIT 25;
SELECT {SUMS} FROM views;
SELECT view_id, ip, count(*) AS n, sum(is_refresh), avg(width) FROM views WHERE phrase <> '-'
    GROUP BY 1, 2 ORDER BY n DESC LIMIT 10;
SELECT ip, ip - 1, ip - 2, ip - 3, count(*) AS n FROM views GROUP BY 1, 2, 3, 4
    ORDER BY n DESC LIMIT 10;
SELECT search_engine, campaign, CASE WHEN search_engine = 0 THEN referrer ELSE '' END AS source,
    url, count(*) AS n FROM views WHERE site = 1 AND day >= '2024-03-02' AND is_refresh = 0
    GROUP BY 1, 2, 3, 4 ORDER BY n DESC LIMIT 10;
SELECT width, height, count(*) AS n FROM views WHERE site = 3 AND status IN (200, 304)
    AND day < '2024-03-20' GROUP BY 1, 2 ORDER BY n DESC LIMIT 10
"""


@dataclass(frozen=True)
class Web:
    scale: float = 1

    @property
    def title(self) -> str:
        return f"Web analytics, {int(ROWS * self.scale):,} page views"

    @property
    def data_name(self) -> str:
        return f"views-sf{self.scale:g}"

    @property
    def name(self) -> str:
        return f"web-sf{self.scale:g}"

    def tables(self) -> list[Table]:
        return [Table("views", definition(COLUMNS), "view_id", [])]

    def queries(self) -> list[Query]:
        return [parsed_query(number, text) for number, text in enumerate(QUERIES.split(";"), 1)]

    def generate(self, directory: Path) -> None:
        write_rows(COLUMNS, int(ROWS * self.scale), self.tables()[0].file(directory))
