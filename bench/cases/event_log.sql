-- An application's accounts and events, with floats, UUIDs and messages, and the everyday queries that the standard suites lack.
CREATE TABLE account AS SELECT g AS id, md5(g::text)::uuid AS token, 'Account ' || md5((g * 7)::text) AS name,
    'user' || g || '@' || (ARRAY['mail.example', 'corp.example', 'post.example', 'x.example'])[1 + g % 4] AS email,
    (ARRAY['DE', 'FR', 'US', 'GB', 'JP', 'BR', 'IN'])[1 + abs(hashint4(g)) % 7] AS country,
    'city ' || abs(hashint4(g + 1)) % 3000 AS city,
    timestamp '2020-01-01' + abs(hashint4(g + 2)) % 100000000 * interval '1 s' AS created,
    abs(hashint4(g + 3)) % 5 AS plan, (abs(hashint4(g + 4)) % 100000 / 100.0)::float8 AS score
    FROM generate_series(1, 200000) g;
CREATE TABLE event AS SELECT g::bigint AS id, 1 + (h % 200000)::int AS account, timestamp '2024-01-01' + g * interval '10.37 s' AS ts,
    (ARRAY['view', 'click', 'buy', 'login', 'logout', 'error'])[1 + h / 7 % 6] AS kind,
    '/p/' || h / 11 % 50000 || '/item?ref=' || h / 13 % 97 AS path, (h / 3 % 1000000 / 997.0)::float8 AS value,
    (h / 5 % 100000 / 100.0)::numeric(10, 2) AS amount, nullif(h / 17 % 20, 0)::int AS qty, h % 10 = 0 AS flag,
    md5((h % 400000)::text)::uuid AS session, (h / 19 % 5000)::int AS product,
    CASE WHEN h % 5 = 0 THEN 'Timeout after ' || h % 5000 || ' ms calling service-' || h % 37 || ' for request ' || g END AS message,
    (h / 23 % 600)::int AS status
    FROM generate_series(1, 3000000) g, LATERAL (SELECT hashint4(g)::bigint & 2147483647) x(h);
ALTER TABLE account ADD PRIMARY KEY (id);
ALTER TABLE event ADD PRIMARY KEY (id);
ANALYZE account, event;
-- queries
SELECT kind, avg(value), stddev(value), min(value), max(value) FROM event GROUP BY 1;
SELECT account, sum(value) s FROM event GROUP BY 1 ORDER BY s DESC LIMIT 10;
SELECT sum(value), avg(value) FROM event WHERE value > 500.5;
SELECT count(*) FROM event WHERE value BETWEEN 10 AND 20 AND flag;
SELECT product, corr(value, amount::float8) c FROM event GROUP BY 1 ORDER BY 2 LIMIT 5;
SELECT kind, percentile_cont(0.95) WITHIN GROUP (ORDER BY value) FROM event GROUP BY 1;
SELECT percentile_disc(0.5) WITHIN GROUP (ORDER BY amount) FROM event;
SELECT date_trunc('day', ts) d, count(DISTINCT account) FROM event GROUP BY 1 ORDER BY 1 LIMIT 50;
SELECT extract(dow FROM ts), extract(hour FROM ts), count(*) FROM event GROUP BY 1,2 ORDER BY 3 DESC LIMIT 5;
SELECT ts::date, kind, sum(amount) FROM event GROUP BY 1,2 ORDER BY 3 DESC LIMIT 5;
SELECT count(DISTINCT session) FROM event;
SELECT session, count(*), max(ts)-min(ts) d FROM event GROUP BY 1 ORDER BY d DESC LIMIT 5;
SELECT count(*) FROM (SELECT ts - lag(ts) OVER (PARTITION BY account ORDER BY ts) gap FROM event) g WHERE gap > interval '30 days';
SELECT max(s) FROM (SELECT sum(amount) OVER (ORDER BY ts) s FROM event) g;
SELECT max(s) FROM (SELECT avg(value) OVER (ORDER BY id ROWS BETWEEN 10 PRECEDING AND CURRENT ROW) s FROM event) g;
SELECT kind, count(*) FROM (SELECT DISTINCT ON (account) account, kind FROM event ORDER BY account, ts DESC) g GROUP BY 1;
SELECT count(*) FROM (SELECT row_number() OVER (PARTITION BY product ORDER BY value DESC) n FROM event) g WHERE n <= 3;
SELECT count(*) FROM event WHERE message ILIKE '%SERVICE-3 %';
SELECT count(*) FROM event WHERE regexp_replace(message, '[0-9]+', 'N', 'g') LIKE '%N ms%';
SELECT split_part(path, '/', 3) p, count(*) FROM event GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 5;
SELECT upper(kind) || ':' || status k, count(*) FROM event GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 5;
SELECT min(path), max(path), max(message) FROM event;
SELECT product, max(path) m FROM event GROUP BY 1 ORDER BY 2 LIMIT 5;
SELECT a.country, a.city, sum(e.amount) s FROM event e JOIN account a ON a.id = e.account GROUP BY 1,2 ORDER BY s DESC LIMIT 5;
SELECT a.name, a.email, count(*) n FROM event e JOIN account a ON a.id = e.account GROUP BY 1,2 ORDER BY n DESC, 1 LIMIT 5;
SELECT count(*) FROM account a WHERE NOT EXISTS (SELECT 1 FROM event e WHERE e.account = a.id AND kind = 'buy');
SELECT count(*) FROM event e JOIN account a ON a.token = e.session;
SELECT count(*) FROM event a JOIN event b ON a.account = b.account AND b.ts > a.ts AND b.ts < a.ts + interval '1 day' WHERE a.kind = 'view' AND b.kind = 'buy';
SELECT date_trunc('month', a.created) c, date_trunc('month', e.ts) m, count(DISTINCT e.account) n FROM event e JOIN account a ON a.id = e.account GROUP BY 1,2 ORDER BY 3 DESC LIMIT 5;
SELECT CASE WHEN value < 10 THEN 'low' WHEN value < 100 THEN 'mid' WHEN value < 900 THEN 'high' ELSE 'top' END b, count(*) FROM event GROUP BY 1;
SELECT floor(value / 50) b, count(*) FROM event GROUP BY 1;
SELECT round(amount, -1) b, count(*) FROM event GROUP BY 1 ORDER BY 1 LIMIT 5;
SELECT sum(amount * coalesce(qty, 1)), sum(greatest(amount, 100)), sum(least(qty, 5)) FROM event;
SELECT kind, sum(amount / nullif(qty, 0)) FROM event GROUP BY 1;
SELECT status / 100, count(*) FILTER (WHERE flag), count(*) FILTER (WHERE kind = 'buy'), avg(amount) FILTER (WHERE qty > 3) FROM event GROUP BY 1;
SELECT id % 16, sum(qty), bool_or(flag) FROM event GROUP BY 1;
SELECT count(*) FROM event WHERE status IN (200, 404, 500) OR kind = 'error' OR qty IS NULL;
SELECT count(*) FROM (SELECT account FROM event WHERE kind = 'buy' EXCEPT SELECT account FROM event WHERE kind = 'error') g;
SELECT count(*) FROM (SELECT account, product FROM event WHERE kind = 'buy' INTERSECT SELECT account, product FROM event WHERE kind = 'view') g;
SELECT id FROM event ORDER BY value DESC, id LIMIT 10 OFFSET 100000;
SELECT id FROM event ORDER BY path, id OFFSET 2999990;
SELECT count(*) FROM event e WHERE amount > (SELECT avg(amount) * 1.9 FROM event i WHERE i.product = e.product);
SELECT kind, mode() WITHIN GROUP (ORDER BY status) FROM event GROUP BY 1;
SELECT max(length(s)) FROM (SELECT string_agg(kind, '>' ORDER BY ts) s FROM event GROUP BY account) g;
SELECT t, avg(amount) FROM (SELECT amount, ntile(10) OVER (ORDER BY amount) t FROM event) g GROUP BY 1;
SELECT sum(ln(value + 1)), sum(sqrt(value)), sum(abs(value - 500)) FROM event;
SELECT count(*), count(DISTINCT kind), count(DISTINCT product), count(DISTINCT path) FROM event;
SELECT a.plan, count(e.id), coalesce(sum(e.amount), 0) FROM account a LEFT JOIN event e ON e.account = a.id AND e.kind = 'buy' GROUP BY 1;
SELECT avg(extract(epoch FROM e.ts - a.created)) FROM event e JOIN account a ON a.id = e.account;
SELECT kind, status / 100 s, flag, sum(amount) FROM event GROUP BY CUBE (1, 2, 3) ORDER BY 4 DESC LIMIT 5;
SELECT count(*) FROM event WHERE session = md5('77')::uuid;
SELECT sum(amount::float8), sum(value::int), sum(qty::numeric / 3) FROM event;
SELECT count(*) FROM event WHERE position('item?ref=7' IN path) > 0 AND length(path) > 18;
SELECT substring(email FROM position('@' IN email) + 1) d, count(*) FROM account GROUP BY 1;
SELECT count(*) FROM event WHERE account NOT IN (SELECT id FROM account WHERE plan = 1);
SELECT max(x) FROM (SELECT amount / sum(amount) OVER (PARTITION BY product) x FROM event) g;
SELECT sum(value::numeric) FROM event;
SELECT round(value::numeric, 1) r, count(*) FROM event GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 5;
SELECT avg(date_part('epoch', e.ts - a.created)) FROM event e JOIN account a ON a.id = e.account;
SELECT kind, avg(e.ts - a.created) FROM event e JOIN account a ON a.id = e.account GROUP BY 1;
SELECT count(*) FROM event e JOIN account a ON a.id = e.account WHERE e.ts < a.created + interval '2 years';
SELECT date_trunc('week', ts) w, count(*) FROM event GROUP BY 1 ORDER BY 1 LIMIT 3;
SELECT extract(year FROM a.created), extract(month FROM a.created), count(*) FROM event e JOIN account a ON a.id = e.account GROUP BY 1, 2 ORDER BY 3 DESC LIMIT 3;
SELECT max(e.ts::date - a.created::date) FROM event e JOIN account a ON a.id = e.account;
SELECT (extract(epoch FROM ts)::bigint / 900) b, count(*) FROM event GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 3;
SELECT count(*) FROM event WHERE lower(path) LIKE '%item?ref=1%';
SELECT left(path, 5) p, count(*) FROM event GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 3;
SELECT sum(length(replace(path, '/', ''))) FROM event;
SELECT count(DISTINCT md5(path)) FROM event WHERE kind = 'buy';
SELECT count(*) FROM event WHERE path >= '/p/2' AND path < '/p/3';
SELECT count(*) FROM event WHERE path IN ('/p/1/item?ref=2', '/p/77/item?ref=9', '/p/4000/item?ref=50');
SELECT count(*) FROM event WHERE message LIKE '%service-1 %' OR message LIKE '%service-2 %' OR path LIKE '%/99/%';
SELECT sum(split_part(path, '=', 2)::int) FROM event;
SELECT max(id::text || '-' || status::text) FROM event;
SELECT coalesce(message, 'none') = 'none', count(*) FROM event GROUP BY 1;
SELECT count(*) FROM event a JOIN event b ON a.path = b.path WHERE a.kind = 'buy' AND b.kind = 'error';
SELECT count(*) FROM event a JOIN event b ON a.session = b.session AND a.id < b.id WHERE a.kind = 'buy';
SELECT count(*) FROM event a JOIN event b ON b.id = a.id + 1 WHERE a.kind = b.kind;
SELECT count(*) FROM event e JOIN account a ON a.score = e.amount::float8 WHERE e.kind = 'buy';
SELECT count(*) FROM event e JOIN (SELECT g * 100 lo, g * 100 + 100 hi FROM generate_series(0, 9) t(g)) b ON e.amount >= b.lo AND e.amount < b.hi;
SELECT count(*), sum(n) FROM account a, LATERAL (SELECT count(*) n FROM event e WHERE e.account = a.id AND e.ts > a.created + interval '3 years') x;
SELECT sum(amount) FROM account a, LATERAL (SELECT amount FROM event e WHERE e.account = a.id ORDER BY ts DESC LIMIT 1) x;
SELECT sum(e.amount) FROM event e JOIN (SELECT account, max(ts) m FROM event GROUP BY 1) l ON l.account = e.account AND l.m = e.ts;
SELECT count(*) FROM (SELECT DISTINCT account, kind, ts::date FROM event) d;
SELECT count(*) FROM (SELECT account FROM event GROUP BY 1 HAVING count(DISTINCT kind) = 6) d;
SELECT count(*) FROM (SELECT path FROM event UNION SELECT name FROM account) d;
SELECT count(*) FROM (SELECT account FROM event EXCEPT ALL SELECT id FROM account) d;
SELECT sum(x) FROM (SELECT count(*) OVER (PARTITION BY account) x FROM event) d;
SELECT sum(x) FROM (SELECT amount - avg(amount) OVER () x FROM event) d;
SELECT sum(x) FROM (SELECT value - avg(value) OVER (PARTITION BY kind) x FROM event) d;
SELECT sum(x) FROM (SELECT max(amount) OVER (PARTITION BY account ORDER BY ts ROWS BETWEEN 5 PRECEDING AND CURRENT ROW) x FROM event) d;
SELECT sum(x) FROM (SELECT count(*) OVER (PARTITION BY product ORDER BY ts RANGE BETWEEN interval '7 days' PRECEDING AND CURRENT ROW) x FROM event) d;
SELECT count(*) FROM (SELECT kind, lead(kind) OVER (PARTITION BY session ORDER BY ts) n FROM event) d WHERE kind = 'view' AND n = 'buy';
SELECT sum(x) FROM (SELECT row_number() OVER () x FROM event) d;
SELECT sum(x) FROM (SELECT first_value(amount) OVER (PARTITION BY account ORDER BY ts) x FROM event) d;
SELECT sum(x) FROM (SELECT percent_rank() OVER (ORDER BY value) x FROM event) d;
SELECT sum(x) FROM (SELECT avg(amount) OVER (ORDER BY id ROWS BETWEEN 100 PRECEDING AND CURRENT ROW) x FROM event) d;
SELECT kind, stddev(amount), var_pop(qty) FROM event GROUP BY 1;
SELECT account, percentile_cont(0.5) WITHIN GROUP (ORDER BY amount) p FROM event GROUP BY 1 ORDER BY 2 DESC LIMIT 3;
SELECT percentile_cont(0.5) WITHIN GROUP (ORDER BY value), percentile_cont(0.9) WITHIN GROUP (ORDER BY value), percentile_cont(0.99) WITHIN GROUP (ORDER BY value) FROM event;
SELECT percentile_cont(ARRAY[0.5, 0.9, 0.99]) WITHIN GROUP (ORDER BY value) FROM event;
SELECT kind, regr_slope(value, amount), regr_avgx(value, amount), regr_count(value, amount) FROM event GROUP BY 1;
SELECT kind, bit_or(status), bit_and(status) FROM event GROUP BY 1;
SELECT max(len) FROM (SELECT array_length(array_agg(product), 1) len FROM event GROUP BY account) d;
SELECT account, count(*), sum(amount), avg(value), min(ts), max(ts), max(kind), count(DISTINCT product) FROM event GROUP BY 1 ORDER BY 3 DESC LIMIT 3;
SELECT amount, count(*) FROM event GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 3;
SELECT value, count(*) FROM event GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 3;
SELECT sum(CASE kind WHEN 'buy' THEN amount * 1.2 WHEN 'view' THEN amount * 0.1 WHEN 'click' THEN 1 ELSE 0 END) FROM event;
SELECT sum(power(value, 2)), sum(exp(value / 1000)), sum(value * value - 3 * value) FROM event;
SELECT sum(round(amount * 1.19, 2)), avg(round(amount / 3, 2)) FROM event;
SELECT sum(amount * amount * qty) FROM event;
SELECT count(*) FROM event WHERE (account, product) IN (SELECT account, product FROM event WHERE status = 7);
SELECT * FROM event WHERE kind = 'buy' ORDER BY amount DESC, id LIMIT 20;
SELECT * FROM event ORDER BY path DESC, id LIMIT 20;
SELECT count(*) FROM event WHERE value > (SELECT avg(value) + 1.5 * stddev(value) FROM event);
SELECT count(*) FROM event e FULL JOIN account a ON a.id = e.account AND a.plan = 1 WHERE a.id IS NULL OR e.id IS NULL;
