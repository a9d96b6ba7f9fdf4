#!/usr/bin/env bash
# Runs cargo with the Rust and the PostgreSQL that setup.sh provides.
set -euo pipefail
source "$(dirname "$0")/toolchain.sh"
use_complete_postgres
exec cargo "$@"
