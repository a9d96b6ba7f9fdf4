#!/usr/bin/env bash
# Type-checks the extension for a major version of PostgreSQL that is not installed, with the bindings that
# pgrx bundles. pgrx uses those under `--cfg docsrs`, which other crates must not see, so this is rustc's wrapper too.
set -euo pipefail

if [ -n "${DOCS_RS:-}" ]; then
    if [ "${CARGO_CRATE_NAME:-}" = pgrx_pg_sys ]; then exec "$@" --cfg docsrs; fi
    exec "$@"
fi

source "$(dirname "$0")/toolchain.sh"
DOCS_RS=1 RUSTC_WRAPPER=$ROOT/scripts/check_bundled.sh exec cargo check --locked -p pg_offload \
    --target-dir "${CARGO_TARGET_DIR:-target}/bundled" --no-default-features --features "pg$1"
