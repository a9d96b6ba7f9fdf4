#!/usr/bin/env bash
# Says what the demo, the tests and the benchmark lack on this machine, then installs it.
# With --lint, also rustfmt and clippy; with --sqlsmith, that; with --locales, libc's; with --pooler, those and pgbouncer;
# with --peers, the packages of bench/requirements.txt; with --source, what PostgreSQL builds with; with --patchelf or --valgrind, that.
# Silent when nothing is missing.
set -euo pipefail
source "$(dirname "$0")/toolchain.sh"
source scripts/debian_packages.sh

has_c_compiler() { echo '#include <stdio.h>' | cc -E - >/dev/null 2>&1; }

has_libclang() {
    [ -n "${LIBCLANG_PATH:-}" ] || compgen -G '/usr/lib/llvm-*/lib/libclang.so' >/dev/null ||
        compgen -G '/usr/lib*/libclang.so' >/dev/null
}

venv_is_current() {
    cmp -s requirements.txt "$VENV/requirements.txt" && cmp -s bench/tpc_requirements.txt "$VENV/tpc.txt" &&
        "$VENV/bin/python" -c '' 2>/dev/null
}

has_linters() { cargo fmt --version >/dev/null 2>&1 && cargo clippy --version >/dev/null 2>&1; }

install_rust() {
    if have rustup; then
        rustup toolchain install "$RUST_MINIMUM" --profile minimal --no-self-update
    else
        curl --proto '=https' --tlsv1.2 -fsS https://sh.rustup.rs |
            RUSTUP_INIT_SKIP_PATH_CHECK=yes sh -s -- -y --no-modify-path --profile minimal \
                --default-toolchain "$RUST_MINIMUM"
    fi || die "Rust could not be installed" "Install Rust $RUST_MINIMUM or later, and run this again."
    select_rust
}

install_venv() {
    python3 -c 'import sys; sys.exit(sys.version_info < (3, 10))' ||
        die "Python 3.10 or later is needed, but python3 is $(python3 --version)"
    if has_ensurepip; then
        python3 -m venv --clear "$VENV"
    else
        python3 -m venv --clear --without-pip "$VENV"
    fi
    pip_install bench/tpc_requirements.txt tpc.txt --target "$VENV/tpc"
    pip_install requirements.txt requirements.txt
}

# Installs a list of packages, and keeps a copy of the list under the second name. More arguments are for pip.
pip_install() {
    pip install -r "$1" "${@:3}"
    cp "$1" "$VENV/$2"
}

has_peers() { cmp -s bench/requirements.txt "$VENV/peers.txt"; }

packages=()
has_c_compiler || packages+=(build-essential)
have clang || packages+=(clang)
has_libclang || packages+=(libclang-dev)
if ! find_complete_postgres >/dev/null; then
    [ -z "${PG_CONFIG:-}" ] ||
        die "$PG_CONFIG is not one of PostgreSQL ${SUPPORTED_MAJORS[*]} with its server and headers" \
            "Leave PG_CONFIG unset to have one installed."
    packages+=("$SERVER_PACKAGE" "postgresql-server-dev-$POSTGRES_MAJOR")
fi
[ "${1:-}" != --sqlsmith ] || have sqlsmith || packages+=(sqlsmith)
[ "${1:-}" != --patchelf ] || have patchelf || packages+=(patchelf)
[ "${1:-}" != --valgrind ] || have valgrind || packages+=(valgrind)
if [ "${1:-}" = --source ]; then
    for program in bison flex bzip2 pkg-config; do have $program || packages+=("$program"); done
    pkg-config --exists icu-i18n zlib 2>/dev/null || packages+=(libicu-dev zlib1g-dev)
fi
if [[ ${1:-} = --pooler || ${1:-} = --locales ]]; then
    [ -f /usr/share/i18n/locales/en_US ] || [ -f "$SYSROOT/usr/share/i18n/locales/en_US" ] || packages+=(locales)
fi
have python3 || packages+=(python3)
venv_is_current || has_ensurepip || pip_wheel >/dev/null || packages+=(python3-venv)
if ! rust_is_usable && ! have rustup; then
    have curl || packages+=(curl)
    [ -f /etc/ssl/certs/ca-certificates.crt ] || packages+=(ca-certificates)
fi

missing=()
[ ${#packages[@]} -eq 0 ] || missing+=("system packages: ${packages[*]}")
rust_is_usable || missing+=("Rust $RUST_MINIMUM, with rustup")
[ "${1:-}" != --lint ] || has_linters || missing+=("rustfmt and clippy, with rustup")
venv_is_current || missing+=("the Python packages of requirements.txt, into build/venv")
[ "${1:-}" != --pooler ] || have pgbouncer || missing+=("pgbouncer, into build/sysroot")
[ "${1:-}" != --peers ] || has_peers || missing+=("the Python packages of bench/requirements.txt, into build/venv")
[ ${#missing[@]} -gt 0 ] || exit 0

echo "These are missing and will be installed:"
printf '  - %s\n' "${missing[@]}"

[ ${#packages[@]} -eq 0 ] || provide_packages "${packages[@]}"
rust_is_usable || install_rust
[ "${1:-}" != --lint ] || has_linters || rustup component add rustfmt clippy
venv_is_current || install_venv
# Installed in the usual way, it would start as a service.
[ "${1:-}" != --pooler ] || have pgbouncer || unpack_packages pgbouncer
[ "${1:-}" != --peers ] || has_peers || pip_install bench/requirements.txt peers.txt
echo "Set-up is complete."
