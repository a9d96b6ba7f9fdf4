# A load holds up no writer. It waits for DDL and for another load, and a query that waited sees the new table.

setup
{
    CREATE TABLE ledger AS SELECT g AS id, 1 AS amount FROM generate_series(1, 2000) g;
}
teardown { DROP TABLE ledger; }

session loader
step load { BEGIN; SELECT offload.load('ledger'); }
step loaded { COMMIT; }
step read { SELECT count(*), sum(amount) FROM ledger; }

session other
step insert { INSERT INTO ledger VALUES (0, 500); }
step vacuum { VACUUM ledger; }
step truncate { BEGIN; TRUNCATE ledger; INSERT INTO ledger VALUES (1, 9); }
step unload { BEGIN; SELECT offload.unload('ledger'); }
step commit { COMMIT; }
step abort { ROLLBACK; }

permutation load insert vacuum loaded read
permutation truncate load commit loaded read
permutation load unload loaded commit read
permutation load loaded truncate read commit
permutation load loaded truncate read abort
