"""Black-box tests on private clusters. The oracle is the same query with offload.mode = off."""
