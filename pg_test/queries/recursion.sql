-- Recursive WITH queries.
WITH RECURSIVE up (n) AS (SELECT min(g) FROM a UNION ALL SELECT n + 1 FROM up JOIN (SELECT DISTINCT k FROM t) keys ON k = n) SELECT n FROM up;
WITH RECURSIVE tree AS (SELECT id, 0 AS depth, ARRAY[id] AS path FROM t WHERE id = 1 UNION ALL SELECT t.id, depth + 1, path || t.id FROM tree JOIN t ON t.id / 3 = tree.id) SELECT * FROM tree;
WITH RECURSIVE reached (k) AS (SELECT 1 UNION SELECT b.g + reached.k % 9 FROM reached JOIN b ON b.k >= reached.k) SELECT k, count(t.id) FROM reached LEFT JOIN t USING (k) GROUP BY k;
WITH RECURSIVE r (s, c, e) AS (SELECT s, c, m FROM a UNION SELECT left(r.s, -1), r.c, r.e FROM r JOIN one ON true) SELECT count(*), count(s), count(DISTINCT c) FROM r;
WITH RECURSIVE days (day) AS (VALUES (date '1999-12-20') UNION ALL SELECT day + 1 FROM days WHERE day < '2000-02-10') SELECT day, count(t.id) FROM days LEFT JOIN t ON t.d = day GROUP BY day;
WITH RECURSIVE r (n) AS (SELECT id FROM empty UNION ALL SELECT n + 1 FROM r) SELECT count(*), (SELECT count(*) FROM a) FROM r;
WITH RECURSIVE r (n) AS (SELECT g FROM b UNION ALL SELECT n + 3 FROM r WHERE n < 20) SELECT x.n, count(*) FROM r x JOIN r y ON x.n = y.n + 1 GROUP BY 1;
-- A subquery of the step, a guarded one, and an OR that is hashed, all see each round's rows.
WITH RECURSIVE r (n, seen) AS (SELECT 0, 0::int8 UNION ALL SELECT n + 1, (SELECT count(*) FROM (SELECT id FROM t WHERE k = n ORDER BY id LIMIT 100 + 0) s WHERE id > 10 * n) FROM r WHERE n < 12) SELECT * FROM r;
WITH RECURSIVE r (n, top) AS (SELECT 0, NULL::numeric UNION ALL SELECT n + 1, CASE WHEN n = 3 THEN (SELECT max(x.m + y.m) FROM t x JOIN t y USING (k)) END FROM r WHERE n < 6) SELECT * FROM r;
WITH RECURSIVE r (n) AS (SELECT 55 UNION SELECT a.id FROM r JOIN a ON a.id = r.n + 55 OR a.id = 3 * r.n) SELECT count(*), sum(n) FROM r;
WITH RECURSIVE later AS (SELECT first.n, k FROM first JOIN b ON k = first.n), first (n) AS (SELECT 1 UNION ALL SELECT n * 2 FROM first WHERE n < 30) SELECT * FROM later;
WITH RECURSIVE outside (n) AS (SELECT 1 UNION ALL (WITH RECURSIVE inside (m) AS (SELECT min(g) FROM a UNION ALL SELECT m + 1 FROM inside WHERE m < 2) SELECT n + 3 + m FROM outside, inside WHERE n < 9)) SELECT * FROM outside;
WITH RECURSIVE walk (k) AS (SELECT k FROM one UNION ALL SELECT (k * 7 + 1) % 30 FROM walk) CYCLE k SET has_looped USING path SELECT * FROM walk;
WITH RECURSIVE tree (id) AS (SELECT 1 UNION ALL SELECT t.id FROM tree JOIN t ON t.id / 2 = tree.id AND t.id < 40) SEARCH DEPTH FIRST BY id SET place SELECT id FROM tree ORDER BY place;
