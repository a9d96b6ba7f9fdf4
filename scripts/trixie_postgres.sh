#!/usr/bin/env bash
# Prints the pg_config of Debian 13's PostgreSQL 17, which it first unpacks with the extensions that we test beside.
# They need a newer C library than the machine may have, so the programs are pointed at the one unpacked with them.
set -euo pipefail
source "$(dirname "$0")/toolchain.sh"
source scripts/debian_archive.sh

directory=$(server_directory trixie)
programs=$directory/usr/lib/postgresql/17
if [ ! -e "$directory/complete" ]; then
    echo "PostgreSQL 17 is missing, and will be unpacked into $directory." >&2
    scripts/setup.sh --patchelf >&2
    rm -rf "$directory"
    (
        open_suite "$directory/apt" deb trixie
        apt-get "${APT[@]}" install -y --download-only --no-install-recommends \
            postgresql-17{,-timescaledb,-partman,-pg-hint-plan,-pgvector,-postgis-3,-postgis-3-scripts}
        cd "$directory/apt/cache/archives"
        # Its dependencies are compilers, and only its headers are needed.
        apt-get "${APT[@]}" download postgresql-server-dev-17
        for archive in *.deb; do dpkg-deb --extract "$archive" "$directory"; done
    ) >&2
    rm -rf "$directory/apt"
    libraries=$(echo "$directory"/usr/lib/*-linux-gnu)
    for program in "$programs"/bin/* "$programs"/lib/pgxs/src/test/*/*; do
        patchelf --print-interpreter "$program" >/dev/null 2>&1 || continue
        patchelf --set-interpreter "$(echo "$libraries"/ld-linux-*)" "$program"
        patchelf --force-rpath --set-rpath "$libraries:$libraries/blas:$libraries/lapack" "$program"
    done
    # The package leaves this name to update-alternatives.
    cp "$directory"/usr/share/postgresql/17/extension/postgis{-3,}.control
    touch "$directory/complete"
fi
echo "$programs/bin/pg_config"
