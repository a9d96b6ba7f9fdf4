#!/usr/bin/env bash
# Builds the extension's library for the server of PG_CONFIG.
set -euo pipefail
source "$(dirname "$0")/toolchain.sh"
use_named_postgres

if rust_is_usable; then
    has_headers "$PG_CONFIG" || die "the server headers of $PG_CONFIG are missing" \
        "Install postgresql-server-dev-$POSTGRES_MAJOR."
    exec cargo build --release --locked -p pg_offload "${FEATURES[@]}"
fi

# Under `sudo make install` root seldom has Rust, and the user has built the library already.
[ -f "$LIBRARY" ] || die "Rust $RUST_MINIMUM or later was not found, and the library is not built" \
    "Run 'make setup' and 'make' as yourself, then 'sudo make install'."
newer=$(find src -name '*.rs' -newer "$LIBRARY" -print -quit)
[ -z "$newer" ] || echo "warning: $newer is newer than the library; run 'make' as yourself" >&2
echo "Rust was not found, so $LIBRARY is used as it is."
