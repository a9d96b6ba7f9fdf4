-- What random_edges.py needs beside the tables of awkward.sql.
CREATE TABLE keyed AS SELECT * FROM t WHERE id % 200 = 0 AND id <= 3000;
DELETE FROM keyed WHERE ctid NOT IN (SELECT min(ctid) FROM keyed GROUP BY id);
ALTER TABLE keyed ADD PRIMARY KEY (id);
CREATE TABLE inherited (LIKE keyed INCLUDING INDEXES);
CREATE TABLE heir () INHERITS (inherited);
INSERT INTO inherited TABLE keyed;
INSERT INTO heir TABLE keyed;
UPDATE heir SET i2 = -i2, i4 = -i4, m = -m, f8 = -f8;
CREATE INDEX ON t (g);
ANALYZE;

CREATE SEQUENCE ticket;
CREATE FUNCTION stamped(x anyelement, id bigint DEFAULT nextval('ticket')) RETURNS text STABLE LANGUAGE plpgsql
    AS 'BEGIN RETURN concat(x, '':'', id); END';
CREATE FUNCTION shown(x anyelement, suffix text DEFAULT '!') RETURNS text STABLE LANGUAGE plpgsql
    AS 'BEGIN RETURN concat(x, suffix); END';

CREATE FUNCTION times(s float8, x float8) RETURNS float8 IMMUTABLE STRICT RETURN s * x;
CREATE AGGREGATE multiplied(float8) (SFUNC = times, STYPE = float8, INITCOND = 1);
CREATE FUNCTION blend(s float8, x float8) RETURNS float8 IMMUTABLE STRICT RETURN (s + x) / 3 + s * 0.1;
CREATE AGGREGATE blended(float8) (SFUNC = blend, STYPE = float8, INITCOND = 0);
CREATE FUNCTION halve(s float8, x float8) RETURNS float8 IMMUTABLE STRICT RETURN s / 2 - x;
CREATE AGGREGATE halved(float8) (SFUNC = halve, STYPE = float8);
CREATE FUNCTION add_first(s numeric, x numeric, y numeric) RETURNS numeric IMMUTABLE RETURN s + coalesce(x, 0);
CREATE AGGREGATE first_sum(numeric, numeric) (SFUNC = add_first, STYPE = numeric, INITCOND = 0);
