SELECT count(*) FROM t;
SELECT count(*), count(k), count(s), count(1), count(NULL::int), sum(2) FROM t;
SELECT sum(i2), sum(i4), sum(i8), avg(i2), avg(i4), avg(i8), min(i2), max(i4), min(i8) FROM t;
SELECT g, sum(x2), sum(x4), sum(x8), avg(x2), avg(x4), avg(x8), min(x8), max(x8) FROM t GROUP BY g;
SELECT sum(x8), avg(x8) FROM t WHERE x8 > 0;
SELECT i2, bool_and(p), bool_or(q), bool_and(k > 0) FROM t GROUP BY i2;
SELECT count(*), count(k), sum(k), avg(m), min(s), max(d), bool_and(p), sum(f8), count(DISTINCT k) FROM empty;
SELECT count(*), sum(k), avg(m), min(s) FROM t WHERE id < 0;
SELECT g, count(*) FROM empty GROUP BY g;
SELECT sum(k), avg(k), min(k), count(k), count(DISTINCT k) FROM t WHERE k IS NULL;
-- Keys
SELECT id, count(*), sum(m) FROM t GROUP BY id;
SELECT p, q, count(*) FROM t GROUP BY p, q;
SELECT x8, count(*) FROM t GROUP BY x8;
SELECT x4, x8, x2, count(*) FROM t GROUP BY x4, x8, x2;
SELECT g, s, d, m, u, xts, count(*) FROM t GROUP BY g, s, d, m, u, xts;
SELECT k % 3, i2 > 0, sum(i4) FROM t GROUP BY 1, 2;
SELECT g + 1, g * count(*), max(k) - min(k) FROM t GROUP BY g;
SELECT count(*) FROM t GROUP BY k;
SELECT g FROM t GROUP BY g, g;
SELECT 'all', count(*) FROM t GROUP BY 1;
SELECT 'all', count(*) FROM empty GROUP BY 1;
-- DISTINCT, FILTER and HAVING
SELECT DISTINCT g FROM t;
SELECT DISTINCT g, s, p FROM t;
SELECT DISTINCT count(*) FROM t GROUP BY i2;
SELECT count(DISTINCT k) FROM t;
SELECT g, count(DISTINCT k), count(DISTINCT s), sum(DISTINCT i2), avg(DISTINCT i2), min(DISTINCT d), count(*), sum(m) FROM t GROUP BY g;
SELECT g, count(*) FILTER (WHERE p), sum(m) FILTER (WHERE k > 25), min(s) FILTER (WHERE false), avg(i4) FILTER (WHERE NOT q) FROM t GROUP BY g;
SELECT g, count(DISTINCT k) FILTER (WHERE id < 60), count(DISTINCT k) FILTER (WHERE q), count(DISTINCT k) FROM t GROUP BY g;
SELECT sum(id / k) FILTER (WHERE k > 0), sum(x4 + 1) FILTER (WHERE x4 < 100) FROM t;
SELECT k, sum(m) FROM t GROUP BY k HAVING sum(m) > 0 AND count(*) > 140;
SELECT k FROM t GROUP BY k HAVING k > 20 OR k IS NULL;
SELECT count(*) FROM t HAVING min(id) = 1;
SELECT count(*) FROM t HAVING min(id) = 2;
SELECT 1 FROM empty HAVING true;
SELECT n, count(*), sum(total) FROM (SELECT i2, count(*) AS n, sum(m) AS total FROM t GROUP BY i2) per GROUP BY n;
SELECT avg(mean), max(mean) > 0 FROM (SELECT avg(m) AS mean FROM t GROUP BY k) per;
SELECT n FROM (SELECT count(*) AS n FROM t) whole WHERE n < 10;

-- Counts and sums alone are taken from the encoded values.
SELECT sum(x2), sum(x4), sum(x8), count(x8), count(xn), count(*) FROM t;
SELECT sum(x2), sum(x4), sum(x8), sum(m), sum(r), count(s) FROM t WHERE k < 20;
SELECT sum(x8), sum(x4), count(x4) FROM t WHERE x8 < 0;
SELECT sum(xn), sum(n), sum(e), sum(w) FROM t WHERE g > 0;
SELECT sum(x4), count(x4), count(*) FROM t WHERE x4 IS NULL;
