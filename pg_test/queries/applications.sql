-- jsonb
SELECT id, j -> 'a', j ->> 'a', j -> 0, j ->> -1, j #> '{bb,b,0}', j #>> '{a}', j['bb']['a'] FROM app;
SELECT id, j ? 'a', j ?| tags, j ?& '{a,b}', j @> k, j <@ '[1, "a", null, true]', jsonb_typeof(j), j::text FROM app;
SELECT sum((j ->> 'n')::int), sum((j -> 'n')::numeric), max(jsonb_array_length(j -> 'tags')) FROM app WHERE j -> 'a' = '1';
SELECT count(*) FROM app x JOIN app y ON x.j = y.k WHERE x.id < 200;
SELECT count(*), min(id) FROM app GROUP BY j -> 'a';
SELECT id, plain -> 'b', plain ->> 0, plain #>> '{bb,b,0}' FROM app;
-- Arrays
SELECT id, ints[1], ints[1][2], tags[i], amounts[1], cardinality(ints), array_length(tags, 1), array_upper(ints, 2) FROM app;
SELECT id, i = ANY (ints), s <> ALL (tags), tags @> '{a}', ints && '{3,7}', array_to_string(ints, ','), string_to_array(s, ',') FROM app;
SELECT tags, ip, count(*) FROM app GROUP BY 1, 2;
SELECT i, array_agg(s ORDER BY id), array_agg(DISTINCT big), array_agg(n ORDER BY id) FILTER (WHERE id < 99) FROM app GROUP BY 1;
-- Set-returning functions
SELECT tag, count(*) FROM app, unnest(tags) tag WHERE i > 0 GROUP BY 1;
SELECT unnest(tags), count(*) FROM app GROUP BY 1;
SELECT id, unnest(ints), generate_series(1, i) FROM app WHERE id < 300;
SELECT i, unnest(array_agg(id ORDER BY id)) FROM app WHERE id < 300 GROUP BY 1;
SELECT id, x, place FROM app LEFT JOIN unnest(ints) WITH ORDINALITY u (x, place) ON x > 1;
SELECT key, count(value) FROM app, jsonb_each_text(CASE WHEN jsonb_typeof(j) = 'object' THEN j END) GROUP BY 1;
SELECT id FROM app WHERE EXISTS (SELECT FROM unnest(tags) tag WHERE tag LIKE '_b');
WITH days AS (SELECT generate_series(timestamp '2024-03-01', '2024-03-20', '1 day') AS day) SELECT day, count(id) FROM days LEFT JOIN app ON ts >= day AND ts < day + interval '1 day' GROUP BY 1;
-- Text
SELECT id, concat(s, ' ', i, n), concat_ws('-', s, number, uid), format('%s/%s', s, big), md5(s), lpad(s, 5, 'é*'), translate(s, 'ab', 'x') FROM app;
SELECT id, s ~* '^AN+', s ~ '\d', substring(s FROM '^https?://([^/]+)'), regexp_replace(s, '\s+', '_', 'g'), (regexp_match(s, '(\w+)@(\w+)'))[2] FROM app;
SELECT s, id FROM app ORDER BY s DESC, id LIMIT 500;
-- Time, numbers, networks and ranges
SELECT id, to_char(tz, 'YYYY-MM-DD HH24:MI'), to_char(ts, 'FMDay IYYY-IW'), date_bin('15 min', ts, '2000-01-01'), ts + span, span * i FROM app;
SELECT id, age(ts, '2024-03-10'), make_date(2024, id % 12 + 1, 28), to_timestamp(id * 1000.5), extract(day FROM span) FROM app WHERE ts < '3000-01-01';
SELECT id, ln(id::float8), power(id::float8, 0.3), sin(id), atan2(f, 2), width_bucket(id / 7.0, 0, 300, 9), i & 6, big >> 3 FROM app;
SELECT id, ip << '10.0.0.0/8', ip >>= '10.0.0.9', ir && '[2,4)', tr @> ts FROM app;
-- Builders, paths and case
SELECT id, to_jsonb(s), to_json(n), to_jsonb(ts), to_json(tz), to_jsonb(uid), to_json(j), to_jsonb(ts::date) FROM app WHERE ts < '3000-01-01' OR ts = 'infinity';
SELECT id, jsonb_build_object('b', j, 'aa', s, 'b', n, '', NULL::int), jsonb_build_array(i, s, k), json_build_object('"', s, 'j', plain), json_build_array(n, j) FROM app;
SELECT i, jsonb_agg(j ORDER BY id), json_agg(s ORDER BY id), jsonb_agg(DISTINCT big), jsonb_object_agg(s, n ORDER BY id) FILTER (WHERE s IS NOT NULL), json_object_agg(id, k ORDER BY id) FROM app GROUP BY i;
SELECT id, j @? '$.bb.b[*] ? (@ >= 1 || @ == "a")', j @@ '$.a == 1 && !($.n < 9)', jsonb_path_query_first(j, '$[1].a'), jsonb_path_query_array(j, '$.tags[*]') FROM app;
SELECT id, found FROM app, jsonb_path_query(j, '$[*] ? (exists(@.b) || (@ > 0) is unknown)') found;
SELECT id, ARRAY[i, id], ints || i, s || tags, tags || tags, lower(s), upper(s), s ILIKE 'ö%' FROM app WHERE array_ndims(ints) = 1 AND array_ndims(tags) = 1;
SELECT id, generate_series(tz, tz + interval '72 hours', '1 day'), string_to_table(s, ',') FROM app WHERE tz > '1900-01-01' AND id % 10 = 0;
SELECT id, (CASE WHEN id % 2 = 0 THEN ints END)[1 / (1 - id % 2)] FROM app;
