\echo Use "CREATE EXTENSION pg_offload" to load this file. \quit

CREATE SCHEMA offload;
GRANT USAGE ON SCHEMA offload TO PUBLIC;

CREATE FUNCTION offload.stat_rows(
    OUT offloaded bigint, OUT declined bigint, OUT fell_back bigint,
    OUT journal_lag_bytes bigint, OUT memory_bytes bigint, OUT threads bigint)
RETURNS SETOF record ROWS 1 LANGUAGE c AS 'MODULE_PATHNAME', 'offload_stat_rows';

-- Fails, with a hint, unless the library is preloaded.
SELECT FROM offload.stat_rows();

-- Always true. It tells the background worker of rows that a restore adds.
CREATE FUNCTION offload.notice_listing(regclass)
RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'offload_notice_listing';

CREATE TABLE offload.loaded (
    relation regclass PRIMARY KEY CHECK (offload.notice_listing(relation)),
    columns text[],
    automatic boolean NOT NULL DEFAULT false);
COMMENT ON TABLE offload.loaded IS 'The tables that offload.load was called on. Change it through the functions.';
GRANT SELECT ON offload.loaded TO PUBLIC;
SELECT pg_extension_config_dump('offload.loaded',
    'WHERE EXISTS (SELECT FROM pg_catalog.pg_class WHERE oid OPERATOR(pg_catalog.=) relation)');

CREATE FUNCTION offload.load(relation regclass, columns text[] DEFAULT NULL)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'offload_load';
COMMENT ON FUNCTION offload.load IS 'Builds the columnar copy of a table, and keeps it current.';

CREATE FUNCTION offload.unload(relation regclass)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'offload_unload';
COMMENT ON FUNCTION offload.unload IS 'Drops the columnar copy of a table.';

CREATE FUNCTION offload.refresh(relation regclass)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'offload_refresh';
COMMENT ON FUNCTION offload.refresh IS 'Folds the pending changes of a table into its copy now.';

CREATE FUNCTION offload.verify(relation regclass)
RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'offload_verify';
COMMENT ON FUNCTION offload.verify IS 'Checks the checksums of a copy, and compares it with the heap.';

CREATE FUNCTION offload.why(
    query text, OUT fragment text, OUT offloaded boolean, OUT postgres_cost double precision,
    OUT offload_cost double precision, OUT reasons text[])
RETURNS SETOF record STRICT ROWS 5 LANGUAGE c AS 'MODULE_PATHNAME', 'offload_why';
COMMENT ON FUNCTION offload.why IS 'Says which fragments of a query would be offloaded, and why the others would not.';

CREATE FUNCTION offload.advise(
    OUT relation regclass, OUT columns text[], OUT estimated_bytes bigint, OUT statements bigint,
    OUT expected_saving_seconds double precision, OUT command text)
RETURNS SETOF record ROWS 10 LANGUAGE c AS 'MODULE_PATHNAME', 'offload_advise';
COMMENT ON FUNCTION offload.advise IS 'Says which tables and columns are worth loading for the observed workload.';

CREATE FUNCTION offload.simulate(
    query text,
    configurations text[] DEFAULT ARRAY[
        'device=cpu', 'device=dpu', 'device=dpu, nodes=8', 'device=dpu, nodes=8, switch=on',
        'device=dpu, nodes=8, join_placement=switch'],
    OUT configuration text, OUT rows bigint, OUT modelled_seconds double precision,
    OUT modelled_joules double precision, OUT network_bytes bigint, OUT bottleneck text)
RETURNS SETOF record STRICT ROWS 5 LANGUAGE c AS 'MODULE_PATHNAME', 'offload_simulate';
COMMENT ON FUNCTION offload.simulate IS 'Runs a query on several simulated racks, and returns the modelled figures of each.';

CREATE FUNCTION offload.ewma_step(state double precision, value double precision, alpha double precision)
RETURNS double precision IMMUTABLE PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'offload_ewma_step';
CREATE AGGREGATE offload.ewma(value double precision, alpha double precision)
    (SFUNC = offload.ewma_step, STYPE = double precision, PARALLEL = SAFE);
COMMENT ON AGGREGATE offload.ewma(double precision, double precision)
    IS 'The exponentially weighted moving average: the first value, then (1 - alpha) * S + alpha * value.';

CREATE FUNCTION offload.linear_fold_step(state double precision, a double precision, b double precision)
RETURNS double precision IMMUTABLE PARALLEL SAFE LANGUAGE c AS 'MODULE_PATHNAME', 'offload_linear_fold_step';
CREATE AGGREGATE offload.linear_fold(a double precision, b double precision)
    (SFUNC = offload.linear_fold_step, STYPE = double precision, PARALLEL = SAFE);
COMMENT ON AGGREGATE offload.linear_fold(double precision, double precision) IS 'Folds S = a * S + b, from 0.';

CREATE FUNCTION offload.table_rows(
    OUT relation regclass, OUT state text, OUT rows bigint, OUT bytes bigint, OUT heap_bytes bigint,
    OUT changed_blocks bigint, OUT progress double precision, OUT last_error text,
    OUT scans bigint, OUT last_scan timestamptz)
RETURNS SETOF record ROWS 10 LANGUAGE c AS 'MODULE_PATHNAME', 'offload_table_rows';

CREATE FUNCTION offload.column_rows(
    OUT relation regclass, OUT column_name text, OUT encoding text, OUT bytes bigint,
    OUT distinct_values bigint)
RETURNS SETOF record ROWS 100 LANGUAGE c AS 'MODULE_PATHNAME', 'offload_column_rows';

CREATE FUNCTION offload.reason_rows(
    OUT outcome text, OUT reason text, OUT count bigint, OUT last_seen timestamptz, OUT role regrole)
RETURNS SETOF record ROWS 10 LANGUAGE c AS 'MODULE_PATHNAME', 'offload_reason_rows';

CREATE VIEW offload.reasons AS SELECT * FROM offload.reason_rows();
CREATE VIEW offload.tables AS SELECT * FROM offload.table_rows();
CREATE VIEW offload.columns AS SELECT * FROM offload.column_rows();
CREATE VIEW offload.stats AS SELECT * FROM offload.stat_rows();
GRANT SELECT ON offload.tables, offload.columns, offload.stats, offload.reasons TO PUBLIC;
