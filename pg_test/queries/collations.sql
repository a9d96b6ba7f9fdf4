SELECT DISTINCT s COLLATE "en-x-icu" FROM t ORDER BY 1;
SELECT s, count(*) FROM t GROUP BY s ORDER BY s COLLATE "sv-x-icu" DESC;
SELECT id, u FROM t ORDER BY u COLLATE "de-x-icu", id;
SELECT id, u FROM t ORDER BY u COLLATE "en-x-icu", id LIMIT 10 OFFSET 5;
SELECT id, c FROM t ORDER BY g, c COLLATE "en-x-icu" DESC, id LIMIT 700;
SELECT id FROM t ORDER BY s COLLATE "en-x-icu", v COLLATE "C", id;
SELECT count(*) FROM (SELECT s FROM t ORDER BY s COLLATE "en-x-icu" LIMIT 2000) first WHERE s = 'B';
SELECT id FROM empty WHERE s < 'b' COLLATE "en-x-icu";
