# A reader sees a write exactly when its isolation level says so, wherever a refresh falls.

setup
{
    CREATE TABLE ledger AS SELECT g AS id, 1 AS amount FROM generate_series(1, 2000) g;
}
setup { SELECT offload.load('ledger'); }
teardown { DROP TABLE ledger; }

session reader
step committed { BEGIN ISOLATION LEVEL READ COMMITTED; }
step repeatable { BEGIN ISOLATION LEVEL REPEATABLE READ; }
step declare { DECLARE total CURSOR FOR SELECT count(*), sum(amount) FROM ledger; }
step fetch { FETCH ALL FROM total; }
step read { SELECT count(*), sum(amount) FROM ledger; }
teardown { COMMIT; }

session writer
step write { BEGIN; UPDATE ledger SET amount = 100 WHERE id = 7; DELETE FROM ledger WHERE id = 1500; }
step commit { COMMIT; }
step abort { ROLLBACK; }

session keeper
step refresh { DO $$ BEGIN PERFORM offload.refresh('ledger'); END $$; }

permutation committed write read refresh read commit read refresh read
permutation committed write refresh abort read refresh read
permutation repeatable read write commit read refresh read
permutation repeatable write read commit refresh read
permutation committed declare write commit refresh fetch read
