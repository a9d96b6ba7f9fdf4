#!/usr/bin/env bash
# Runs the named tests of sql/ (default: all) on the running server that PGHOST and PGPORT name.
set -euo pipefail
source "$(dirname "$0")/toolchain.sh"
use_named_postgres

export LC_COLLATE=C
tests=("$@")
if [ $# -eq 0 ]; then
    for file in sql/*.sql; do
        [ -f "$file" ] || die "sql/ holds no test"
        tests+=("$(basename "$file" .sql)")
    done
fi

output=build/regress
rm -rf "$output"
mkdir -p "$output"
"$(dirname "$("$PG_CONFIG" --pgxs)")/../test/regress/pg_regress" \
    --bindir="$("$PG_CONFIG" --bindir)" --inputdir=. --outputdir="$output" \
    --dbname=contrib_regression --load-extension=pg_offload "${tests[@]}" && exit

[ ! -s "$output/regression.diffs" ] || head -n 200 "$output/regression.diffs"
exit 1
