-- About 130 blocks, ten tiles and one chunk.
CREATE TABLE ledger (id int, amount int, memo text);
INSERT INTO ledger SELECT g, g % 100, 'memo ' || g % 50 FROM generate_series(1, 20000) g;
