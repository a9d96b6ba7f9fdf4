-- Five tables with the same columns: t has three tiles, a and b are small, one and empty are as named.
-- Every column but id has NULLs. Arithmetic on a plain column cannot overflow, and the floats sum
-- exactly in any order; a column that begins with x holds its type's extremes. Only e, xf4, xf8,
-- j and iv have equal values that print differently.
CREATE FUNCTION draw(id int, salt int, n int) RETURNS int IMMUTABLE
    RETURN (hashint4(id * 101 + salt) & 2147483647) % n;
CREATE FUNCTION sparse(id int, salt int, n int) RETURNS int IMMUTABLE
    RETURN CASE WHEN draw(id, salt + 50, 11) > 0 THEN draw(id, salt, n) END;
CREATE FUNCTION pick(id int, salt int, choices text[]) RETURNS text IMMUTABLE
    RETURN choices[1 + sparse(id, salt, cardinality(choices))];
CREATE TYPE mood AS ENUM ('sad', 'calm', 'glad');
CREATE DOMAIN cents AS numeric(9,2) CHECK (VALUE >= 0);

CREATE TABLE t AS SELECT
    id,
    sparse(id, 1, 5) AS g,
    sparse(id, 2, 30) AS k,
    sparse(id, 3, 2) = 1 AS p,
    sparse(id, 4, 4) = 1 AS q,
    (sparse(id, 5, 201) - 100)::int2 AS i2,
    sparse(id, 6, 80001) - 40000 AS i4,
    (sparse(id, 7, 2001) - 1000) * 1000003::int8 AS i8,
    pick(id, 8, '{-32768,-32767,-129,-128,-1,0,1,127,128,255,256,32767}')::int2 AS x2,
    pick(id, 9, '{-2147483648,-2147483647,-32769,-1,0,1,32768,65535,65536,16777217,2147483647}')::int4 AS x4,
    pick(id, 10, '{-9223372036854775808,-2147483649,-1,0,1,2147483648,4294967296,4294967297,9007199254740993,9223372036854775807}')::int8 AS x8,
    ((sparse(id, 11, 81) - 40) / 4.0)::float4 AS f4,
    ((sparse(id, 12, 4001) - 2000) / 8.0)::float8 AS f8,
    pick(id, 13, '{NaN,Infinity,-Infinity,0,-0,0.1,1,-2.5,16777216,3.4e38,1e-45}')::float4 AS xf4,
    pick(id, 14, '{NaN,Infinity,-Infinity,0,-0,0.1,1,-2.5,9007199254740992,1.7e308,5e-324}')::float8 AS xf8,
    ((sparse(id, 15, 200001) - 100000) / 100.0)::numeric(12,2) AS m,
    (sparse(id, 16, 21) / 200.0)::numeric(5,4) AS r,
    ((sparse(id, 17, 2001) - 1000) * 1234567890123456789012.0123456789)::numeric(38,10) AS w,
    pick(id, 18, '{0,1,-1,2.5,-2.5,0.125,3.10,100,9999,10000,0.00001,12345.678901,-0.9999,1.005}')::numeric AS n,
    round(sparse(id, 19, 6)::numeric, draw(id, 20, 4)) AS e,
    CASE WHEN draw(id, 21, 6) > 0 THEN sparse(id, 22, 500) * 0.01
        ELSE pick(id, 23, '{NaN,Infinity,-Infinity,1e40,-1e40,1e-30,9223372036854775808,-92233720368547758.09,170141183460469231731687303715884105728}')::numeric
    END AS xn,
    pick(id, 24, ARRAY['', ' ', 'a', 'a ', 'A', 'ab', 'abc', 'B', 'b', 'Zebra', 'éclair', 'Öl', '日本語', 'a😀b', '50%', 'a_b', 'x\y', E'a\nb', '10', '9', 'twelve bytes', 'thirteen byte', 'a long shared prefix 1', 'a long shared prefix 2']) AS s,
    pick(id, 25, '{red,green,Blue,grün,special}') || ' ' || left(md5(id::text), draw(id, 26, 33)) || ' ' || id AS u,
    pick(id, 27, ARRAY['', 'a', 'ab', 'ab  ', ' ab', 'B', 'äö', 'abcdefghijkl'])::varchar(12) AS v,
    pick(id, 28, ARRAY['', 'a', 'ab', ' ab', 'B', 'äö', E'ab\t', 'abcdef'])::char(6) AS c,
    pick(id, 29, ARRAY['', 'a', 'ab', 'abcdef', 'abcdefghi'])::char(9) AS c9,
    date '1999-11-25' + sparse(id, 30, 500) AS d,
    timestamp '1999-12-25' + sparse(id, 31, 3000) * interval '3 hours' + draw(id, 32, 2) * interval '1.000001 seconds' AS ts,
    pick(id, 33, '{infinity,-infinity,4700-01-01 BC,0001-12-31 BC,0001-01-01,1900-02-28,1969-12-31,2000-01-01,2000-02-29,2024-01-31,200000-06-15}')::date AS xd,
    pick(id, 34, '{infinity,-infinity,4000-01-01 BC,0001-12-31 23:59:59.999999 BC,1969-12-31 23:59:59.999999,1999-12-31 23:59:59.5,2000-01-01,2024-02-29 12:00,290000-01-31 01:02:03}')::timestamp AS xts,
    timestamptz '2000-03-20 00:00+00' + sparse(id, 35, 900) * interval '7 hours' AS tz,
    pick(id, 36, '{0,1 day,24 hours,-1 day,1 month,30 days,1 year 2 mons 00:00:01.5,-90 minutes}')::interval AS iv,
    time '00:00' + sparse(id, 37, 48) * interval '30 minutes' AS tm,
    pick(id, 38, '{glad,sad,calm}')::mood AS mood,
    (sparse(id, 39, 900) / 8.0)::cents AS cents,
    md5(sparse(id, 40, 6)::text)::uuid AS uid,
    decode(left(md5(sparse(id, 41, 9)::text), 2 * draw(id, 42, 3)), 'hex') AS raw,
    pick(id, 43, ARRAY['1', '1.0', '"1"', 'null', '[]', '{"k": 1}', '{"k": 1.00}', '{"k": [2]}'])::jsonb AS j,
    pick(id, 44, ARRAY['{}', '{1,2}', '[0:1]={1,2}', '{3}', '{NULL,2}'])::int[] AS arr,
    pick(id, 45, '{10.0.0.9,10.0.0.10,10.0.0.9/8,::1}')::inet AS ip
FROM generate_series(1, 5000) id;

CREATE TABLE a AS SELECT * FROM t WHERE id % 55 = 0;
CREATE TABLE b AS SELECT * FROM t WHERE id % 125 = 0;
CREATE TABLE one AS SELECT * FROM t WHERE id = 275;
CREATE TABLE empty AS SELECT * FROM t WHERE false;
ANALYZE t, a, b, one, empty;

CREATE FUNCTION twice(int) RETURNS int IMMUTABLE STRICT LANGUAGE plpgsql AS 'BEGIN RETURN 2 * $1; END';
CREATE FUNCTION described(text, numeric) RETURNS text STABLE LANGUAGE plpgsql
    AS $$BEGIN RETURN coalesce($1, 'nothing') || coalesce(sign($2), 9); END$$;
CREATE FUNCTION in_b(key int) RETURNS bigint STABLE LANGUAGE plpgsql
    AS 'BEGIN RETURN (SELECT count(*) FROM b WHERE k = key); END';
CREATE FUNCTION refuse(int) RETURNS bool IMMUTABLE LANGUAGE plpgsql
    AS $$BEGIN RAISE 'refused' USING ERRCODE = 'ZZ001'; END$$;
CREATE FUNCTION longer(a text, b text) RETURNS text IMMUTABLE STRICT
    RETURN CASE WHEN length(b) > length(a) THEN b ELSE a END;
CREATE AGGREGATE longest(text) (SFUNC = longer, STYPE = text);
CREATE AGGREGATE product(numeric) (SFUNC = numeric_mul, STYPE = numeric, INITCOND = '1');
CREATE AGGREGATE gathered(anycompatible) (SFUNC = array_append, STYPE = anycompatiblearray, INITCOND = '{}');
CREATE FUNCTION checksum_step(state int8, value int) RETURNS int8 IMMUTABLE STRICT RETURN 3 * (state - 1) + value;
CREATE AGGREGATE checksum(int) (SFUNC = checksum_step, STYPE = int8, INITCOND = '7');
CREATE FUNCTION compound_step(state numeric, rate numeric, paid numeric) RETURNS numeric IMMUTABLE
    RETURN state + state * rate + coalesce(paid, 0);
CREATE AGGREGATE compound(numeric, numeric) (SFUNC = compound_step, STYPE = numeric, INITCOND = '100.0', FINALFUNC = numeric_abs);
CREATE FUNCTION smoothed_step(state float8, value float8) RETURNS float8 IMMUTABLE
    RETURN CASE WHEN state IS NULL THEN value ELSE coalesce(state + (value - state) / 4, state) END;
CREATE AGGREGATE smoothed(float8) (SFUNC = smoothed_step, STYPE = float8);
