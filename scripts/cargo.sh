#!/usr/bin/env bash
# Runs cargo with the Rust and the PostgreSQL that setup.sh provides.
set -euo pipefail
source "$(dirname "$0")/toolchain.sh"
use_complete_postgres
# Only commands on the extension's crate have its features.
if [[ " $* " == *" --workspace "* || " $* " == *" pg_offload "* ]]; then exec cargo "$1" "${FEATURES[@]}" "${@:2}"; fi
exec cargo "$@"
