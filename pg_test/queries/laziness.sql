-- A subquery's column is computed where it is used
SELECT id, CASE WHEN i4 <> 0 THEN q END FROM (SELECT id, i4, 1000 / i4 AS q FROM t) s;
SELECT sum(CASE WHEN i4 <> 0 THEN q END), count(*) FROM (SELECT i4, (SELECT 1000 / i4) AS q FROM t) s;
SELECT s.id, ratio FROM (SELECT id, 1000 / (id - 7) AS ratio FROM t) s JOIN t other ON other.id = s.id + 1 WHERE other.id > 8;
SELECT s.id, ratio, other.id FROM (SELECT id, 1000 / nullif(i4, 0) AS ratio FROM t) s LEFT JOIN t other ON other.id = ratio;
SELECT t.id, ratio FROM t LEFT JOIN (SELECT id, 1000 / coalesce(nullif(i4, 0), 1) AS ratio FROM t WHERE id < 50) s USING (id);
SELECT t.id, ratio FROM t, LATERAL (SELECT 1000 / (u.id - t.id) AS ratio FROM t u WHERE u.id / 2 = t.id / 2 AND u.id > t.id) s;
SELECT id, 1000 / (id - 90) FROM (SELECT id FROM t ORDER BY id) s LIMIT 20;
SELECT id, 1000 / (id - 90) + length(to_tsvector('simple', id::text)) FROM t ORDER BY id + 0 LIMIT 20;
SELECT count(*) FROM t WHERE length(to_tsvector('simple', (1000 / (id - 90))::text)) > 0 AND id * 2 < 100;
-- A sorted subquery keeps its order
SELECT array_agg((id, (SELECT count(*) FROM t u WHERE u.g = s.g AND u.id < s.id))::text) FROM (SELECT id, g FROM t ORDER BY i4 DESC, id LIMIT 40) s;
SELECT array_agg(id) FROM (SELECT id FROM t ORDER BY m, id LIMIT 40) s WHERE EXISTS (SELECT FROM t u WHERE u.id / 2 = s.id);
-- Conditions on a rank
SELECT id, n FROM (SELECT id, row_number() OVER (ORDER BY i4 DESC, id) AS n FROM t) s WHERE n <= 7;
SELECT id, n, d FROM (SELECT id, rank() OVER w AS n, dense_rank() OVER w AS d FROM t WINDOW w AS (PARTITION BY g ORDER BY r)) s WHERE n < 4;
SELECT id FROM (SELECT id, row_number() OVER (PARTITION BY g, e ORDER BY m NULLS FIRST, id) AS n FROM t) s WHERE 2 = n;
SELECT id, n FROM (SELECT id, rank() OVER (ORDER BY g) AS n FROM t) s WHERE n BETWEEN 1 AND 2;
SELECT id, c FROM (SELECT id, row_number() OVER w AS n, lead(id) OVER w AS c FROM t WINDOW w AS (PARTITION BY g ORDER BY id)) s WHERE n <= 2;
SELECT id, c FROM (SELECT id, row_number() OVER (ORDER BY id) AS n, count(*) OVER (PARTITION BY g) AS c FROM t) s WHERE n <= 2;
SELECT id FROM (SELECT id, dense_rank() OVER (ORDER BY g) AS n FROM t) s WHERE n <= 2;
-- Joins on one key or another
SELECT a.id, b.id FROM t a JOIN t b ON a.id = b.i4 OR a.i4 = b.id;
SELECT a.id, b.id FROM t a JOIN t b ON a.id = b.id OR a.i4 = b.i4 OR (a.id = b.i4 AND a.m < b.m) WHERE a.id < 200;
SELECT count(*), sum(a.m) FROM t a JOIN t b ON (a.m = b.n OR a.n = b.e) AND a.id <> b.id JOIN t c ON c.id = a.id WHERE b.id < 300;
-- IN on several columns, with nulls on either side
SELECT id, (g, i4) IN (SELECT g, i4 FROM t WHERE id % 3 = 0) FROM t;
SELECT id FROM t WHERE (id, g) NOT IN (SELECT id + 1, g FROM t WHERE id % 2 = 0);
SELECT id, (nullif(id % 7, 0), nullif(id % 5, 0)) NOT IN (SELECT nullif(id, 2), nullif(id, 3) FROM t WHERE id < 4) FROM t;
SELECT id, (g, m) IN (SELECT g, m FROM t WHERE id < 0) FROM t;
-- ANY of an array that a subquery collects
SELECT id, i4 = ANY (ARRAY(SELECT id FROM t WHERE id % 3 = 0)), g <> ALL (ARRAY(SELECT nullif(id, 2) FROM t WHERE id < 4)) FROM t;
SELECT id, m > ALL (ARRAY(SELECT m FROM t u WHERE u.g = t.g AND u.id < 20)), g = ANY (ARRAY(SELECT id FROM t WHERE false)) FROM t;
SELECT id FROM t WHERE id = ANY (ARRAY(SELECT ARRAY[id, id + 100] FROM t WHERE id < 4));
-- Existence, where a key has many rows
SELECT id, EXISTS (SELECT FROM t u WHERE u.id % 2 = t.id % 2 AND u.id + u.id % 50 < t.id / 3) FROM t;
SELECT id FROM t WHERE id < 200 AND NOT EXISTS (SELECT FROM t u WHERE u.id % 2 = t.id % 2 AND u.i4 / 3 = t.id + u.id % 2);
SELECT id, m <= ALL (SELECT m FROM t u WHERE u.id <> t.id AND u.id < 150) FROM t;
-- A subquery runs for the rows that get to it. Each of these fails on another row.
SELECT id, CASE WHEN g = 2 THEN (SELECT b.id FROM b WHERE b.id = a.id OR a.g = 3) END FROM a;
SELECT id, coalesce(id, (SELECT b.id FROM b WHERE b.g = a.g)) FROM a;
SELECT id, id < 90 OR EXISTS (SELECT FROM b WHERE 100 / (a.id - 7) > b.id GROUP BY b.g LIMIT 2) FROM a;
SELECT (SELECT count(*) FROM a) > 0 OR (SELECT id FROM b) > 0, CASE WHEN (SELECT count(*) FROM a) < 0 THEN (SELECT id FROM b) END;
SELECT sum(CASE WHEN id < 0 THEN (SELECT x.id FROM t x JOIN t y USING (g) ORDER BY x.id + y.id) ELSE 1 END) FROM a;
-- As-of look-ups, and ranges beside keys
SELECT a.id, s.id FROM a, LATERAL (SELECT id FROM t WHERE t.g = a.g AND t.ts <= a.ts ORDER BY ts DESC, id LIMIT 2) s;
SELECT id, (SELECT min(xn) FROM t WHERE t.p = a.p AND t.xn > a.xn AND t.id % 9 = a.g) FROM a;
SELECT DISTINCT ON (x.id) x.id, y.id FROM t x LEFT JOIN t y ON y.g = x.g AND y.d < x.d AND x.q ORDER BY x.id, y.d DESC, y.id;
SELECT x.id, count(y.id) FROM t x LEFT JOIN t y ON y.g = x.g AND y.i4 BETWEEN x.i4 - 90 AND x.i4 + 90 GROUP BY 1;
-- Other joins on one key or another
SELECT x.id, y.id FROM t x LEFT JOIN t y ON x.id = y.i4 OR x.i4 = y.id;
SELECT id FROM a WHERE NOT EXISTS (SELECT FROM t WHERE t.i4 = a.id OR t.u = a.s);
-- The key of the nearest match is not null where a left join has found none.
SELECT x.id, max(coalesce(y.i4, 7)) FROM a x LEFT JOIN t y ON y.k = x.k AND coalesce(y.i4, 7) <= x.i4 GROUP BY x.id;
