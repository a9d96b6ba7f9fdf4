-- Beyond the engine. A statement moves to another file when the engine learns it.
SELECT id, rank() OVER (ORDER BY k) FROM a;
SELECT k FROM a UNION SELECT k FROM b;
SELECT k FROM a EXCEPT ALL SELECT k FROM b;
SELECT g, p, count(*) FROM t GROUP BY ROLLUP (g, p);
SELECT a.id FROM a JOIN (VALUES (1), (2)) wanted (k) USING (k);
SELECT DISTINCT ON (g) g, id FROM a ORDER BY g, id;
SELECT md5(s) FROM a;
SELECT string_agg(s, ',' ORDER BY id) FROM a;
SELECT ARRAY[k, g] FROM a;
SELECT ctid, id FROM a;
SELECT id FROM a TABLESAMPLE BERNOULLI (50) REPEATABLE (1);
SELECT count(*) FROM a WHERE random() < 2;
WITH RECURSIVE up (n) AS (SELECT min(g) FROM a UNION ALL SELECT n + 1 FROM up WHERE n < 5) SELECT n FROM up;
