-- Each group is one rewrite, with statements on which its precondition fails. They run on data/preconditions.sql.
-- A statement that ends in a SQLSTATE must raise it. One that ends in "left" is PostgreSQL's to run, at least in part.

-- One window for all outer rows: each partition has its own frame offset.
SELECT n, (SELECT max(s) FROM (SELECT sum(v) OVER (ORDER BY i ROWS o.n PRECEDING) s FROM t) q) FROM o
SELECT n, q.* FROM o, LATERAL (SELECT i, count(*) OVER (ORDER BY k GROUPS BETWEEN CURRENT ROW AND n FOLLOWING) FROM t) q
SELECT n, (SELECT max(s) FROM (SELECT sum(v) OVER (ORDER BY i ROWS 2 - o.n PRECEDING) s FROM t) q) FROM o; -- 22013
SELECT n, (SELECT max(s) FROM (SELECT sum(i) OVER (ROWS nullif(o.n, 2) PRECEDING) s FROM nothing) q) FROM o; -- 22004
SELECT sum(i) OVER (ROWS -1 PRECEDING) FROM nothing; -- 22013

-- A condition moves below a grouping: it does not tell equal keys apart.
SELECT * FROM (SELECT n FROM a EXCEPT SELECT n FROM b) s WHERE scale(n) = 1
SELECT * FROM (SELECT f FROM a EXCEPT ALL SELECT f FROM b) s WHERE f::text <> '-0'
SELECT * FROM (SELECT p FROM a EXCEPT SELECT p FROM b) s WHERE octet_length(p) = 1
SELECT * FROM ((SELECT n FROM a EXCEPT SELECT n FROM b) UNION ALL SELECT 7.0) s WHERE n::text LIKE '_._'

-- A subquery runs once for each outer value: equal values that print differently count as two.
SELECT i, (SELECT max(ab.n::text || ab.f::text || t.i) FROM t) FROM ab

-- A grouping goes below a join: its keys print alike if they are equal.
SELECT nm.s, ab.n::text, count(*) FROM ab JOIN t ON t.k = ab.n JOIN nm ON length(nm.s) = t.i + 2 GROUP BY 1, 2

-- An expression is computed once for each distinct argument: it is not volatile, and sees only values.
SELECT count(DISTINCT stamp(k)) FROM t; -- left
SELECT count(DISTINCT stamp(1)) FROM t; -- left
SELECT count(DISTINCT stamp(x => k)) FROM t; -- left
SELECT count(*) FROM t, stamps(); -- left
SELECT pg_column_size(s), pg_column_compression(s), pg_column_size(tiny) FROM doc WHERE i = 2; -- left
SELECT sum(pg_column_size(s)), max(pg_column_size(doc)) FROM doc; -- left
SELECT pg_column_size(q.s) FROM (SELECT s FROM doc JOIN t USING (i) OFFSET 0) q; -- left
WITH kept AS MATERIALIZED (SELECT s FROM doc) SELECT weight(s) FROM kept; -- left

-- The order of an aggregate's rows is dropped: it cannot show.
SELECT sum(f ORDER BY abs(f) DESC, i), avg(f ORDER BY abs(f) DESC, i), sum(f::float4 ORDER BY i DESC) FROM fs
SELECT sum(DISTINCT f), avg(DISTINCT f) FROM fs WHERE i <= 3
SELECT max(n ORDER BY i), max(n ORDER BY i DESC), min(f ORDER BY i), min(f ORDER BY i DESC) FROM ab WHERE i <> 2
SELECT count(i ORDER BY 1 / (i - 3)) FROM t; -- 22012

-- The parts of a frame are folded apart: the operation is exact.
SELECT i, sum(f) OVER w, avg(f) OVER w FROM fs WINDOW w AS (ORDER BY i ROWS BETWEEN 40 PRECEDING AND 20 FOLLOWING)
SELECT i, sum(f) OVER (ORDER BY i ROWS BETWEEN 3 PRECEDING AND 3 FOLLOWING EXCLUDE CURRENT ROW) FROM fs
SELECT i, var_pop(f) OVER (ORDER BY i ROWS BETWEEN CURRENT ROW AND UNBOUNDED FOLLOWING) FROM fs

-- Any row gives a column that is not grouped by: the keys determine its table's row.
SELECT c.name, ship = bill, NOT (ship = bill) FROM c JOIN ord ON cid = id GROUP BY c.id, ship = bill
SELECT ship < bill, NOT (ship < bill), count(*) FROM ord GROUP BY ship < bill
SELECT id, x, y FROM parent GROUP BY id

-- An expression reads a key of the grouping: the query wrote that very expression.
SELECT s, count(*) FROM nm GROUP BY CUBE (s, lower(s)) HAVING s ILIKE 'a%'
SELECT s, s ILIKE 'b%', count(*) FROM nm GROUP BY GROUPING SETS (s, lower(s))
SELECT s, other, 'ann' = ANY (ARRAY[s, other]), count(*) FROM nm GROUP BY CUBE (s, other, ARRAY[s, other])

-- char(n) values are compared with their padding: they all have it.
SELECT count(*) FROM unnest(ARRAY[ROW('a'::bpchar), ROW('a  '::bpchar)]) x(c char(3)), o WHERE n = 1 GROUP BY c; -- left
SELECT count(*) FROM unnest(ARRAY[ROW('a'::bpchar, 'a  '::bpchar)]) x(c char(3), d char(3)), o WHERE c = d
SELECT count(DISTINCT c) FROM unnest(ARRAY[ROW('a'::bpchar), ROW('a  '::bpchar)]) x(c char(3)), o

-- A WITH query is copied into a fragment: nothing else reads it, or it makes no choice.
WITH top AS (SELECT id FROM scores ORDER BY score DESC LIMIT 3) SELECT count(*) > 0, a.id IN (SELECT id FROM top), random() < 2 FROM top a JOIN scores p ON p.id % 7 = a.id % 7 JOIN scores q ON q.id = p.id GROUP BY a.id; -- left
WITH top AS (SELECT DISTINCT ON (score) id FROM scores ORDER BY score DESC) SELECT a.id IN (SELECT id FROM top WHERE random() < 2) FROM top a JOIN scores p ON p.id = a.id; -- left

-- A step becomes A * S + B: that rounds as the step does, and its arguments are evaluated all the same.
SELECT product(x ORDER BY i) FROM (SELECT i, CASE i WHEN 1 THEN 0 ELSE -2 END::float8 x FROM t WHERE i <= 2) s
SELECT regrouped(f ORDER BY i) FROM fs
SELECT first_sum(i, 1 / (i - 3)) FROM t; -- 22012

-- A variance comes from a sum of squares: no digit of those is lost.
SELECT trim_scale(variance(x) * 1e1000) FROM tiny; -- left

-- A pattern is parsed ahead: only matching can find fault with it.
SELECT i, j::text LIKE p FROM patterns, (SELECT i j FROM t) u
SELECT s LIKE 'A\' FROM nm; -- 22025

-- A column that nothing reads is dropped: PostgreSQL would drop it too, or it cannot fail.
WITH c AS MATERIALIZED (SELECT 1 / (i - 3) z, i FROM t) SELECT i FROM c; -- 22012
WITH c AS MATERIALIZED (SELECT 1 / (i - 3) z, i FROM t) SELECT z FROM c WHERE i > 5; -- 22012
WITH c AS (SELECT (SELECT n FROM o) z, i FROM t) SELECT x.i FROM c x JOIN c y USING (i); -- 21000
WITH c AS MATERIALIZED (SELECT (SELECT n FROM o WHERE n > i) z, i FROM t) SELECT i FROM c WHERE i > 5; -- 21000
WITH c AS MATERIALIZED (SELECT EXISTS (SELECT FROM o WHERE n / (i - 3) > 9) z, i FROM t) SELECT i FROM c WHERE i > 5; -- 22012
WITH c AS MATERIALIZED (SELECT k, sum(1 / (i - 3)) FROM t GROUP BY k) SELECT count(*) FROM c; -- 22012
WITH c AS (SELECT 1 / (i - 3) z, i FROM t) SELECT i FROM c
SELECT i FROM (SELECT i, 1 / (i - 3) FROM t UNION ALL SELECT 1, 2::int8) s; -- 22012
SELECT x FROM t, LATERAL (VALUES (1, 1 / (i - 3)), (2, 0)) v(x, y); -- 22012
SELECT EXISTS (SELECT 1 / (max(i) - 9) FROM t); -- 22012
SELECT i = ANY (ARRAY[i, 1 / (i - 3)]) FROM t; -- 22012

-- Nothing is computed for a subquery's own window function outside that subquery.
SELECT i, rank() OVER (PARTITION BY (SELECT max(r) FROM (SELECT rank() OVER (ORDER BY n) r FROM o WHERE n < k) s) ORDER BY i) FROM t

-- A polymorphic state, and a function in FROM that reads a loaded table.
SELECT few(id, 3 ORDER BY id), appended(hash, 2 ORDER BY id) FROM scores WHERE hash LIKE '%ab%'
SELECT score, cardinality(appended(id, 5)) FROM scores GROUP BY score
SELECT count(*) FROM all_scores() r JOIN scores USING (id) WHERE r.score = 3
SELECT * FROM all_t()
SELECT * FROM no_columns n, LATERAL (VALUES (n.*)) v; -- left

-- A correlated predicate rises into the join: nothing above it counts or pads the rows that it drops.
SELECT n, (SELECT sum(v) FROM (SELECT v FROM t WHERE k = n ORDER BY i LIMIT 2) s) FROM o
SELECT n, (SELECT max(r) FROM (SELECT rank() OVER (ORDER BY i) r FROM t WHERE k = n) s) FROM o
SELECT n, (SELECT count(*) FROM t LEFT JOIN (SELECT i FROM t WHERE k = n) u USING (i)) FROM o
SELECT n, q.* FROM o, LATERAL (SELECT k, sum(v) FROM t WHERE i > 2 * n GROUP BY k) q
SELECT n, (SELECT count(*) FROM t WHERE k = n), (SELECT few(i, 1 ORDER BY i) FROM t WHERE k = n) FROM o

-- A grouping goes below a join: its aggregates can be merged, and the relation that waits drops or copies whole groups.
SELECT s, count(DISTINCT id % 3), sum(DISTINCT score) FROM many JOIN nm ON score >= 0 AND id % 2 = length(s) % 2 GROUP BY s
SELECT other, count(DISTINCT score) FROM many JOIN nm ON id % 2 + 2 = length(s) GROUP BY other
SELECT other, sum(id * length(other)) FROM many JOIN nm ON score = length(s) GROUP BY other
SELECT other, count(*), sum(id) FROM many LEFT JOIN nm ON score = length(s) GROUP BY other

-- A left join's right side is grouped first: only equalities and aggregates read it, and they cannot fail.
SELECT n, sum(100 / (id % 50 - 49)) FROM o LEFT JOIN many ON id % 50 = n GROUP BY n
SELECT n, count(*), sum(id * n) FROM o LEFT JOIN many ON id % 5 = n GROUP BY n
SELECT n, count(*), max(id) FROM o LEFT JOIN many ON id % 5 = n AND id > 1000 * n GROUP BY n
SELECT n, count(*), min(id) FROM o LEFT JOIN many ON nullif(id % 5, 4) IS NOT DISTINCT FROM nullif(n, 1) GROUP BY n
SELECT id % 2, count(*) FROM o LEFT JOIN many ON id % 5 = n GROUP BY 1

-- Joins are reordered: none of them is full, or lies within the null side of another.
SELECT o.n, t.i, u.i FROM o FULL JOIN t ON t.i = n + 6 JOIN t u ON u.i = coalesce(t.i, 1)
SELECT o.n, t.i, u.i FROM o LEFT JOIN (t JOIN t u ON u.i = t.i + 7) ON t.i = n
SELECT (SELECT i FROM t WHERE k = n) FROM o; -- 21000

-- A join is made on two expressions that equal a third: their equality is transitive.
SELECT x.v, y.v FROM (SELECT 9007199254740992 + id % 2 v FROM scores WHERE id < 5) x, (SELECT 9007199254740992 + i % 2 v FROM t) y, (SELECT 9007199254740992::float8 * id f FROM many) z WHERE x.v = z.f AND z.f = y.v
SELECT count(*) FROM ab x, ab y, ab z WHERE x.n IS NOT DISTINCT FROM y.n AND y.n = z.n AND x.n::text <> z.n::text

-- A join's keys filter a scan: the rows that it drops count for nothing, and need not be evaluated.
SELECT id FROM (SELECT id FROM many ORDER BY id DESC LIMIT 3) s JOIN o ON id = n
SELECT id, r FROM (SELECT id, rank() OVER (ORDER BY id DESC) r FROM many) s JOIN o ON id = n
SELECT t.i, id FROM t LEFT JOIN many ON id = t.i + 149995 JOIN o ON coalesce(id, 0) = n
WITH c AS MATERIALIZED (SELECT 1 / (id - 14000) z, id FROM scores) SELECT count(*) FROM c JOIN o ON n = id; -- 22012

-- A column waits for a top-N, or the top-N's threshold filters the scan: nothing fails on the rows that lose.
SELECT id, 1 / (id - 140000) FROM many ORDER BY id LIMIT 2; -- 22012
SELECT id, 1 / (id - 140000) FROM many ORDER BY score, id LIMIT 2; -- 22012
WITH c AS MATERIALIZED (SELECT 1 / (id - 140000) z, id FROM many) SELECT id FROM c ORDER BY id LIMIT 2; -- 22012

-- A subquery is cut down to its skyline: a better row passes whenever a worse one does.
SELECT count(*) FROM fs x WHERE EXISTS (SELECT FROM scores y WHERE y.id >= x.i AND y.score >= x.i % 5 AND y.id < x.i + 2)
SELECT count(*) FROM fs x WHERE EXISTS (SELECT FROM scores y WHERE y.id >= x.i AND y.score >= x.i % 5 AND y.id % 7 = x.i)
SELECT i, (SELECT count(*) FROM scores y WHERE y.id >= x.i AND y.score >= x.i % 5) FROM fs x

-- A condition moves into a join, a window or a limit's input: it drops the same rows there.
SELECT n FROM o LEFT JOIN t ON i = n WHERE coalesce(v, 0) < 20
SELECT * FROM (SELECT i, k, sum(v) OVER (PARTITION BY k) FROM t) s WHERE i > 4
SELECT * FROM (SELECT i FROM t ORDER BY i LIMIT 3) s WHERE i > 1
SELECT i, n FROM t, o WHERE (n > 5 AND 1 / (i - 3) > 0) OR (n < 0 AND 1 / (i - 3) > 0) OR i = n
