-- A simulated rack gives the same answers, and modelled figures.
CREATE TABLE parts AS SELECT g AS id, g % 4 AS bin FROM generate_series(1, 2000) g;
SELECT offload.load('parts');
SET offload.mode = require;
SET offload.device = dpu;
SET offload.nodes = 4;
SET offload.packet_loss = 0.05;
SELECT a.bin, count(*), sum(b.id) FROM parts a JOIN parts b ON a.id = b.id + 1 GROUP BY 1 ORDER BY 1;
SET offload.rack_profile = 'warp=9';
RESET ALL;
SELECT configuration, rows, modelled_seconds > 0 AS takes_time, network_bytes > 0 AS uses_network
FROM offload.simulate('SELECT bin, count(*) FROM parts GROUP BY 1', ARRAY['device=cpu', 'device=dpu, nodes=8']);
SELECT offload.simulate('CREATE TABLE copied AS TABLE parts');
DROP TABLE parts;
