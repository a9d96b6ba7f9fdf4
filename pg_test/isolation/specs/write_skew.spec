# Two doctors each go off call after seeing that the other is on. One must fail, whenever they read.

setup
{
    CREATE TABLE doctors AS SELECT g AS id, g IN (1, 2000) AS on_call FROM generate_series(1, 2000) g;
    CREATE INDEX ON doctors (id);
}
setup { SELECT offload.load('doctors'); }
teardown { DROP TABLE doctors; }

session one
setup { BEGIN ISOLATION LEVEL SERIALIZABLE; SET LOCAL enable_seqscan = off; }
step one_counts { SELECT count(*) FROM doctors WHERE on_call; }
step one_leaves { UPDATE doctors SET on_call = false WHERE id = 1; }
step one_commits { COMMIT; }

session two
setup { BEGIN ISOLATION LEVEL SERIALIZABLE; SET LOCAL enable_seqscan = off; }
step two_starts { SELECT true AS started; }
step two_counts { SELECT count(*) FROM doctors WHERE on_call; }
step two_leaves { UPDATE doctors SET on_call = false WHERE id = 2000; }
step two_commits { COMMIT; }

session keeper
step refresh { DO $$ BEGIN PERFORM offload.refresh('doctors'); END $$; }

permutation one_counts two_counts one_leaves two_leaves one_commits two_commits
permutation one_counts one_leaves two_counts two_leaves one_commits two_commits
permutation two_starts one_counts one_leaves one_commits two_counts two_leaves two_commits
permutation two_starts one_counts one_leaves one_commits refresh two_counts two_leaves two_commits
permutation one_counts one_leaves one_commits two_counts two_leaves two_commits
