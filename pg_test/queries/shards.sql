-- Over the tables of data/shards.sql. Each ends with the most rows that one of four shards may send under `auto`.
SELECT count(*), sum(amount), avg(units), min(note), max(placed), stddev(amount), bool_or(paid), avg(wait) FROM orders; -- 1
SELECT note, count(*) FILTER (WHERE paid), var_pop(big), round(corr(weight, units)::numeric, 8) FROM orders GROUP BY note HAVING count(*) > 60; -- 9
SELECT code, paid, sum(amount), grouping(code, paid) FROM orders GROUP BY CUBE (code, paid); -- 12
SELECT code, count(DISTINCT customer) FROM orders GROUP BY code; -- 4
SELECT code, count(DISTINCT units), avg(DISTINCT units), sum(amount) FROM orders GROUP BY code; -- 36
SELECT code, count(DISTINCT customer), count(DISTINCT paid), sum(amount) FROM orders GROUP BY code; -- 16
SELECT count(DISTINCT day), array_agg(DISTINCT note), sum(DISTINCT units) FILTER (WHERE paid), avg(weight) FROM orders; -- 130
SELECT customer, percentile_cont(0.5) WITHIN GROUP (ORDER BY weight) FROM orders GROUP BY customer ORDER BY 2, 1 LIMIT 3; -- 3
SELECT day, count(*) FROM orders GROUP BY day ORDER BY day DESC LIMIT 4; -- 4
SELECT id, note FROM orders ORDER BY amount, id LIMIT 5 OFFSET 2; -- 7
SELECT DISTINCT code, paid FROM orders; -- 12
SELECT DISTINCT ON (code) code, id FROM orders ORDER BY code, placed DESC, id; -- 4
SELECT mood, min(mood), count(*) FROM orders WHERE mood > 'sad' GROUP BY mood ORDER BY mood; -- 4
SELECT loose::text, count(*) FROM orders GROUP BY 1; -- 7
SELECT count(*), sum(loose) FROM orders GROUP BY loose; -- 7
SELECT date_trunc('month', placed), count(*) FROM orders WHERE placed < now() GROUP BY 1; -- 3
-- Joins: partitioned alike, with a table that is sent, and with each side reduced by itself.
SELECT region, sum(amount) FROM customers c JOIN orders o ON o.customer = c.id GROUP BY region; -- 6
SELECT region, count(o.id) FROM customers c LEFT JOIN orders o ON o.customer = c.id AND o.units > 5 GROUP BY region; -- 6
SELECT kind, sum(units * price) FROM orders o JOIN products p ON p.id = o.product GROUP BY kind; -- 5
SELECT depot, sum(amount), avg(load) FROM orders o JOIN parcels b ON b.id = o.product GROUP BY depot; -- 23
SELECT page, sum(amount), count(*) FROM orders o JOIN visits v USING (customer) GROUP BY page; -- 50
WITH paid AS (SELECT code, amount * 2 AS twice FROM orders WHERE paid) SELECT code, sum(twice) FROM paid GROUP BY code; -- 4
SELECT kind, (SELECT max(amount) FROM orders) FROM products WHERE id IN (SELECT product FROM orders WHERE units > 4); -- 23
-- No step of these can be shipped.
SELECT code, string_agg(note, '' ORDER BY id) FROM orders GROUP BY code; -- any
SELECT id, rank() OVER (PARTITION BY code ORDER BY amount) FROM orders; -- any
SELECT count(*), count(c.id) FROM customers c FULL JOIN visits v ON v.customer = c.id; -- any
