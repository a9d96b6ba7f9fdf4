-- The engine shows a role what PostgreSQL would, and only an owner manages a copy.
CREATE ROLE regress_offload_reader;
CREATE TABLE salaries AS SELECT g AS id, g * 100 AS pay FROM generate_series(1, 9) g;
SELECT offload.load('salaries');
CREATE FUNCTION secret(int) RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1; END';
REVOKE EXECUTE ON FUNCTION secret FROM PUBLIC;
GRANT SELECT (id) ON salaries TO regress_offload_reader;
ALTER TABLE salaries ENABLE ROW LEVEL SECURITY;
CREATE POLICY few ON salaries USING (id <= 3);

SET ROLE regress_offload_reader;
SET offload.mode = require;
SELECT sum(id) FROM salaries;
SELECT sum(pay) FROM salaries;
SELECT CASE WHEN id < 0 THEN secret(id) END FROM salaries;
SELECT offload.unload('salaries');
INSERT INTO offload.loaded VALUES ('salaries', '{id}');
SET offload.disk_reserve = 0;
RESET ROLE;
RESET offload.mode;
DROP TABLE salaries;
DROP FUNCTION secret;
DROP ROLE regress_offload_reader;
