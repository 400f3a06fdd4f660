#!/usr/bin/env bash
# Runs one benchmark and prints its tables. It fails if a figure breaks its limit.
#
#   integration/bench.sh MODE [PART...]
#
# With parts, such as `wear syslog boots`, only those run; a wrong one lists them all.
#
#   OLDER        an older cflashfs program, with its flashstat beside it, for speed, scale and codes to run too
#   ROUNDS       of speed (5)
#   FILE_MIB     of the file that its jobs use (512)
#   SEED         of the wear workloads' data (0)
#   ENDURANCE    of the chips that life wears out (100)
#   MOUNT_BYTES  that each short mount of theirs writes (1/512 of the chip)
set -euo pipefail
cd "$(dirname "$0")/.."
source integration/tools.sh

# Images live in memory, so that the host's disk is not what is measured.
export TMPDIR=${TMPDIR:-/dev/shm}

case ${1:-} in
wear | chips | auto | life | speed | scale | codes | crash)
    need_packages fuse3 fio fuse2fs e2fsprogs sqlite3 linux-libc-dev
    cargo bench --locked --quiet --bench mounts -- "$@"
    ;;
nandsim)
    need_packages sqlite3 linux-libc-dev qemu-system-x86 busybox-static mtd-utils
    cargo bench --locked --quiet --bench mounts -- "$@"
    ;;
pace)
    need_packages fuse3 e2fsprogs f2fs-tools dosfstools mtd-utils qemu-system-x86 busybox-static python3 jq
    cargo build --locked --quiet --release --bin flashlab
    PATH=${CARGO_TARGET_DIR:-$PWD/target}/release:$PATH integration/bench/pace.sh
    ;;
viterbi) cargo bench --locked --quiet --bench viterbi ;;
replay)
    need_packages time
    integration/bench/replay.sh
    ;;
*)
    echo "usage: $0 wear|nandsim|chips|auto|life|speed|scale|codes|crash|pace|viterbi|replay [PART...]" >&2
    exit 2
    ;;
esac
