-- Statements that tempt a rewrite into another answer. Each shows what PostgreSQL alone gives.
CREATE TABLE t AS SELECT g AS i, g % 3 AS k, g * 10 AS v FROM generate_series(1, 9) g;
SET offload.mode = force;

SELECT o.k, (SELECT max(s) FROM (SELECT sum(v) OVER (ORDER BY i ROWS o.k PRECEDING) s FROM t) q)
FROM t o WHERE i <= 3 ORDER BY 1;

CREATE SEQUENCE tickets;
CREATE FUNCTION stamp(x int, id bigint DEFAULT nextval('tickets')) RETURNS text STABLE RETURN x || ':' || id;
SELECT count(DISTINCT stamp(k)) FROM t;

SELECT sum(f ORDER BY abs(f) DESC) FROM (SELECT (ARRAY[1e16, 1, -1e16, 1, 1])[i]::float8 AS f FROM t WHERE i <= 5) s;

CREATE TABLE keyed (id int PRIMARY KEY, name text);
INSERT INTO keyed VALUES (1, 'Ann'), (2, 'ann');
SELECT name, i = 10 - i AS same, NOT (i = 10 - i) AS different FROM keyed, t WHERE id = 1 GROUP BY id, i = 10 - i ORDER BY 2;
SELECT name, count(*) FROM keyed GROUP BY CUBE (name, lower(name)) HAVING name ILIKE 'a%' ORDER BY name COLLATE "C";

WITH c AS MATERIALIZED (SELECT 1 / (i - 3) AS z, i FROM t) SELECT i FROM c;

SELECT 'SELECT count(*) FROM (SELECT i FROM t' || repeat(' EXCEPT SELECT 7', 330) || ') s' AS deep \gset
:deep;

CREATE FUNCTION all_rows() RETURNS SETOF t STABLE LANGUAGE sql AS 'SELECT * FROM t';
SELECT count(*) FROM all_rows() r JOIN t USING (i) WHERE r.k = 0;

CREATE FUNCTION keep_few(kept anyarray, value anyelement, most int) RETURNS anyarray IMMUTABLE LANGUAGE plpgsql
    AS 'BEGIN IF cardinality(kept) < most THEN kept := array_append(kept, value); END IF; RETURN kept; END';
CREATE AGGREGATE few(anyelement, int) (SFUNC = keep_few, STYPE = anyarray, INITCOND = '{}');
SELECT few(v, 3 ORDER BY i) FROM t;

RESET offload.mode;
DROP AGGREGATE few(anyelement, int);
DROP FUNCTION stamp, all_rows, keep_few;
DROP TABLE t, keyed;
DROP SEQUENCE tickets;
