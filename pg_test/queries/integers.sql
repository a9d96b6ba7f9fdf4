-- Storage and comparison
SELECT id, i2, i4, i8, x2, x4, x8 FROM t;
SELECT id FROM t WHERE i2 = 5 OR i4 = -7 OR i8 = 1000003;
SELECT id FROM t WHERE i2 < -90 AND i4 >= 0;
SELECT id FROM t WHERE i2 <> 0 AND i4 <= -39000 AND i8 > 0;
SELECT id FROM t WHERE 95 < i2;
SELECT id FROM t WHERE i4 BETWEEN -100 AND 100;
SELECT count(*) FROM t WHERE i4 BETWEEN 100 AND -100;
SELECT count(*) FROM t WHERE i2 NOT BETWEEN SYMMETRIC 50 AND -50;
SELECT id FROM t WHERE id BETWEEN 2047 AND 2050 OR id IN (1, 4096, 4097, 5000);
SELECT count(*) FROM t WHERE i2 < 70000;
SELECT count(*) FROM t WHERE i2 = 65541;
SELECT count(*) FROM t WHERE i2 > -5000000000;
SELECT count(*) FROM t WHERE x2 >= 32767;
SELECT count(*) FROM t WHERE x2 > 32767;
SELECT count(*) FROM t WHERE x4 <= -2147483648;
SELECT count(*) FROM t WHERE x4 < -2147483648;
SELECT count(*) FROM t WHERE x8 > 9223372036854775807;
SELECT count(*) FROM t WHERE x8 <> -9223372036854775808;
SELECT count(*) FROM t WHERE x8 < 9223372036854775808;
SELECT count(*) FROM t WHERE i2 > 2.5;
SELECT count(*) FROM t WHERE i2 = 2.5 OR i2 = 3.0;
SELECT id, x2 < x4, x4 = x8, x8 >= x2, i2 <> k FROM t;
SELECT id FROM t WHERE x4 > x8;
SELECT id FROM t WHERE x8 IN (0, 4294967297, -9223372036854775808);
SELECT id FROM t WHERE i2 IN (1, 2, 3, 5, 8, 13, 21, 34, 55, 89, 144, 233, -1, -100);
SELECT id FROM t WHERE k IN (g, i2, 7);
-- Arithmetic
SELECT id, i2 + i2, i2 - i4, i4 * i4, i8 * i4, i8 + i2, -i2, -i4, -i8, abs(i2), abs(i4), abs(i8) FROM t;
SELECT id, i4 / 7, i4 % 7, i4 / -7, i4 % -7, i8 / 1024, i8 % 1024, i2 / 3::int2, i2 % 3::int2 FROM t;
SELECT id, i4 / nullif(i2, 0), i4 % nullif(i2, 0), i8 / nullif(i4, 0), 1000 / nullif(k, 0) FROM t;
SELECT id, x2 % -1::int2, x4 % -1, x8 % -1, x8 / 2, x4 / 2147483647 FROM t;
SELECT id, x2 + 1, x2 * 2, x4 + 1::int8, x4::int8 * x4, x8 + 1.0, x8 * 0, x8 - x8 FROM t;
SELECT id, CASE WHEN x4 < 2147483647 THEN x4 + 1 END, CASE WHEN x8 > -9223372036854775808 THEN -x8 END FROM t;
SELECT sum(100 / k) FROM t WHERE k <> 0;
-- Casts
SELECT id, i2::int4, i2::int8, i4::int8, k::int2, i8::int4, x8::numeric, x4::numeric(12,2) FROM t;
SELECT id, x2::float4, x4::float4, x8::float4, x4::float8, x8::float8 FROM t;
SELECT id, x8::int2 FROM t WHERE x8 BETWEEN -32768 AND 32767;
