#!/usr/bin/env bash
# Installs what the tests need, and runs every check and test.
set -euo pipefail
cd "$(dirname "$0")/.."
source integration/tools.sh

# This mostly waits for the network and the disk, so the checks run beside it.
need_packages python3 fakeroot libcap2-bin fuse3 fio sqlite3 attr acl rsync e2fsprogs libacl1-dev git linux-libc-dev \
    f2fs-tools dosfstools mtd-utils qemu-system-x86 busybox-static &
installing=$!

cargo fmt --check
cargo check --locked
cargo check --locked --no-default-features
cargo check --locked --no-default-features --features cli
crates=$(cargo tree --locked --no-default-features -e normal,build --prefix none | cut -d ' ' -f 1,2 | sort -u | wc -l)
[ "$crates" -le 70 ] || { echo "without its features the library needs $crates crates; at most 70 are allowed" >&2; exit 1; }
cargo clippy --locked --all-targets -- -D warnings

wait "$installing"
need_crate pjdfstest@0.2.2 --debug
need_crate fsx@0.3.2

# The tests sync all the time, and what they check does not depend on the host's disk.
export TMPDIR=${TMPDIR:-/dev/shm}
cargo test --locked
cargo run --locked --quiet --example policy | grep 'The fewest erases: returners'
