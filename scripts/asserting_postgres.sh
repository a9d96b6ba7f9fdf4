#!/usr/bin/env bash
# Prints the pg_config of a PostgreSQL 15 with assertions, which it first builds from Debian's source package.
# The source tree stays beside it, in ../../source, for its test suites.
set -euo pipefail
source "$(dirname "$0")/toolchain.sh"
source scripts/debian_archive.sh

directory=$(server_directory asserting)
if [ ! -e "$directory/complete" ]; then
    echo "PostgreSQL with assertions is missing, and will be built in $directory." >&2
    scripts/setup.sh --source >&2
    rm -rf "$directory"
    mkdir -p "$directory/source"
    (
        cd "$directory"
        open_suite "$directory/apt" deb-src bookworm
        apt-get "${APT[@]}" source --download-only postgresql-15
        # Debian's patches would install over the system's server whatever the prefix, so they are left out.
        tar -xf postgresql-15_*.orig.tar.bz2 -C source --strip-components=1
        rm -rf apt postgresql-15_*
        cd source
        unset MAKEFLAGS MAKELEVEL DESTDIR
        ./configure --prefix="$directory/postgresql" --enable-cassert --with-icu --without-readline CFLAGS='-O1 -g1'
        make -j"$(nproc)" world-bin
        make install-world-bin
        make -C src/test/isolation all install
    ) >"$directory/build.log" 2>&1 || die "PostgreSQL did not build" "See $directory/build.log."
    touch "$directory/complete"
fi
echo "$directory/postgresql/bin/pg_config"
