-- The engine cannot run these whole. Under force it runs a part of each, unless the line ends in "none".
SELECT ctid, id FROM a; -- none
SELECT id FROM a TABLESAMPLE BERNOULLI (50) REPEATABLE (1); -- none
SELECT id, pg_column_size(u) FROM a FOR UPDATE; -- none
SELECT count(*) FROM a WHERE random() < 2 AND k > 5;
SELECT g, sum(m), random() < 2 FROM t GROUP BY g HAVING count(*) > 3 AND random() < 2 ORDER BY 1;
SELECT k % 3, grouping(k % 3), count(*), (SELECT count(*) FROM b WHERE b.g = t.g AND random() < 2) FROM t GROUP BY ROLLUP (k % 3, g); -- none from 18
SELECT g, generate_series(1, count(*) / 10), rank() OVER (ORDER BY sum(k)) FROM a GROUP BY g;
SELECT x.id, y.s, element FROM a x JOIN b y USING (k), generate_subscripts(x.arr, 1 + (random() / 9)::int) element WHERE y.p;
SELECT k, x.ctid, y.id, z.s FROM a x JOIN b y USING (k) JOIN t z USING (k) WHERE z.id = y.id + 1 AND x.g <> z.g;
SELECT x.id, y.id, z.ctid FROM a x JOIN b y USING (k) LEFT JOIN one z ON z.g = x.g WHERE x.p AND z.id IS NULL;
SELECT x.id, y.id, z.ctid FROM one z RIGHT JOIN (a x FULL JOIN b y USING (k)) ON z.g = x.g WHERE y.p IS NOT TRUE;
SELECT x.ctid, totals.n FROM a x FULL JOIN (SELECT k, count(*) AS n, 1 / 0 AS unread FROM t GROUP BY k) totals USING (k);
SELECT ctid, (SELECT max(m) FROM t), k IN (SELECT k FROM b WHERE p) FROM a;
SELECT ctid, (SELECT n FROM (SELECT k, count(*) AS n FROM t GROUP BY k) totals WHERE totals.k = a.k) FROM a;
SELECT to_jsonb(x) ->> 'id', y, random() < 2 FROM (SELECT id, k FROM a) x JOIN b y USING (k);
SELECT k, random() < 2 FROM a UNION SELECT k, p FROM t;
SELECT id, (WITH RECURSIVE up (n) AS (SELECT g UNION ALL SELECT n + 1 FROM up WHERE n < 6) SELECT sum(n) FROM up) FROM a;
WITH totals AS (SELECT k, sum(m) AS m FROM t GROUP BY k), best AS (SELECT max(m) AS m FROM totals) SELECT k, random() < 2 FROM totals JOIN best USING (m);
WITH drawn AS (SELECT id, random() AS r FROM a WHERE p) SELECT count(*), bool_and(x.r = y.r) FROM drawn x JOIN drawn y USING (id) JOIN t USING (id);
SELECT g, (SELECT sum(a.k) FROM one) FROM a GROUP BY g;
SELECT g, longest(u) OVER (PARTITION BY g ORDER BY id) FROM a;
SELECT count(*) OVER (ORDER BY tm RANGE '1 hour' PRECEDING) FROM a;
SELECT x.ctid FROM one x, LATERAL (SELECT x.d, y.s FROM b y LIMIT 47) unread;
SELECT ctid, (SELECT count(*) FROM (SELECT a.d, s FROM b LIMIT 7) unread), (SELECT count(*) FROM b WHERE true OR k = a.k) FROM a;
WITH drawn AS (SELECT random() AS r) SELECT count(*), (SELECT count(*) FROM (SELECT (SELECT r FROM drawn) FROM b LIMIT 7) unread) FROM a, drawn;
WITH unread AS (SELECT pg_catalog.interval(iv, 34) FROM a) SELECT ctid FROM b; -- none
