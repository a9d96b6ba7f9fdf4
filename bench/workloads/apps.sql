-- Each report is in PostgreSQL's dialect. Where DuckDB's differs, that follows a line "-- DuckDB".
SELECT props ->> 'browser' AS browser, count(*) FROM events GROUP BY 1 ORDER BY 1;
SELECT kind, sum((props ->> 'ms')::int) FROM events GROUP BY 1 ORDER BY 1;
SELECT props #>> '{geo,country}' AS country, count(*), avg((props ->> 'ms')::numeric) FROM events GROUP BY 1 ORDER BY 1
-- DuckDB
SELECT props ->> '$.geo.country' AS country, count(*), avg((props ->> 'ms')::int) FROM events GROUP BY 1 ORDER BY 1;
SELECT count(*) FROM events WHERE props @> '{"browser": "firefox", "mobile": true}'
-- DuckDB
SELECT count(*) FROM events WHERE (props ->> 'browser') = 'firefox' AND (props ->> 'mobile') = 'true';
SELECT kind, count(*) FROM events WHERE props ? 'coupon' GROUP BY 1 ORDER BY 1
-- DuckDB
SELECT kind, count(*) FROM events WHERE json_exists(props, '$.coupon') GROUP BY 1 ORDER BY 1;
SELECT count(*) FROM events WHERE props -> 'geo' -> 'country' = '"de"'
-- DuckDB
SELECT count(*) FROM events WHERE (props ->> '$.geo.country') = 'de';
SELECT jsonb_array_length(props -> 'items') AS items, count(*) FROM events WHERE kind = 'order' GROUP BY 1 ORDER BY 1
-- DuckDB
SELECT json_array_length(props, '$.items') AS items, count(*) FROM events WHERE kind = 'order' GROUP BY 1 ORDER BY 1;
SELECT item ->> 'sku' AS sku, sum((item ->> 'units')::int) AS units FROM events, jsonb_array_elements(props -> 'items') item
WHERE kind = 'order' GROUP BY 1 ORDER BY units DESC, sku LIMIT 20
-- DuckDB
SELECT item ->> 'sku' AS sku, sum((item ->> 'units')::int) AS units
FROM (SELECT unnest(props -> '$.items[*]') AS item FROM events WHERE kind = 'order') GROUP BY 1 ORDER BY units DESC, sku LIMIT 20;
SELECT key, count(*) FROM events, jsonb_object_keys(props) key GROUP BY 1 ORDER BY 1
-- DuckDB
SELECT key, count(*) FROM (SELECT unnest(json_keys(props)) AS key FROM events) GROUP BY 1 ORDER BY 1;
SELECT a.settings ->> 'plan' AS plan, e.props ->> 'browser' AS browser, sum(e.amount)
FROM events e JOIN accounts a ON a.id = e.account_id GROUP BY 1, 2 ORDER BY 1, 2;
SELECT tag, count(*) FROM events, unnest(tags) tag GROUP BY 1 ORDER BY 1
-- DuckDB
SELECT tag, count(*) FROM (SELECT unnest(tags) AS tag FROM events) GROUP BY 1 ORDER BY 1;
SELECT kind, count(*) FROM events WHERE 'sale' = ANY (tags) GROUP BY 1 ORDER BY 1
-- DuckDB
SELECT kind, count(*) FROM events WHERE list_contains(tags, 'sale') GROUP BY 1 ORDER BY 1;
SELECT count(*) FROM events WHERE tags @> ARRAY['sale', 'new'];
SELECT count(*), sum(amount) FROM events WHERE tags && ARRAY['gift', 'bulk'];
SELECT tags[1] AS first, sum(array_length(tags, 1)) FROM events WHERE array_length(tags, 1) > 0 GROUP BY 1 ORDER BY 1;
SELECT array_to_string(tags, '+') AS tags, count(*) AS n FROM events WHERE array_length(tags, 1) > 0 GROUP BY events.tags ORDER BY n DESC, 1 LIMIT 5;
SELECT max(array_length(kinds, 1)) FROM (SELECT array_agg(kind ORDER BY id) AS kinds FROM events GROUP BY account_id) s;
SELECT (string_to_array(url, '/'))[4] AS section, count(*) FROM events GROUP BY 1 ORDER BY 1;
SELECT id, note FROM events ORDER BY note, id LIMIT 20;
SELECT kind, min(note), max(note) FROM events GROUP BY 1 ORDER BY 1;
SELECT a.name, sum(e.amount) FROM events e JOIN accounts a ON a.id = e.account_id GROUP BY 1 ORDER BY 1 LIMIT 50 OFFSET 1000;
SELECT lower(split_part(a.email, '@', 2)) AS domain, count(*) FROM events e JOIN accounts a ON a.id = e.account_id GROUP BY 1 ORDER BY 1;
SELECT count(DISTINCT concat(kind, ':', account_id)) FROM events;
SELECT left(md5(url), 1) AS bucket, count(*) FROM events GROUP BY 1 ORDER BY 1;
SELECT lpad((account_id % 100)::text, 3, '0') AS shard, count(*) FROM events GROUP BY 1 ORDER BY 1;
SELECT count(*) FROM events WHERE note ILIKE '%bada%';
SELECT count(*) FROM events WHERE url ~* '/CART/\w+\?id=\d{2}$'
-- DuckDB
SELECT count(*) FROM events WHERE regexp_matches(url, '/CART/\w+\?id=\d{2}$', 'i');
SELECT substring(url FROM '^https?://([^/]+)/') AS host, count(*) FROM events GROUP BY 1 ORDER BY 1
-- DuckDB
SELECT regexp_extract(url, '^https?://([^/]+)/', 1) AS host, count(*) FROM events GROUP BY 1 ORDER BY 1;
SELECT count(DISTINCT regexp_replace(url, '\d+', 'N', 'g')) FROM events;
SELECT to_char(seen, 'YYYY-MM') AS month, kind, sum(amount) FROM events GROUP BY 1, 2 ORDER BY 1, 2
-- DuckDB
SELECT strftime(seen, '%Y-%m') AS month, kind, sum(amount) FROM events GROUP BY 1, 2 ORDER BY 1, 2;
SELECT to_char(seen, 'Dy HH24') AS hour, count(*) FROM events GROUP BY 1 ORDER BY 1
-- DuckDB
SELECT strftime(seen, '%a %H') AS hour, count(*) FROM events GROUP BY 1 ORDER BY 1;
SELECT date_bin('15 minutes', seen, '2024-01-01') AS slot, count(*) AS n FROM events GROUP BY 1 ORDER BY n DESC, slot LIMIT 10
-- DuckDB
SELECT time_bucket(interval '15 minutes', seen) AS slot, count(*) AS n FROM events GROUP BY 1 ORDER BY n DESC, slot LIMIT 10;
SELECT extract(year FROM age(e.seen, a.joined)) AS years, count(*) FROM events e JOIN accounts a ON a.id = e.account_id GROUP BY 1 ORDER BY 1;
SELECT count(*) FROM events e JOIN accounts a ON a.id = e.account_id WHERE e.seen < a.joined + a.trial_days * interval '1 day';
WITH days AS (SELECT generate_series(timestamp '2023-12-25', timestamp '2024-12-31', interval '1 day') AS day)
SELECT day, count(e.id) FROM days LEFT JOIN events e ON e.seen >= day AND e.seen < day + interval '1 day' GROUP BY 1 ORDER BY 1
-- DuckDB
WITH days AS (SELECT unnest(generate_series(timestamp '2023-12-25', timestamp '2024-12-31', interval '1 day')) AS day)
SELECT day, count(e.id) FROM days LEFT JOIN events e ON e.seen >= day AND e.seen < day + interval '1 day' GROUP BY 1 ORDER BY 1;
SELECT width_bucket(amount, 0, 500, 10) AS bucket, count(*) FROM events WHERE amount IS NOT NULL GROUP BY 1 ORDER BY 1
-- DuckDB
SELECT (amount * 100)::int // 5000 + 1 AS bucket, count(*) FROM events WHERE amount IS NOT NULL GROUP BY 1 ORDER BY 1;
SELECT kind, round(exp(avg(ln(score)))::numeric, 3), round(avg(power(score, 1.5))::numeric, 2) FROM events GROUP BY 1 ORDER BY 1;
SELECT count(*) FROM events WHERE acos(sin(radians(score)) * 0.79 + cos(radians(score)) * 0.61 * cos(radians(flags))) < 0.3;
SELECT flags & 7 AS low, count(*) FROM events WHERE (flags >> 4) & 1 = 1 GROUP BY 1 ORDER BY 1;
SELECT kind, count(*) FROM events WHERE ip << '10.64.0.0/16' GROUP BY 1 ORDER BY 1
-- DuckDB
SELECT kind, count(*) FROM events WHERE ip LIKE '10.64.%' GROUP BY 1 ORDER BY 1;
SELECT kind, count(DISTINCT ip), count(DISTINCT session) FROM events GROUP BY 1 ORDER BY 1;
SELECT count(*), sum((props ->> 'ms')::int) FROM events WHERE (props ->> 'ms')::int > 5000 AND props ->> 'page' LIKE 'b%';
SELECT count(*) FROM events WHERE props @? '$.items[*] ? (@.units > 3)'
-- DuckDB
SELECT count(*) FROM events WHERE list_max((props ->> '$.items[*].units')::int[]) > 3;
SELECT max(length(jsonb_build_object('id', id, 'kind', kind, 'amount', amount) ->> 'kind')) FROM events
-- DuckDB
SELECT max(length(json_object('id', id, 'kind', kind, 'amount', amount) ->> 'kind')) FROM events;
SELECT max(jsonb_array_length(kinds)) FROM (SELECT jsonb_agg(kind) AS kinds FROM events GROUP BY account_id) s
-- DuckDB
SELECT max(json_array_length(kinds)) FROM (SELECT json_group_array(kind) AS kinds FROM events GROUP BY account_id) s;
WITH RECURSIVE tree (id, depth) AS (SELECT id, 0 FROM accounts WHERE id = 1
    UNION ALL SELECT a.id, depth + 1 FROM tree JOIN accounts a ON a.id / 4 = tree.id)
SELECT depth, count(*), sum(amount) FROM tree JOIN events e ON e.account_id = tree.id GROUP BY 1 ORDER BY 1
