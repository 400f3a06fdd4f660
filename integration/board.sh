#!/usr/bin/env bash
# Makes the build for boards, and measures its size and, on nandsim, its memory.
set -euo pipefail
cd "$(dirname "$0")/.."
source integration/tools.sh

need_packages sqlite3 linux-libc-dev qemu-system-x86 busybox-static
cargo build --locked --bin flashlab
cargo build --locked --profile small --no-default-features --features board --bin cflashfs
size=$(stat -c %s target/small/cflashfs)
echo "cflashfs has $size bytes"
[ "$size" -le $((3 << 20)) ]

cat integration/guest/lib.sh integration/guest/long.sh > target/small/job
target/debug/flashlab guest --bin target/small target/small/job memory
