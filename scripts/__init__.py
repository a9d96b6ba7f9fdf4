"""Private PostgreSQL installations and clusters, for the tests, the benchmark and the demo."""
