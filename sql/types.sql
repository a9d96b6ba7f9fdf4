-- Values come back from a copy as they went in, and equal values stay distinguishable.
CREATE TABLE kinds (id int, n numeric, f float8, c char(3), t text, d date, i interval, j jsonb, a int[]);
INSERT INTO kinds VALUES
    (1, 1.0, 0, 'a', 'a', '2000-02-29', '1 day', '{"k": 1.0}', '{1,2}'),
    (2, 1.00, '-0', 'a  ', repeat('long', 2000), 'infinity', '24 hours', '{"k": 1.00}', '[0:1]={1,2}'),
    (3, 'NaN', 'NaN', '', '', '0001-01-01 BC', '-1 month', 'null', '{}'),
    (4, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL);
SELECT offload.load('kinds');
SET offload.mode = require;
SELECT id, n, f, c, length(t), d, i, j, a FROM kinds ORDER BY id;
SELECT count(DISTINCT n) AS n, count(DISTINCT f) AS f, count(DISTINCT c) AS c, count(DISTINCT i) AS i,
    count(DISTINCT j) AS j, count(DISTINCT a) AS a
FROM kinds;
SELECT * FROM (SELECT n FROM kinds WHERE id = 1 EXCEPT SELECT n FROM kinds WHERE id = 2) s WHERE scale(n) = 1;

-- How a value is stored is for PostgreSQL to say.
SET offload.mode = force;
SELECT pg_column_size(t) < 1000 AS is_compressed FROM kinds WHERE id = 2;
RESET offload.mode;
DROP TABLE kinds;
