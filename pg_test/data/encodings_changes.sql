-- Changes blocks in every chunk of encodings.sql, and on the boundaries between them.
UPDATE big SET constant = 8, absent = 1, run = -1, byte = 3000, price = 123456.78, mode = 'BOAT', word = 'aardvark', day = '1990-01-01'
    WHERE id % 20011 = 0 OR id BETWEEN 131000 AND 131150;
DELETE FROM big WHERE id BETWEEN 262000 AND 266500 OR id <= 3;
INSERT INTO big (id, run, word) SELECT id, 60, 'word 2' FROM generate_series(300001, 303000) id;
