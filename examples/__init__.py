"""Programs that show a use of pg_offload."""
