#!/bin/bash
# Installs the programs outside the checkout, from the packaged crate and from git, and tries
# each installation. Both hold the last commit. Arguments, such as --debug, go to cargo install.
# It needs root, /dev/fuse and fuse3, and leaves nothing behind.
set -euo pipefail

# mount(8) gives its helper no PATH, so the programs must be in a folder of the shell's default
# one. They are bound there in a private mount namespace, which nothing else sees.
if [[ -z ${CFLASHFS_PRIVATE_MOUNTS-} ]]; then
    CFLASHFS_PRIVATE_MOUNTS=1 exec unshare --mount --propagation private bash "$0" "$@"
fi
system_bin=/usr/local/sbin

checkout=$(git -C "$(dirname "$0")" rev-parse --show-toplevel)
work=$(mktemp -d -t cflashfs-install-XXXXXXXX)
clone=$work/$(basename "$work")
mnt="$work/mount point"
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$work/target}

clean_up() {
    cd /
    if findmnt "$mnt" > /dev/null; then umount --lazy "$mnt"; fi
    # Cargo keeps a copy of each repository that it installs from, under the repository's name.
    rm -rf "$work" "${CARGO_HOME:-$HOME/.cargo}"/git/{db,checkouts}/"${clone##*/}"-*
}
trap clean_up EXIT

fail() {
    echo "install.sh: $*" >&2
    exit 1
}

holds_the_files() {
    [[ $(findmnt -no FSTYPE "$mnt") == fuse.cflashfs ]] || fail "$1 mounted nothing"
    diff -r "$clone/src" "$mnt/src" || fail "the files differ after $1"
}

try_installation() (
    export PATH=$1/bin:/usr/sbin:/usr/bin:/sbin:/bin
    cd "$1"
    for program in cflashfs flashstat flashlab; do
        "bin/$program" --version
        [[ $($program --man) == *.TH* ]] || fail "$program has no manual page"
        $program --completions bash | bash -n
    done

    cflashfs mount flash.img "$mnt"
    cp -a "$clone/src" "$mnt"
    sync "$mnt/src"
    flashstat "$mnt"
    cflashfs umount "$mnt"
    flashstat flash.img --json | grep -E '"bytes_written": *[1-9]' > /dev/null ||
        fail "flashstat reports no writes"

    mount --no-mtab --bind bin "$system_bin"
    mount --no-mtab -t fuse.cflashfs flash.img "$mnt"
    holds_the_files "mount -t"
    umount --no-mtab "$mnt"

    printf '%s %s fuse.cflashfs noauto,nofail,ro,commit=30 0 0\n' \
        "${PWD// /\\040}/flash.img" "${mnt// /\\040}" > fstab
    mount --no-mtab --fstab fstab "$mnt"
    holds_the_files "the line in fstab"
    [[ $(findmnt -no OPTIONS "$mnt") == ro,* ]] || fail "the options in fstab had no effect"
    cflashfs umount "$mnt"
    umount --no-mtab "$system_bin"

    cflashfs check flash.img
    rm flash.img
)

git clone --quiet "$checkout" "$clone"
cd "$work"

echo "== from the packaged crate"
# The installation builds the crate, which is all that verifying it would do.
cargo package --locked --no-verify --manifest-path "$clone/Cargo.toml" --target-dir packaged
tar -xf packaged/package/cflashfs-*.crate
cargo install --locked --path cflashfs-[0-9]* --root from-crate "$@"
try_installation "$work/from-crate"

echo "== from git"
cargo install --locked --git "file://$clone" --root from-git "$@"
try_installation "$work/from-git"

echo "both installations mount, copy and report"
