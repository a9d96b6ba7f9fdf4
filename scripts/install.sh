#!/usr/bin/env bash
# Copies the built extension into the server of PG_CONFIG, under DESTDIR. --remove takes it out.
# It also ships in the tarball, where the files lie beside it.
set -euo pipefail

here=$(cd "$(dirname "$0")" && pwd)
if [ -f "$here/pg_offload.so" ]; then
    PG_CONFIG=${PG_CONFIG:-pg_config}
    LIBRARY=$here/pg_offload.so
    files=("$here"/pg_offload{.control,--*.sql})
    needed="PostgreSQL $(cat "$here/POSTGRES_MAJOR")"
    if [[ $("$PG_CONFIG" --version 2>/dev/null) != "$needed"[!0-9]* ]]; then
        echo "error: this package is for $needed. Set PG_CONFIG to that server's pg_config." >&2
        exit 1
    fi
else
    source "$here/toolchain.sh"
    use_named_postgres
    files=(src/extension/pg_offload.control src/extension/sql/pg_offload--*.sql)
fi

library_dir=${DESTDIR:-}$("$PG_CONFIG" --pkglibdir)
extension_dir=${DESTDIR:-}$("$PG_CONFIG" --sharedir)/extension

if [ "${1:-}" = --remove ]; then
    rm -fv "$library_dir/pg_offload.so" "$extension_dir"/pg_offload{.control,--*.sql}
    exit
fi

umask 022
for directory in "$library_dir" "$extension_dir"; do
    if ! { mkdir -p "$directory" 2>/dev/null && [ -w "$directory" ]; }; then
        echo "error: cannot write to $directory. Run this with sudo, and PG_CONFIG=$PG_CONFIG." >&2
        exit 1
    fi
done

# A running server has the old library mapped: writing over it would crash the server.
incoming=$library_dir/pg_offload.so.$$
trap 'rm -f "$incoming"' EXIT
install -m 755 "$LIBRARY" "$incoming"
mv -f "$incoming" "$library_dir/pg_offload.so"
install -m 644 "${files[@]}" "$extension_dir"

echo "Installed $library_dir/pg_offload.so"
echo "Add pg_offload to shared_preload_libraries, restart the server, and run CREATE EXTENSION pg_offload."
