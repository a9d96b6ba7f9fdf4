# Sourced by the other scripts: finds Rust and PostgreSQL, and changes nothing on disk.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd -P)
cd "$ROOT"

# The version that setup.sh installs if there is no server. Once one is chosen, it is that one's.
POSTGRES_MAJOR=15
SUPPORTED_MAJORS=(15 16 17 18)
RUST_MINIMUM=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
VENV=$ROOT/build/venv
# Where setup.sh unpacks Debian packages for a user who may not install them.
SYSROOT=$ROOT/build/sysroot
# The Makefile exports this one even when it is empty, which cargo rejects.
[ -n "${CARGO_TARGET_DIR:-}" ] || unset CARGO_TARGET_DIR
LIBRARY=${CARGO_TARGET_DIR:-$ROOT/target}/release/libpg_offload.so

die() {
    printf 'error: %s\n' "$1" >&2
    shift
    [ $# -eq 0 ] || printf '%s\n' "$@" >&2
    exit 1
}

have() { command -v "$1" >/dev/null; }

rust_is_usable() {
    local version
    version=$(RUSTUP_AUTO_INSTALL=0 cargo --version 2>/dev/null | cut -d' ' -f2) || return 1
    [ -n "$version" ] && printf '%s\n' "$RUST_MINIMUM" "$version" | sort --check=quiet --version-sort
}

# Prefers the user's default toolchain, and otherwise the one that setup.sh installs beside it.
select_rust() {
    local rustup_bin=${CARGO_HOME:-${HOME:-}/.cargo}/bin
    if ! rust_is_usable && [ -d "$rustup_bin" ]; then PATH=$rustup_bin:$PATH; fi
    if ! rust_is_usable && RUSTUP_TOOLCHAIN=$RUST_MINIMUM rust_is_usable; then
        export RUSTUP_TOOLCHAIN=$RUST_MINIMUM
    fi
}

select_sysroot() {
    [ -d "$SYSROOT" ] || return 0
    local directory
    PATH=$PATH:$SYSROOT/usr/bin:$SYSROOT/usr/sbin
    for directory in "$SYSROOT"/{,usr/}lib/*-linux-gnu "$SYSROOT"/usr/lib/llvm-*/lib; do
        [ -d "$directory" ] || continue
        export LD_LIBRARY_PATH=$directory${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}
        if compgen -G "$directory/libclang.so*" >/dev/null; then export LIBCLANG_PATH=$directory; fi
    done
}

has_ensurepip() { python3 -c 'import ensurepip' 2>/dev/null; }

pip_wheel() { compgen -G "$SYSROOT/usr/share/python-wheels/pip-*.whl"; }

# That of the project's Python environment.
pip() {
    local program=(-m pip)
    has_ensurepip || program=("$(pip_wheel)/pip")
    "$VENV/bin/python" "${program[@]}" --quiet --disable-pip-version-check "$@"
}

major_of() { "$1" --version 2>/dev/null | sed -n 's/^PostgreSQL \([0-9]*\).*/\1/p'; }

is_supported_postgres() { [[ " ${SUPPORTED_MAJORS[*]} " == *" $(major_of "$1") "* ]]; }

has_headers() { [ -f "$("$1" --includedir-server)/postgres.h" ]; }

# Prints the pg_config of a PostgreSQL with server and headers, from which private copies are made.
find_complete_postgres() {
    local packaged=/usr/lib/postgresql/$POSTGRES_MAJOR/bin/pg_config candidate
    local candidates=("$SYSROOT$packaged" "$packaged" pg_config)
    [ -z "${PG_CONFIG:-}" ] || candidates=("$PG_CONFIG")
    for candidate in "${candidates[@]}"; do
        if is_supported_postgres "$candidate" && has_headers "$candidate" &&
            [ -x "$("$candidate" --bindir)/initdb" ]; then
            echo "$("$candidate" --bindir)/pg_config"
            return
        fi
    done
    return 1
}

# Settles on the server that the user named, under one spelling: cargo rebuilds when it changes.
use_named_postgres() {
    PG_CONFIG=${PG_CONFIG:-pg_config}
    have "$PG_CONFIG" || die "$PG_CONFIG was not found" \
        "Install postgresql-server-dev-$POSTGRES_MAJOR, or pass PG_CONFIG=/path/to/pg_config."
    is_supported_postgres "$PG_CONFIG" ||
        die "pg_offload needs one of PostgreSQL ${SUPPORTED_MAJORS[*]}, but $PG_CONFIG is $("$PG_CONFIG" --version)" \
            "Pass PG_CONFIG=/path/to/pg_config."
    PG_CONFIG=$("$PG_CONFIG" --bindir)/pg_config
    POSTGRES_MAJOR=$(major_of "$PG_CONFIG")
    FEATURES=(--no-default-features --features "pg_offload/pg$POSTGRES_MAJOR")
    export PG_CONFIG PGRX_PG_CONFIG_PATH=$PG_CONFIG
}

use_complete_postgres() {
    PG_CONFIG=$(find_complete_postgres) ||
        die "PostgreSQL $POSTGRES_MAJOR with its server and headers was not found" "Run 'make setup'."
    use_named_postgres
}

select_sysroot
select_rust
