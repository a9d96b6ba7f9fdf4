# Sourced by setup.sh: installs Debian packages, or unpacks them for a user who may not.

# Sets AS_ROOT to the prefix that runs a command as root, or fails if there is none.
become_root() {
    AS_ROOT=()
    [ "$(id -u)" -ne 0 ] || return 0
    have sudo || return 1
    AS_ROOT=(sudo)
    sudo -n true 2>/dev/null || { [ -t 0 ] && sudo -v; }
}

apt_install() {
    "${AS_ROOT[@]}" env DEBIAN_FRONTEND=noninteractive NEEDRESTART_SUSPEND=1 \
        apt-get install -y -q --no-install-recommends --no-upgrade --no-remove \
        -o DPkg::Lock::Timeout=300 "$@"
}

apt_offers() { apt-cache "${@:2}" policy "$1" 2>/dev/null | grep 'Candidate: [0-9]' >/dev/null; }

install_packages() {
    local -x LC_ALL=C
    "${AS_ROOT[@]}" apt-get update -q || echo "warning: using the package lists as they are" >&2
    if [[ " $* " != *" $SERVER_PACKAGE "* ]]; then
        apt_install "$@"
        return
    fi

    apt_install postgresql-common ca-certificates
    if ! apt_offers "$SERVER_PACKAGE"; then
        echo "This distribution lacks PostgreSQL $POSTGRES_MAJOR: adding the PostgreSQL project's repository."
        apt_install gnupg
        "${AS_ROOT[@]}" "$PGDG_SCRIPT" -y
    fi

    # Left to itself, the server package creates a cluster and starts it on port 5432.
    local settings=/etc/postgresql-common/createcluster.d/pg_offload_setup.conf
    (
        trap '"${AS_ROOT[@]}" rm -f "$settings"' EXIT
        "${AS_ROOT[@]}" mkdir -p "$(dirname "$settings")"
        echo 'create_main_cluster = false' | "${AS_ROOT[@]}" tee "$settings" >/dev/null
        apt_install "$@"
    )
}

ask_administrator() {
    local commands=("apt-get update")
    if [[ " $* " == *" $SERVER_PACKAGE "* ]] && ! LC_ALL=C apt_offers "$SERVER_PACKAGE"; then
        commands+=("apt-get install -y postgresql-common ca-certificates gnupg" "$PGDG_SCRIPT -y")
    fi
    commands+=("apt-get install -y $*")
    die "these packages cannot be installed without root. Ask an administrator to run:" \
        "${commands[@]/#/    }"
}

# Unpacks the packages, and those of their dependencies that the system lacks, into SYSROOT.
unpack_packages() {
    local package apt=$ROOT/build/apt wanted=() immovable=() archive
    for package in "$@"; do
        case $package in
        # These find their own parts by absolute path.
        build-essential | python3 | curl | ca-certificates) immovable+=("$package") ;;
        python3-venv) wanted+=(python3-pip-whl) ;;
        # The server finds its parts relative to itself, so all of them must be in one tree.
        "$SERVER_PACKAGE") wanted+=("$package" "postgresql-client-$POSTGRES_MAJOR") ;;
        *) wanted+=("$package") ;;
        esac
    done
    [ ${#immovable[@]} -eq 0 ] || ask_administrator "${immovable[@]}"

    echo "The packages are unpacked into $SYSROOT."
    mkdir -p "$apt"/{lists,cache/archives}/partial
    local options=(-q -o "Dir::State::Lists=$apt/lists" -o "Dir::Cache=$apt/cache" -o Debug::NoLocking=1)
    apt-get "${options[@]}" update &&
        apt-get "${options[@]}" install -y --download-only --reinstall --no-install-recommends \
            "${wanted[@]}" || ask_administrator "$@"
    mkdir -p "$SYSROOT"
    for archive in "$apt"/cache/archives/*.deb; do dpkg-deb --extract "$archive" "$SYSROOT"; done
    rm -rf "$apt"
    select_sysroot
}

provide_packages() {
    have apt-get || die "automatic set-up needs Debian or Ubuntu" "Install the equivalents of: $*"
    if become_root; then install_packages "$@"; else unpack_packages "$@"; fi
}

SERVER_PACKAGE=postgresql-$POSTGRES_MAJOR
PGDG_SCRIPT=/usr/share/postgresql-common/pgdg/apt.postgresql.org.sh
