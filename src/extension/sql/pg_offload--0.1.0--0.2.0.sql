\echo Use "ALTER EXTENSION pg_offload UPDATE" to load this file. \quit

-- The list of loaded tables moves from a table into security labels, and offload.loaded becomes a view of those.
LOCK TABLE offload.loaded;

CREATE FUNCTION offload.write_listing()
RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'offload_write_listing';

CREATE VIEW offload.labels AS
SELECT objoid::regclass AS relation,
    CASE WHEN provider = 'pg_offload' THEN nullif(substr(label, 6), '')::text[] END AS columns,
    label LIKE 'auto%' AS automatic
FROM pg_seclabel
WHERE provider = 'pg_offload' AND classoid = 'pg_class'::regclass;

DO $$
DECLARE
    readers text[];
    redefinition text;
BEGIN
    -- Users' views on the table are pointed at the view.
    SELECT array_agg(DISTINCT format('CREATE OR REPLACE RULE "_RETURN" AS ON SELECT TO %s DO INSTEAD %s',
        ev_class::regclass, pg_get_viewdef(ev_class)))
    INTO readers
    FROM pg_depend JOIN pg_rewrite ON pg_rewrite.oid = objid JOIN pg_class ON pg_class.oid = ev_class
    WHERE classid = 'pg_rewrite'::regclass AND refclassid = 'pg_class'::regclass
        AND refobjid = 'offload.loaded'::regclass AND rulename = '_RETURN' AND relkind = 'v';

    ALTER TABLE offload.loaded RENAME TO loaded_before;
    ALTER VIEW offload.labels RENAME TO loaded;

    FOREACH redefinition IN ARRAY coalesce(readers, '{}') LOOP
        EXECUTE redefinition;
    END LOOP;
END
$$;

CREATE TRIGGER write_listing INSTEAD OF INSERT OR UPDATE OR DELETE ON offload.loaded
FOR EACH ROW EXECUTE FUNCTION offload.write_listing();
COMMENT ON VIEW offload.loaded IS 'The tables that offload.load was called on. Change it through the functions.';
-- A dump of version 0.1.0 inserts rows. The trigger takes each from its table's owner alone.
GRANT SELECT, INSERT (relation, columns, automatic) ON offload.loaded TO PUBLIC;

INSERT INTO offload.loaded
SELECT * FROM offload.loaded_before WHERE relation IN (SELECT oid FROM pg_class WHERE relkind IN ('r', 'p', 'm'));

-- This also takes it off the list of tables that pg_dump saves with the extension.
ALTER EXTENSION pg_offload DROP TABLE offload.loaded_before;
DROP TABLE offload.loaded_before;

-- A dump repeats the comment, which only the extension's owner could restore.
COMMENT ON EXTENSION pg_offload IS NULL;

CREATE FUNCTION offload.learned_rows(
    OUT statement text, OUT role regrole, OUT next_executor text, OUT runs bigint, OUT gave_way bigint,
    OUT engine_ms double precision, OUT engine_finished boolean,
    OUT postgres_ms double precision, OUT postgres_finished boolean, OUT last_run timestamptz)
RETURNS SETOF record ROWS 100 LANGUAGE c AS 'MODULE_PATHNAME', 'offload_learned_rows';

CREATE VIEW offload.learned AS SELECT * FROM offload.learned_rows();
GRANT SELECT ON offload.learned TO PUBLIC;

CREATE FUNCTION offload.forget()
RETURNS bigint LANGUAGE c AS 'MODULE_PATHNAME', 'offload_forget';
COMMENT ON FUNCTION offload.forget IS 'Forgets which executor was quicker for the statements of this database.';
REVOKE EXECUTE ON FUNCTION offload.forget FROM PUBLIC;

CREATE FUNCTION offload.arrow(query text)
RETURNS SETOF bytea STRICT ROWS 100 LANGUAGE c AS 'MODULE_PATHNAME', 'offload_arrow';
COMMENT ON FUNCTION offload.arrow IS 'The result of a SELECT, as the messages of one Arrow IPC stream.';

CREATE FUNCTION offload.switch_program(query text)
RETURNS text STRICT LANGUAGE c AS 'MODULE_PATHNAME', 'offload_switch_program';
COMMENT ON FUNCTION offload.switch_program IS 'Runs a SELECT, and returns its pruners as a P4_16 program for v1model.';
