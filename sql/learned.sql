-- What auto remembers of a statement's runs. The times differ from run to run, so they are only tested for presence.
CREATE TABLE readings AS SELECT g % 10 AS sensor, g AS value FROM generate_series(1, 200000) g;
ANALYZE readings;
SELECT offload.load('readings');
SELECT offload.forget() >= 0 AS is_reset;
SET offload.mode = auto;

SELECT sum(value) FROM readings WHERE sensor = 3;
SELECT sum(value) FROM readings WHERE sensor = 3;
SELECT statement, runs, engine_ms > 0 AS has_time FROM offload.learned;
SELECT offload.forget();

SET offload.adaptive = off;
SELECT sum(value) FROM readings WHERE sensor = 3;
SELECT count(*) FROM offload.learned;
DROP TABLE readings;
