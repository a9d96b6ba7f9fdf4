-- Small tables on which a rewrite that ignores its precondition gives another answer.
CREATE TABLE t AS SELECT g i, g % 3 k, g * 10 v FROM generate_series(1, 9) g;
CREATE TABLE o AS SELECT g n FROM generate_series(0, 3) g;
CREATE TABLE nothing (i int);
CREATE TABLE no_columns AS SELECT;

-- Equal values that can be told apart.
CREATE TABLE a (i int, n numeric, f float8, p bpchar, iv interval);
CREATE TABLE b (LIKE a);
INSERT INTO a VALUES (1, 1.0, 0, 'a', '1 day'), (2, 2.5, 3, 'b', '2 days');
INSERT INTO b VALUES (3, 1.00, '-0', 'a  ', '24 hours');
CREATE VIEW ab AS TABLE a UNION ALL TABLE b;

CREATE TABLE fs (i int, f float8);
INSERT INTO fs VALUES (1, 1e16), (2, 1), (3, -1e16), (4, 1), (5, 1);
INSERT INTO fs SELECT g, CASE g % 7 WHEN 0 THEN 1e16 WHEN 3 THEN -1e16 ELSE 1 END FROM generate_series(6, 200) g;

CREATE TABLE c (id int PRIMARY KEY, name text);
CREATE TABLE ord (cid int, ship int, bill int);
INSERT INTO c VALUES (1, 'ann');
INSERT INTO ord VALUES (1, 1, 2), (1, 2, 1);
CREATE TABLE parent (id int PRIMARY KEY, x int, y int);
CREATE TABLE child () INHERITS (parent);
INSERT INTO parent VALUES (1, 1, 2), (2, NULL, 1);
INSERT INTO child VALUES (1, 2, 1), (2, 1, NULL);

CREATE TABLE nm (s text, other text);
INSERT INTO nm VALUES ('Ann', 'x'), ('ann', 'ann'), ('Bob', 'y');
CREATE TABLE doc AS SELECT g i, repeat('abc', 5000) s, 'x'::text tiny FROM generate_series(1, 3) g;
CREATE FUNCTION weight(text) RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN pg_column_size($1); END';

CREATE TABLE patterns AS
SELECT g i, CASE WHEN g = 15000 THEN 'C:\dir\' ELSE 'x%' END p FROM generate_series(1, 15000) g;
CREATE TABLE scores AS SELECT g id, g % 5 score, md5(g::text) hash FROM generate_series(1, 15000) g;
CREATE INDEX ON scores (score);
CREATE TABLE many AS SELECT g id, g % 5 score FROM generate_series(1, 150000) g;
CREATE TABLE tiny (x numeric);
INSERT INTO tiny VALUES (0), (3e-500), (-3e-500), (4e-500 - 1e-16383), (-4e-500 + 1e-16383);

CREATE SEQUENCE s;
CREATE FUNCTION stamp(x int, id bigint DEFAULT nextval('s')) RETURNS text STABLE RETURN x || ':' || id;
CREATE FUNCTION stamps(id bigint DEFAULT nextval('s')) RETURNS SETOF bigint STABLE LANGUAGE plpgsql
    AS 'BEGIN RETURN NEXT 1; END';

CREATE FUNCTION mul(s float8, x float8) RETURNS float8 IMMUTABLE RETURN s * x;
CREATE AGGREGATE product(float8) (SFUNC = mul, STYPE = float8, INITCOND = 1);
CREATE FUNCTION regroup(s float8, x float8) RETURNS float8 IMMUTABLE RETURN (s + x) - x + 0.1;
CREATE AGGREGATE regrouped(float8) (SFUNC = regroup, STYPE = float8, INITCOND = 0);
CREATE FUNCTION add_first(s int8, x int, y int) RETURNS int8 IMMUTABLE RETURN s + x;
CREATE AGGREGATE first_sum(int, int) (SFUNC = add_first, STYPE = int8, INITCOND = 0);
CREATE FUNCTION keep_few(kept anyarray, value anyelement, most int) RETURNS anyarray IMMUTABLE LANGUAGE plpgsql
    AS 'BEGIN RETURN CASE WHEN cardinality(kept) < most THEN kept || value ELSE kept END; END';
CREATE AGGREGATE few(anyelement, int) (SFUNC = keep_few, STYPE = anyarray, INITCOND = '{}');
CREATE FUNCTION append_few(kept anyarray, value anyelement, most int) RETURNS anyarray IMMUTABLE LANGUAGE plpgsql
    AS 'BEGIN IF cardinality(kept) < most THEN kept := array_append(kept, value); END IF; RETURN kept; END';
CREATE AGGREGATE appended(anyelement, int) (SFUNC = append_few, STYPE = anyarray, INITCOND = '{}');
CREATE FUNCTION all_scores() RETURNS SETOF scores STABLE LANGUAGE sql AS 'SELECT * FROM scores';
CREATE FUNCTION all_t() RETURNS SETOF t STABLE LANGUAGE sql AS 'SELECT * FROM t';
ANALYZE;
