#!/usr/bin/env bash
# Packs the built library for the server of PG_CONFIG into a tarball and a .deb, in build/package.
set -euo pipefail
source "$(dirname "$0")/toolchain.sh"
use_named_postgres
umask 022

version=$(sed -n "s/^default_version = '\(.*\)'/\1/p" src/extension/pg_offload.control)
name=pg_offload-$version-pg$POSTGRES_MAJOR-$(uname -m)
output=$ROOT/build/package
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p "$output" "$work/$name"

strip --strip-debug -o "$work/$name/pg_offload.so" "$LIBRARY"
cp -r src/extension/pg_offload.control src/extension/sql/*.sql scripts/install.sh README.md LICENSE docs "$work/$name"
echo "$POSTGRES_MAJOR" >"$work/$name/POSTGRES_MAJOR"
tar -C "$work" --owner=0 --group=0 -czf "$output/$name.tar.gz" "$name"
echo "Wrote build/package/$name.tar.gz"

if ! have dpkg-deb; then
    echo "dpkg-deb was not found, so there is no .deb."
    exit
fi
package=postgresql-$POSTGRES_MAJOR-pg-offload
architecture=$(dpkg --print-architecture)
glibc=$(objdump -T "$LIBRARY" | grep -o 'GLIBC_[0-9.]*' | cut -d_ -f2 | sort --version-sort | tail -n 1)
DESTDIR=$work/deb "$work/$name/install.sh" >/dev/null
mkdir -p "$work/deb/DEBIAN" "$work/deb/usr/share/doc/$package"
cp -r README.md docs "$work/deb/usr/share/doc/$package"
cp LICENSE "$work/deb/usr/share/doc/$package/copyright"
cat >"$work/deb/DEBIAN/control" <<CONTROL
Package: $package
Version: $version
Architecture: $architecture
Maintainer: The pg_offload developers
Section: database
Priority: optional
Depends: postgresql-$POSTGRES_MAJOR, libc6 (>= $glibc), libgcc-s1
Description: columnar query offload for PostgreSQL $POSTGRES_MAJOR
 Runs analytical queries on a columnar copy of ordinary tables.
CONTROL
dpkg-deb --root-owner-group -Zgzip --build "$work/deb" "$output/${package}_${version}_$architecture.deb" >/dev/null
echo "Wrote build/package/${package}_${version}_$architecture.deb"
