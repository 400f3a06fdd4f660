#!/usr/bin/env bash
# Runs one benchmark and prints its tables. It fails if a target is missed.
set -euo pipefail
cd "$(dirname "$0")/.."
source integration/tools.sh

# Images live in memory, so that the host's disk is not what is measured.
export TMPDIR=${TMPDIR:-/dev/shm}

case ${1:-} in
wear | speed | scale | codes)
    need_packages fuse3 fio fuse2fs e2fsprogs
    cargo bench --locked --quiet --bench mounts -- "$1"
    ;;
viterbi) cargo bench --locked --quiet --bench viterbi ;;
replay)
    need_packages time
    integration/bench/replay.sh
    ;;
*)
    echo "usage: $0 wear|speed|scale|codes|viterbi|replay" >&2
    exit 2
    ;;
esac
