-- What each mode offloads.
CREATE TABLE sales AS SELECT g AS id, g % 3 AS shop FROM generate_series(1, 30) g;
SELECT offload.load('sales');
SET offload.mode = off;
EXPLAIN (COSTS OFF) SELECT count(*) FROM sales;
SET offload.mode = auto;
EXPLAIN (COSTS OFF) SELECT count(*) FROM sales;
SET offload.mode = require;
EXPLAIN (COSTS OFF) SELECT count(*) FROM sales;
SELECT shop, count(*), random() < 2 FROM sales GROUP BY shop;
SET offload.mode = sometimes;

-- PostgreSQL's nodes above a fragment name its columns.
SET offload.mode = force;
EXPLAIN (COSTS OFF) SELECT shop, count(*), random() < 2 FROM sales GROUP BY shop ORDER BY shop, count(*);

-- A cursor moves backward, and names its row, wherever it would without the engine.
BEGIN;
DECLARE totals CURSOR FOR SELECT shop, sum(id) FROM sales GROUP BY shop ORDER BY shop;
MOVE ALL IN totals;
FETCH BACKWARD 2 FROM totals;
DECLARE each CURSOR FOR SELECT id FROM sales WHERE shop = 2;
FETCH 1 FROM each;
UPDATE sales SET shop = 9 WHERE CURRENT OF each RETURNING *;
ROLLBACK;
RESET offload.mode;
DROP TABLE sales;
