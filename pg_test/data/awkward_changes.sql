-- Changes some blocks of awkward.sql, with values outside the stored dictionaries, ranges and scales.
UPDATE t SET s = 'fresh', v = 'AAA', c = 'zz', i4 = 45000, m = 5000.55, n = 7.1234567, d = '2005-05-05', g = 9
    WHERE id % 400 = 3;
DELETE FROM t WHERE id BETWEEN 2000 AND 2100 OR id % 777 = 0;
INSERT INTO t (id) VALUES (5001);
INSERT INTO t (id, g, k, s, i2, m) SELECT id, id % 5, id % 40, 'new ' || id % 3, 101, -1500 FROM generate_series(5002, 5100) id;
UPDATE a SET s = 'fresh', k = 35 WHERE id = 110;
DELETE FROM b WHERE id = 250;
INSERT INTO empty SELECT * FROM a;
DELETE FROM empty;
