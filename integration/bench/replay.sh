#!/bin/bash
# Pipes traces of one and ten million requests into `flashlab replay`, and prints how peak memory
# and the cost of a request grow with the length. Both ratios should be about 1.
#
#   integration/bench/replay.sh [FLAGS FOR REPLAY]
#
# The flags replace `--ftl page,c-lash,ideal,dftl,fast`. FLASHLAB names the program to measure;
# without it, a release build is made. Needs GNU time.
set -euo pipefail
export LC_ALL=C

if [[ -z ${FLASHLAB:-} ]]; then
    root=$(cd "$(dirname "$0")/../.." && pwd)
    cargo build --quiet --release --bin flashlab --manifest-path "$root/Cargo.toml"
    FLASHLAB=${CARGO_TARGET_DIR:-$root/target}/release/flashlab
fi
(($#)) || set -- --ftl page,c-lash,ideal,dftl,fast
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# MSR Cambridge lines of 4 KiB over 400 GB: half are writes, and four in five are sequential.
# Each run of requests is on a new disk, so the names never end.
generate() {
    awk -v requests="$1" 'BEGIN {
        srand(1)
        for (n = 0; n < requests; n++) {
            if (rand() < 0.2) { disk++; page = int(rand() * 1e8); type = rand() < 0.5 }
            printf "%.0f,host,%d,%s,%.0f,4096,0\n", n * 1e6, disk, type ? "Write" : "Read", page++ * 4096
        }
    }'
}

for requests in 1000000 10000000; do
    generate $requests |
        command time --append --output "$scratch/costs" --format "$requests %M %U %S" \
            "$FLASHLAB" replay - --size 64M "$@" >/dev/null
done

awk 'BEGIN { printf "%10s %16s %20s\n", "requests", "peak memory MiB", "CPU us for a request" }
    {
        memory[NR] = $2 / 1024
        cost[NR] = ($3 + $4) / $1 * 1e6
        printf "%10d %16.1f %20.2f\n", $1, memory[NR], cost[NR]
    }
    END { printf "%10s %16.2f %20.2f\n", "ratio", memory[2] / memory[1], cost[2] / cost[1] }' "$scratch/costs"
