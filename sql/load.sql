-- Loading, the views, and bad input.
CREATE TABLE sales (id int, day date, price numeric(8,2), region text);
INSERT INTO sales
SELECT g, date '2024-01-01' + g / 100, g % 500 / 4.0, 'region ' || g % 5 FROM generate_series(1, 10000) g;

SELECT offload.load('sales');
SELECT relation, state, rows, bytes < heap_bytes / 4 AS small, changed_blocks, progress FROM offload.tables;
SELECT column_name, encoding FROM offload.columns;
SELECT offload.verify('sales');

SELECT offload.load('sales', '{region,price}');
SELECT column_name FROM offload.columns;

SELECT offload.load('sales', '{region,nothing}');
CREATE VIEW cheap AS SELECT * FROM sales WHERE price < 1;
SELECT offload.load('cheap');
CREATE UNLOGGED TABLE scratch (id int);
SELECT offload.load('scratch');
SELECT offload.refresh('scratch');
SELECT offload.load(NULL);

CREATE ROLE regress_offload_guest;
SET ROLE regress_offload_guest;
SELECT offload.unload('sales');
SELECT count(*) FROM offload.tables;
RESET ROLE;
DROP ROLE regress_offload_guest;

SELECT offload.unload('sales');
SELECT offload.unload('sales');
SELECT count(*) FROM offload.tables;
DROP TABLE sales, scratch CASCADE;
