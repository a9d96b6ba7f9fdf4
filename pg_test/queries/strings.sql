-- Storage and comparison
SELECT id, s, u, v, c, c9 FROM t;
SELECT id FROM t WHERE s = 'a';
SELECT id FROM t WHERE s = '';
SELECT count(*) FROM t WHERE s = 'not there';
SELECT count(*) FROM t WHERE s <> 'not there';
SELECT id FROM t WHERE s = 'fresh' OR s = 'a long shared prefix 2';
SELECT s, count(*) FROM t WHERE s < 'b' GROUP BY s;
SELECT s, count(*) FROM t WHERE s >= 'aa' GROUP BY s;
SELECT s, count(*) FROM t WHERE s BETWEEN 'B' AND 'f' GROUP BY s;
SELECT s, count(*) FROM t WHERE s IN ('a', 'Öl', 'absent', 'thirteen byte') GROUP BY s;
SELECT count(*) FROM t WHERE s NOT IN ('a', '');
SELECT id FROM t WHERE u > 'green f' AND u < 'red 1';
SELECT id, s = v, s < v, u > s, s IS NOT DISTINCT FROM v FROM t;
-- Padding
SELECT count(*) FROM t WHERE c = 'ab';
SELECT count(*) FROM t WHERE c = 'ab          ';
SELECT count(*) FROM t WHERE c = 'ab '::text;
SELECT count(*) FROM t WHERE c IN ('', 'äö ', 'B');
SELECT count(*) FROM t WHERE v = 'ab';
SELECT c, count(*) FROM t WHERE c > 'ab' GROUP BY c;
SELECT id, c = c9, c < c9, c = v, c = s, c IS DISTINCT FROM c9 FROM t;
SELECT id, c::text, c || '|', c || c9, length(c), substring(c FROM 2 FOR 4), coalesce(c, c9), CASE WHEN p THEN c ELSE 'x' END FROM t;
SELECT c, c LIKE 'ab', c LIKE 'ab%', c LIKE '%b', c LIKE 'ab____', c LIKE '% ', count(*) FROM t GROUP BY c;
-- LIKE
SELECT s, s LIKE 'a%', s LIKE '%b', s LIKE '%a%', s LIKE 'a', s LIKE '', s LIKE '%', s LIKE '%%' FROM t;
SELECT s, s LIKE '_', s LIKE 'a_b', s LIKE '___', s LIKE '_%_', s LIKE '%_b', s LIKE 'a%b%', s LIKE 'ab%b' FROM t;
SELECT s, s LIKE '50\%', s LIKE 'a\_b', s LIKE '%\\%', s LIKE '50#%' ESCAPE '#', s LIKE 'x\y' ESCAPE '' FROM t;
SELECT id FROM t WHERE u LIKE 'grün%';
SELECT id FROM t WHERE u LIKE '%00';
SELECT id FROM t WHERE u LIKE '%abc%';
SELECT id FROM t WHERE u NOT LIKE '%special%a%1%';
SELECT id FROM t WHERE u LIKE 'gr_n %f_ 1%';
SELECT id FROM t WHERE u LIKE '%11%11%';
SELECT id, s LIKE v, v LIKE s, u LIKE '%' || v || '%' FROM t;
-- Functions
SELECT id, length(s), length(u), length(v), s || v, u || '/' || s, length(s || u) FROM t;
SELECT id, substring(s FROM 2), substring(s FROM 1 FOR 2), substring(s FROM 0 FOR 2), substring(s FROM -5 FOR 3), substring(s FROM 2 FOR 0), substring(s FROM 99) FROM t;
SELECT id, substring(u FROM k FOR g), substring(u FROM i2), substring(u FROM 3 FOR 2147483647) FROM t;
SELECT id, coalesce(s, u, 'none'), nullif(s, 'a'), greatest(s, v), least(s, u, 'b'), CASE s WHEN 'a' THEN u WHEN '' THEN v END FROM t;
SELECT substring(u FROM 1 FOR 3), count(*) FROM t WHERE substring(u FROM 1 FOR 2) IN ('gr', 'Bl') GROUP BY 1;
-- Keys and order
SELECT g, min(s), max(s), min(u), max(u), min(v), max(v), min(c), max(c) FROM t GROUP BY g;
SELECT count(DISTINCT s), count(DISTINCT u), count(DISTINCT v), count(DISTINCT c) FROM t;
SELECT s, v, count(*) FROM t GROUP BY s, v ORDER BY s, v DESC;
SELECT c, count(*) FROM t GROUP BY c ORDER BY c;
SELECT s || v, count(*) FROM t GROUP BY 1 ORDER BY 1;
SELECT id, u FROM t ORDER BY u, id;
SELECT id, u FROM t ORDER BY u DESC NULLS LAST, id LIMIT 25;
SELECT id, s FROM t ORDER BY s COLLATE "C", id LIMIT 2500;
SELECT a.id, b.id FROM a JOIN b ON a.s = b.s;
SELECT t.id, a.id FROM t JOIN a ON t.u = a.u;
SELECT a.id, b.id, a.c, b.c9 FROM a JOIN b ON a.c = b.c9;
SELECT a.id, b.id FROM a JOIN b ON a.c = b.v;
SELECT a.id, b.id FROM a JOIN b ON a.c = b.s;
SELECT a.id, b.id FROM a JOIN b ON a.s < b.v;
SELECT id FROM empty WHERE s > s;
SELECT id FROM (SELECT id, s FROM t WHERE id > 5000) late WHERE s >= s;
SELECT id, s IN ('a', 'a ', '', 'éclair'), v NOT IN ('ab', 'äö'), s < v COLLATE "C", u >= 'green 8' COLLATE "C", rtrim(u), substr(u, 3, 4) FROM t;
