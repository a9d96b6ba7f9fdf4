-- The plans that the compiler chooses.
CREATE TABLE shops AS SELECT g AS id, 'city ' || g % 10 AS city FROM generate_series(1, 200) g;
-- From PostgreSQL 16, CREATE TABLE AS would add empty blocks.
CREATE TABLE sales (id int, shop int, day date, price numeric(8,2));
INSERT INTO sales
SELECT g AS id, g % 200 + 1 AS shop, date '2024-01-01' + g / 500 AS day, (g % 500 / 4.0)::numeric(8,2) AS price
FROM generate_series(1, 100000) g;
CREATE INDEX ON sales (id);
ANALYZE shops, sales;
SELECT offload.load('shops'), offload.load('sales');

-- A report is offloaded by cost, and a lookup is not.
EXPLAIN (COSTS OFF)
SELECT city, sum(price) FROM sales JOIN shops ON shops.id = shop
WHERE day >= '2024-03-01' AND city <> 'city 3' GROUP BY city ORDER BY 2 DESC LIMIT 3;
EXPLAIN (COSTS OFF) SELECT * FROM sales WHERE id = 5;

SET offload.mode = require;
-- Subqueries become joins.
EXPLAIN (COSTS OFF)
SELECT count(*) FROM sales s WHERE price > (SELECT avg(price) FROM sales WHERE shop = s.shop);
EXPLAIN (COSTS OFF)
SELECT city FROM shops WHERE NOT EXISTS (SELECT FROM sales WHERE shop = shops.id AND price > 124);
EXPLAIN (COSTS OFF) SELECT city FROM shops WHERE id NOT IN (SELECT shop FROM sales WHERE price = 0);

-- A WITH query that is read twice runs once.
EXPLAIN (COSTS OFF)
WITH totals AS (SELECT shop, sum(price) AS total FROM sales GROUP BY shop)
SELECT shop FROM totals WHERE total = (SELECT max(total) FROM totals);

-- PostgreSQL 18 shows rows with decimals.
CREATE FUNCTION pg_temp.lines(command text) RETURNS SETOF text LANGUAGE plpgsql
AS 'BEGIN RETURN QUERY EXECUTE command; END';
SET offload.mode = force;
SELECT replace(line, '.00 loops', ' loops') AS plan FROM pg_temp.lines($$
EXPLAIN (ANALYZE, VERBOSE, COSTS OFF, TIMING OFF, SUMMARY OFF, BUFFERS OFF)
SELECT day, count(*) FROM sales WHERE price BETWEEN 1 AND 2 GROUP BY day$$) line;
SET offload.mode = require;

SELECT id, random() FROM shops FOR UPDATE;
RESET offload.mode;
DROP TABLE shops, sales;
