#!/bin/bash
# Copies the collector example into a new crate outside the checkout, replays a trace with it, and
# mounts with it. Arguments, such as --release, go to cargo run. It needs /dev/fuse.
set -euo pipefail

checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d -t cflashfs-outside-XXXXXXXX)
trap 'cd /; umount --lazy "$work/results/mnt" 2> /dev/null || true; rm -rf "$work"' EXIT
cd "$work"

mkdir src
cp "$checkout/tools/examples/collector.rs" src/main.rs
cp "$checkout/Cargo.lock" .
cat > Cargo.toml <<TOML
[package]
name = "own-collector"
edition = "2024"

[dependencies]
cflashfs = { path = '$checkout' }

TOML
# With the checkout's profiles, a CARGO_TARGET_DIR that it has used saves building the dependencies.
sed -n '/^\[profile/,$p' "$checkout/Cargo.toml" >> Cargo.toml

awk 'BEGIN {
    print "op,sector,sectors"
    for (n = 0; n < 50000; n++) print "write," int(rand() ^ 3 * 6000) * 8 ",8"
}' > trace.csv
cargo run --quiet "$@" -- results trace.csv | tee printed
grep -q ',frequent,' results/replay.csv
grep -q 'under the mount: [1-9]' printed
echo "a crate outside the checkout replays and mounts with its own collector"
