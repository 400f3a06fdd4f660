#!/usr/bin/env bash
# Builds the daemon for 32-bit ARM, passes images between it and this machine's, and runs the
# library's tests under qemu-user. Arguments choose tests, as those of `cargo test` do.
set -euo pipefail
cd "$(dirname "$0")/.."
source integration/tools.sh

need_packages gcc-arm-linux-gnueabihf libc6-dev-armhf-cross qemu-user
target=armv7-unknown-linux-gnueabihf
native=${NATIVE:-$PWD/target/debug/cflashfs}
[ -x "$native" ] || cargo build --locked --bin cflashfs

# Where rustup has no such target, Debian's compiler serves, with its library for ARM unpacked beside it.
if [ ! -d "$(rustc --print target-libdir --target $target)" ]; then
    need_packages rustc-web
    root=$tools/arm
    if [ ! -d "$root/usr" ]; then
        mkdir -p "$root/lists/partial"
        apt=(apt-get -qq -o APT::Architectures::=armhf -o "Dir::State::Lists=$root/lists" -o "Dir::Cache=$root")
        (cd "$root" && "${apt[@]}" update && "${apt[@]}" download libstd-rust-web-dev:armhf && dpkg -x ./*.deb .)
    fi
    export RUSTC=/usr/bin/rustc CARGO_TARGET_ARMV7_UNKNOWN_LINUX_GNUEABIHF_RUSTFLAGS="--sysroot $root/usr"
fi
arm=(qemu-arm -L /usr/arm-linux-gnueabihf)
export CARGO_TARGET_ARMV7_UNKNOWN_LINUX_GNUEABIHF_LINKER=arm-linux-gnueabihf-gcc
export CARGO_TARGET_ARMV7_UNKNOWN_LINUX_GNUEABIHF_RUNNER="${arm[*]}"
flags=(--locked --target "$target" --target-dir target/arm --no-default-features)

cargo build "${flags[@]}" --profile small --features board --bin cflashfs
arm+=("target/arm/$target/small/cflashfs")
echo "cflashfs for ARM has $(stat -c %s "${arm[-1]}") bytes"

# Under qemu-user, a 32-bit program cannot list a folder of ext4, whose offsets have 64 bits.
work=$(mktemp -d -p /dev/shm)
trap 'rm -rf "$work"' EXIT
tree=$work/tree
cp -r /usr/include/linux/netfilter "$tree"
for format in "--chip mtd-2k" "--chip slc-2k" "--chip slc-2k --code mfc"; do
    "$native" pack "$tree" "$work/native.img" --size 16M --force $format > /dev/null
    "${arm[@]}" pack "$tree" "$work/arm.img" --size 16M --force $format > /dev/null
    "${arm[@]}" unpack "$work/native.img" "$work/on-arm"
    "$native" unpack "$work/arm.img" "$work/on-native"
    diff -r "$tree" "$work/on-arm"
    diff -r "$tree" "$work/on-native"
    rm -r "$work"/on-*
done

TMPDIR=${TMPDIR:-/dev/shm} cargo test "${flags[@]}" --features cli,fast-codes --lib -- "$@"
