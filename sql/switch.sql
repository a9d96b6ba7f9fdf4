-- The simulated switch shows in a text plan only for those who turn it on.
CREATE TABLE visits AS SELECT g AS id, g % 10 AS page FROM generate_series(1, 5000) g;
CREATE TABLE pages AS SELECT 3 AS page;
ANALYZE visits, pages;
SELECT offload.load('visits'), offload.load('pages');
CREATE FUNCTION pruners(query text) RETURNS SETOF text LANGUAGE plpgsql AS $$
DECLARE
    line text;
BEGIN
    FOR line IN EXECUTE 'EXPLAIN ANALYZE ' || query LOOP
        IF line LIKE '%Switch%' THEN RETURN NEXT btrim(line); END IF;
    END LOOP;
END $$;

SET offload.mode = require;
SELECT pruners('SELECT count(*) FROM visits JOIN pages USING (page)');
SET offload.switch = on;
SELECT pruners('SELECT count(*) FROM visits JOIN pages USING (page)');
SELECT pruners('SELECT DISTINCT page FROM visits');
SELECT pruners('SELECT /*+ NO_SWITCH */ DISTINCT page FROM visits');
SELECT id FROM visits ORDER BY page DESC, id LIMIT 2;
SET offload.switch_profile = 'stages=many';
RESET ALL;
DROP TABLE visits, pages;
DROP FUNCTION pruners;
