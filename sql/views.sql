-- What the views show of a loaded table.
CREATE TABLE orders AS SELECT g AS id, 'kind ' || g % 3 AS kind, g / 4.0 AS price FROM generate_series(1, 900) g;
SELECT offload.load('orders', '{id,kind}');
TABLE offload.loaded;
SELECT relation, state, rows, changed_blocks, progress, last_error FROM offload.tables;
SELECT relation, column_name, bytes > 0 AS has_bytes FROM offload.columns ORDER BY 2;

SELECT offloaded AS before FROM offload.stats \gset
SELECT /*+ OFFLOAD */ count(*) FROM orders;
SELECT offloaded > :before AS counted FROM offload.stats;
SELECT scans, last_scan IS NOT NULL AS has_time FROM offload.tables;
SELECT /*+ OFFLOAD */ count(*) FROM orders WHERE random() < 2;
SELECT outcome, reason FROM offload.reasons WHERE reason LIKE '%random%';

-- The mark is a label on the table, and follows its columns and its name.
ALTER TABLE orders RENAME kind TO "Kind, or sort";
SELECT objname, label FROM pg_seclabels WHERE provider = 'pg_offload';
CREATE TABLE rebuilt AS TABLE orders;
ALTER TABLE orders RENAME TO retired;
ALTER TABLE rebuilt RENAME TO orders;
DROP TABLE retired;
TABLE offload.loaded;
DROP TABLE orders;
TABLE offload.loaded;
