# Sourced by the scripts that fetch from another Debian release, or from Debian's sources, without root.

# The address of the Debian archive that this machine already uses.
debian_mirror() {
    apt-get indextargets --no-release-info --format '$(REPO_URI)' | grep -m1 '/debian/\?$' ||
        die "this machine's apt sources name no Debian archive"
}

# Sets APT to options under which apt sees one suite and no installed package, and reads its lists.
# Arguments: a directory for apt's files, deb or deb-src, and the suite.
open_suite() {
    local directory=$1 mirror
    mirror=$(debian_mirror)
    mkdir -p "$directory"/{lists,cache/archives}/partial
    echo "$2 [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $3 main" >"$directory/sources.list"
    : >"$directory/status"
    APT=(-qq -o "Dir::Etc::SourceList=$directory/sources.list" -o Dir::Etc::SourceParts=/dev/null
        -o "Dir::State::Lists=$directory/lists" -o "Dir::State::Status=$directory/status"
        -o "Dir::Cache=$directory/cache" -o Debug::NoLocking=1 -o APT::Sandbox::User="$(id -un)")
    apt-get "${APT[@]}" update
}

# Makes and prints a lasting directory that a private server's user can read.
server_directory() {
    local state
    state=$(python3 -c 'from scripts.state import state_directory; print(state_directory())')
    echo "$state/$1"
}
