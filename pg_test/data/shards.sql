-- The tables of the schema `whole` are the oracle for their sharded copies. Floats are multiples of 1/8, so their
-- sums do not depend on the order.
CREATE TYPE mood AS ENUM ('sad', 'fine', 'glad');
CREATE SCHEMA whole;

CREATE TABLE whole.customers AS
SELECT n AS id, (ARRAY['north', 'South', 'east', 'it''s "west"', 'Ærø', NULL])[1 + n % 6] AS region,
    (n % 4)::smallint AS tier, (enum_range(NULL::mood))[n % 4] AS mood, date '2023-12-01' + n * 3 AS joined
FROM generate_series(1, 60) n;

CREATE TABLE whole.orders AS
SELECT n AS id, nullif(h % 67, 0) AS customer, nullif(h / 7 % 23, 0) AS product, nullif(h / 11 % 9 - 2, 3) AS units,
    h::bigint * 4000000000 AS big, (nullif(h / 13 % 5000, 7) / 100.0 - 5)::numeric(10, 2) AS amount,
    (ARRAY[1.0, 1.00, 1, 2.5, -0.125, 1e20, NULL])[1 + h / 17 % 7] AS loose,
    nullif(h / 19 % 200, 5)::float8 / 8 - 3 AS weight,
    timestamptz '2024-03-28 00:00+00' + h / 23 % 400 * interval '37 min' + h % 2 * interval '192 days' AS placed,
    date '2024-01-01' + nullif(h / 29 % 90, 1) AS day,
    (ARRAY['a', 'A', 'b ', '', 'é', 'back\slash', '50%', 'o''clock', NULL])[1 + h / 31 % 9] AS note,
    (ARRAY['x', 'yy', 'zzz', NULL])[1 + h / 37 % 4]::char(3) AS code,
    (ARRAY[true, false, NULL])[1 + h / 41 % 3] AS paid, nullif(h / 43 % 50, 0) * interval '7 min' AS wait,
    jsonb_build_object('size', h / 47 % 4, 'shop', 's' || h / 53 % 3) AS doc,
    (enum_range(NULL::mood))[h / 59 % 4] AS mood, ARRAY[h % 3, h / 3 % 4] AS tags
FROM generate_series(1, 600) n, LATERAL (SELECT hashint4(n) & 2147483647 AS h) hashed;

-- Sharded by its own number, so it does not lie with its customer.
CREATE TABLE whole.visits AS
SELECT n AS id, nullif(n * 7 % 71, 0) AS customer, '/p' || n % 5 AS page, nullif(n % 13, 0) AS seconds
FROM generate_series(1, 150) n;

-- These stay on the coordinator. The second is too large to be sent along.
CREATE TABLE products AS
SELECT n % 20 AS id, (ARRAY['tool', 'toy', '{"a",b}', 'NULL', NULL])[1 + n % 5] AS kind,
    (n * 1.25)::numeric(8, 2) AS price, (enum_range(NULL::mood))[n % 4] AS mood
FROM generate_series(1, 24) n;

CREATE TABLE parcels AS SELECT n % 12000 AS id, n % 7 AS depot, (n % 16)::float8 / 8 AS load FROM generate_series(1, 12300) n;
ANALYZE;
