#!/usr/bin/env bash
# Prints a directory with the source of a released commit, in which it first builds the extension.
set -euo pipefail
source "$(dirname "$0")/toolchain.sh"

directory=$ROOT/build/released/$1
if [ ! -d "$directory" ]; then
    git cat-file -e "$1" 2>/dev/null || die "commit $1 is not in this clone" "Run 'git fetch --unshallow'."
    rm -rf "$directory.partial"
    mkdir -p "$directory.partial"
    git archive "$1" | tar -x -C "$directory.partial"
    mv "$directory.partial" "$directory"
fi
use_complete_postgres
env -u CARGO_TARGET_DIR "$directory/scripts/build.sh" >&2
echo "$directory"
