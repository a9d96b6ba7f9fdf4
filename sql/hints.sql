-- Hints override the setting.
CREATE TABLE shops AS SELECT g AS id FROM generate_series(1, 20) g;

EXPLAIN (COSTS OFF) SELECT count(*) FROM shops;
EXPLAIN (COSTS OFF) SELECT /*+ offload */ count(*) FROM shops;
EXPLAIN (COSTS OFF) SELECT $$/*+ OFFLOAD */$$, E'\'/*+ OFFLOAD */' AS "/*+ OFFLOAD */" FROM shops;
SELECT /*+ OFFLOAD(REQUIRE) */ count(*) FROM shops WHERE random() < 2;
SELECT /*+ OFFLOAD(SOON) SeqScan(shops) NO_OFFLOAD() */ count(*) FROM shops;

SET offload.mode = force;
EXPLAIN (COSTS OFF) SELECT /*+ NO_OFFLOAD */ count(*) FROM shops;
EXPLAIN (COSTS OFF) SELECT /*+ NO_OFFLOAD(public.Shops) */ count(*) FROM shops;
EXPLAIN (COSTS OFF) SELECT /*+ NO_OFFLOAD("Shops") */ count(*) FROM shops;
RESET offload.mode;
DROP TABLE shops;
