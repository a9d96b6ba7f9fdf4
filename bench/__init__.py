"""Times PostgreSQL, pg_offload and DuckDB on one workload, and checks their answers."""
