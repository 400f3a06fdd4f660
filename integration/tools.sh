# Sourced by test.sh and bench.sh: installs what is missing, on Debian or Ubuntu.

tools=${XDG_CACHE_HOME:-$HOME/.cache}/cflashfs/tools
PATH=$tools/bin:$PATH:/usr/sbin:/sbin

if [ "$(id -u)" != 0 ]; then
    echo "$0: run this as root: it installs packages, makes device nodes and acts as other users" >&2
    exit 1
fi

need_packages() {
    local package missing=()
    for package; do
        dpkg-query -W -f '${Status}' "$package" 2> /dev/null | grep -q 'ok installed' || missing+=("$package")
    done
    if [ ${#missing[@]} != 0 ]; then
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
    fi
}

# Takes NAME@VERSION, whose program is called NAME, and flags for cargo install.
need_crate() {
    [ -x "$tools/bin/${1%@*}" ] || cargo install --quiet --locked --root "$tools" "$@"
}
