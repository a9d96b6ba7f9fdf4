-- The functions that manage a copy, and those that explain a decision.
CREATE TABLE events AS SELECT g AS id, g % 7 AS day, g * 2 AS v, 'tag ' || g % 3 AS tags FROM generate_series(1, 900) g;
SELECT offload.refresh('events');
SELECT offload.unload('events');

-- The advice is a whole command, and a load that drops columns says so.
SELECT reasons[1] FROM offload.why('SELECT max(tags) FROM events');
SELECT offload.load('events', '{day,v}');
SELECT reasons[1] FROM offload.why('SELECT max(tags) FROM events');
SELECT offload.load('events', '{tags}');
SELECT offload.load('events');
UPDATE events SET v = 0 WHERE id = 1;
SELECT offload.refresh('events'), offload.verify('events');

-- Commands that run a query are explained too.
SET offload.mode = force;
PREPARE daily(int) AS SELECT sum(v) FROM events WHERE day = $1;
SELECT command, fragment, offloaded, reasons
FROM unnest(ARRAY[
    'CREATE TABLE summary AS SELECT max(v) FROM events', 'SELECT max(v) INTO summary FROM events',
    'COPY (SELECT max(v) FROM events) TO STDOUT', 'DECLARE c CURSOR FOR SELECT max(v) FROM events',
    'DECLARE c CURSOR FOR SELECT v FROM events', 'EXECUTE daily(1)', 'SELECT count(*) FROM pg_class'
]) command, offload.why(command);
CREATE TABLE numbered (id int GENERATED ALWAYS AS IDENTITY, v bigint);
SELECT fragment, offloaded, reasons FROM offload.why('INSERT INTO numbered (v) SELECT sum(v) FROM events GROUP BY day');
SELECT offload.why('VACUUM events');
SELECT offload.why('EXECUTE unknown');

SELECT offload.ewma(v, 0.5 ORDER BY id), offload.linear_fold(2, v ORDER BY id) FROM events WHERE id <= 4;
RESET offload.mode;
DROP TABLE events, numbered;
