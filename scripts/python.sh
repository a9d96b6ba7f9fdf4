#!/usr/bin/env bash
# Runs Python with the packages, the Rust and the PostgreSQL that setup.sh provides.
set -euo pipefail
source "$(dirname "$0")/toolchain.sh"
use_complete_postgres
[ -x "$VENV/bin/python" ] || die "the Python environment is missing" "Run 'make setup'."
exec "$VENV/bin/python" "$@"
