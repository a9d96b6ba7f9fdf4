-- Each statement fails with the SQLSTATE that follows it.
SELECT sum(id / k) FROM t; -- 22012
SELECT sum(id % k) FROM t; -- 22012
SELECT sum(m / r) FROM t; -- 22012
SELECT sum(m % r) FROM t; -- 22012
SELECT max(f8 / f4) FROM t; -- 22012
SELECT count(*) FROM t WHERE 1 / (id - 4999) > 0; -- 22012
SELECT id, 1 / (id - 4999) FROM t; -- 22012
SELECT sum(k) / (count(*) - count(id)) FROM t; -- 22012
SELECT max(x2 + 1::int2) FROM t; -- 22003
SELECT max(x4 + 1) FROM t; -- 22003
SELECT max(x4 - 1) FROM t; -- 22003
SELECT max(x4 * 2) FROM t; -- 22003
SELECT max(x8 + 1) FROM t; -- 22003
SELECT max(x8 * x8) FROM t; -- 22003
SELECT max(-x2) FROM t; -- 22003
SELECT max(abs(x4)) FROM t; -- 22003
SELECT max(x4 / -1) FROM t; -- 22003
SELECT max(x8 / -1) FROM t; -- 22003
SELECT max(x4::int2) FROM t; -- 22003
SELECT max(x8::int4) FROM t; -- 22003
SELECT max(w::int8) FROM t; -- 22003
SELECT max(m::numeric(4,2)) FROM t; -- 22003
SELECT max(xf8::int8) FROM t; -- 22003
SELECT max(xf8::float4) FROM t; -- 22003
SELECT max(xf8 * 10) FROM t; -- 22003
SELECT max(xf8 / 10) FROM t; -- 22003
SELECT max(xf4 + xf4) FROM t; -- 22003
SELECT sum(xf8) FROM t WHERE xf8 BETWEEN 1e300 AND 1.79e308; -- 22003
SELECT max(xd - d) FROM t; -- 22008
SELECT max(d + 2147483000) FROM t; -- 22008
SELECT max(xts + interval '10000 years') FROM t; -- 22008
SELECT max(substring(s FROM 1 FOR i2)) FROM t; -- 22011
SELECT count(*) FROM t WHERE s LIKE 'a\'; -- 22025
SELECT id, (SELECT id FROM b) FROM a; -- 21000
SELECT id, (SELECT id FROM t WHERE t.k = a.k) FROM a; -- 21000
SELECT id FROM t ORDER BY id LIMIT -1; -- 2201W
SELECT id FROM t ORDER BY id OFFSET -1; -- 2201X
SELECT s::int FROM t; -- 22P02
SELECT count(*) FROM t WHERE refuse(k); -- ZZ001
SELECT sqrt(f8) FROM t; -- 2201F
SELECT split_part(u, ' ', g) FROM t; -- 22023
SELECT count(*) FROM t WHERE s ~ '(a'; -- 2201B
SELECT ntile(g) OVER (PARTITION BY g) FROM t; -- 22014
SELECT nth_value(id, g) OVER () FROM t; -- 22016
SELECT sum(id) OVER (ROWS -1 PRECEDING) FROM t; -- 22013
SELECT sum(id) OVER (ROWS NULL PRECEDING) FROM t; -- 22004
SELECT percentile_cont(2) WITHIN GROUP (ORDER BY f8) FROM t; -- 22003
SELECT variance(xf8) FROM t WHERE xf8 BETWEEN 0 AND 1.75e308; -- 22003
SELECT (m - 2000)::cents FROM t; -- 23514
SELECT offload.ewma(f8, 1.5 ORDER BY id) FROM a; -- 22023
SELECT offload.linear_fold(1e300, f8 ORDER BY id) FROM a; -- 22003
SELECT checksum(k ORDER BY id) FROM t; -- 22003
SELECT 1 / (id - 7) = ANY ('{}'::int[]) FROM t; -- 22012
