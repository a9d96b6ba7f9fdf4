-- Three chunks, with a column for each encoding and columns whose best encoding changes on the way.
CREATE TABLE big AS SELECT
    id,
    7 AS constant,
    NULL::int AS absent,
    id / 5000 AS run,
    nullif(id / 700 % 4, 2) AS null_run,
    (id * 37 % 251 - 125)::int2 AS byte,
    4000000000000 + id * 31 % 60000 AS shifted,
    hashint4(id) AS scattered,
    hashint4(id)::int8 * 4000000007 AS wide,
    CASE WHEN id < 140000 THEN id % 100 WHEN id < 270000 THEN id * 1000::int8 ELSE id * -30000000000000 END AS widening,
    CASE WHEN id % 50021 = 0 THEN id END AS rare,
    id % 3 = 0 AS flag,
    (id % 1000 / 4.0)::float8 AS quarter,
    (id * 17 % 100000 / 100.0)::numeric(12,2) AS price,
    CASE id WHEN 100 THEN 'NaN' WHEN 150000 THEN 1e30 WHEN 150001 THEN 0.0000001 WHEN 299999 THEN '-Infinity' ELSE id % 977 * 0.5 END AS exceptional,
    round(id % 13 * 1.001, 3 + id / 100000) AS rescaled,
    (ARRAY['AIR', 'MAIL', 'RAIL', 'SHIP', NULL])[id % 5 + 1]::char(8) AS mode,
    'era ' || id / 40000 || '/' || id % 3 AS era,
    'word ' || id * 7 % 3000 AS word,
    CASE WHEN id % 97 > 0 THEN md5(id::text) || ' é' END AS digest,
    CASE WHEN id < 131000 THEN 'same' ELSE 'item ' || id END AS diverging,
    date '1995-01-01' + id / 200 AS day,
    timestamp '2020-01-01' + id * interval '61.5 seconds' AS moment
FROM generate_series(1, 300000) id;

CREATE TABLE lookup AS SELECT
    id,
    id * 149 AS big_id,
    'word ' || id * 2 AS word,
    hashint4(id * 3)::int8 * 4000000007 AS wide,
    id % 10 AS kind
FROM generate_series(1, 2500) id;
ANALYZE big, lookup;
