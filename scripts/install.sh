#!/usr/bin/env bash
# Copies the built extension into the server of PG_CONFIG, under DESTDIR. --remove takes it out.
set -euo pipefail
source "$(dirname "$0")/toolchain.sh"
use_named_postgres

library_dir=${DESTDIR:-}$("$PG_CONFIG" --pkglibdir)
extension_dir=${DESTDIR:-}$("$PG_CONFIG" --sharedir)/extension

if [ "${1:-}" = --remove ]; then
    rm -fv "$library_dir/pg_offload.so" "$extension_dir"/pg_offload{.control,--*.sql}
    exit
fi

umask 022
for directory in "$library_dir" "$extension_dir"; do
    mkdir -p "$directory" 2>/dev/null && [ -w "$directory" ] ||
        die "cannot write to $directory" "Run 'sudo make install PG_CONFIG=$PG_CONFIG'."
done

# A running server has the old library mapped: writing over it would crash the server.
incoming=$library_dir/pg_offload.so.$$
trap 'rm -f "$incoming"' EXIT
install -m 755 "$LIBRARY" "$incoming"
mv -f "$incoming" "$library_dir/pg_offload.so"
install -m 644 src/extension/pg_offload.control src/extension/sql/pg_offload--*.sql "$extension_dir"

echo "Installed $library_dir/pg_offload.so"
echo "Add pg_offload to shared_preload_libraries, restart the server, and run CREATE EXTENSION pg_offload."
