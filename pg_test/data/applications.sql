-- A table with the types that applications use, and their awkward values. Every column but id has NULLs.
CREATE FUNCTION one_of(id int, salt int, VARIADIC choices text[]) RETURNS text IMMUTABLE
    RETURN CASE WHEN hashint4(id * 131 + salt) % 13 <> 0
        THEN choices[1 + (hashint4(id * 101 + salt) & 2147483647) % cardinality(choices)] END;
CREATE FUNCTION scalar_of(id int, salt int) RETURNS text IMMUTABLE
    RETURN coalesce(one_of(id, salt, '1', '1.0', '1.00', '-7', '0.050', '12345678901234567890123.5', '1e3', 'true', 'false',
        '"a"', '"1"', '""', '"é\"\\\n\t\u0001/"', '"2024-02-29"', '[]', '{}', '[1, "a", null]', '[[1], {"a": 1.0}]', '{"b": [1, 2]}'), 'null');
CREATE FUNCTION document(id int, salt int) RETURNS text IMMUTABLE
    RETURN one_of(id, salt, scalar_of(id, salt + 1),
        format('[%s, %s ,%s]', scalar_of(id, salt + 1), scalar_of(id, salt + 2), scalar_of(id, salt + 3)),
        format('{"a": %s, "b":%s}', scalar_of(id, salt + 1), scalar_of(id, salt + 2)),
        format(' { "bb" : {"a": %s, "b": [%s]}, "a": %s, "": 0, "0": "zero" } ', scalar_of(id, salt + 1), scalar_of(id, salt + 2), id % 3),
        format('{"a": {"b": 1}, "é": "x", "a": %s}', scalar_of(id, salt + 1)),
        format('{"a": 1, "n": %s, "tags": ["a", "b"]}', id % 50),
        (SELECT json_object_agg('k' || g, scalar_of(id, g)::json)::text FROM generate_series(1, 30 + id % 45) g),
        (SELECT json_agg(scalar_of(id, g)::json)::text FROM generate_series(1, 30 + id % 45) g));
CREATE TYPE size AS ENUM ('small', 'large');

CREATE TABLE app AS SELECT
    id,
    one_of(id, 1, '-2', '-1', '0', '1', '2', '3', '7', '33', '64')::int AS i,
    one_of(id, 2, '0', '1', '3', '-5', '255', '4294967296', '9223372036854775807', '-9223372036854775808')::int8 AS big,
    one_of(id, 3, '0', '-0', '1', '-1', '0.5', '2', '10', '-2.5', '0.1', '0.3', '700', '1e300', '1e-310', '1700000000.1234565', 'NaN', 'Infinity')::float8 AS f,
    one_of(id, 4, '0', '1.0', '1.00', '-0.05', '3', '9.99', '10', '1e25', 'NaN')::numeric AS n,
    one_of(id, 5, '', ' ', 'a', 'A', 'ab', 'Ab', 'a b', 'a-b', 'a_b', 'a,b,,c', 'ann', 'Anna', 'ann e', 'é', E'e\u0301', 'Öl', 'l·l', 'ß', 'zebra',
        '日本語', 'x10 y22', 'Bob@Example.com', 'https://www.example.org/a/b?q=1', E'a\nb', E'a\x1cb', '_a', '#1', '$5', '10', '9') AS s,
    one_of(id, 6, '0', '-0', '7', '-32769', '007', '+1', ' 2', '1.50', '-0.00', '.5', '1e2', '2147483648', '9223372036854775808', '0.1') AS number,
    one_of(id, 7, '2024-02-29', '2023-02-29', '0001-01-01', '2024-01-31 23:59:59', '2024-03-10T02:30:00.25', '2024-01-01 24:00:00',
        '1999-12-31 23:59:59.9999999', '2024-06-01 12:00:00+05:30', '2024-06-01T12:00:00-08', '2024-06-01T12:00:00Z', 'infinity') AS moment,
    document(id, 10)::jsonb AS j,
    document(id, 20)::jsonb AS k,
    document(id, 10)::json AS plain,
    one_of(id, 30, '{}', '{1}', '{1,2,3}', '{3,NULL,1}', '{NULL}', '[0:1]={1,2}', '{1,2}', '[-2:0]={7,0,-1}', '{{1,2},{3,NULL}}',
        '{1,2,3,4,5,6,7,NULL,9,NULL}')::int[] AS ints,
    one_of(id, 31, '{}', '{a}', '{a,ab}', '{ab,a}', '{"",NULL,é}', '[2:3]={a,ab}', '{{a,b},{abcde,zebra}}', '{bb,a,k31}')::text[] AS tags,
    one_of(id, 32, '{}', '{1.0,2.5}', '{1.00,2.5}', '{NaN,NULL,1e30}')::numeric[] AS amounts,
    one_of(id, 33, '{small}', '{large,small}')::size[] AS sizes,
    one_of(id, 34, '{2024-01-01,NULL,infinity}', '{1999-12-31 23:59:59.5}')::timestamp[] AS moments,
    (one_of(id, 35, '2024-03-09', '2024-11-02', '2023-12-28', '2020-12-30', '2024-01-30', '1999-02-27', '1850-06-01', '0050-01-01', '0044-03-15 BC',
        '12000-01-01', 'infinity')::timestamp + id % 97 * interval '61 min 7.250001 s') AS ts,
    (one_of(id, 36, '2024-03-09', '2024-03-30', '2024-10-26', '2024-11-02', '2000-01-29', '1700-01-01', '-infinity')::timestamp
        + id % 101 * interval '50 min') AT TIME ZONE 'UTC' AS tz,
    one_of(id, 37, '0', '1 day', '-1 month', '1 year 2 mons 3 days 04:05:06.5', '-90 minutes', '25 hours', '1 mon -1 day', '500 years')::interval AS span,
    one_of(id, 38, '10.0.0.9', '10.0.0.9/8', '10.0.0.0/8', '10.128.0.1/9', '0.0.0.0/0', '192.168.1.7', '::1', '::/0', '2001:db8::1/32')::inet AS ip,
    one_of(id, 39, 'empty', '[1,3)', '[3,7]', '(,2)', '[0,)', '(,)')::int4range AS ir,
    one_of(id, 40, 'empty', '[2024-03-09,2024-03-10)', '(2024-03-10,2024-11-03]', '[2024-03-10,infinity)', '(,2024-03-10]')::tsrange AS tr,
    md5(one_of(id, 41, 'a', 'b', 'c'))::uuid AS uid
FROM generate_series(1, 3000) id;
ANALYZE app;
