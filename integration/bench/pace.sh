#!/bin/sh
# Compares what `flashlab life` predicts for a sped-up command with a run at the real pace.
#
#   SECS=120 FS='ext4 f2fs vfat ubifs' pace.sh [SCRIPT...]
#
# A script does SECS seconds of a device's life in the current folder, and waits only if PACE is
# set. It must lie in the current folder, as a guest sees no other. The default is gateway.py.
# All run in a guest, whose kernel has Linux's default timers. It fails if a prediction is off by over
# 1.4 times, or blames another file than it does when the calls keep their real times.
set -eu
export SECS="${SECS:-120}"

# Each makes a filesystem on $dir, and defines how to read its device's count of bytes.
make_disk() {
    truncate -s 7456M "$dir.img"
    case $1 in
    ext4) mkfs.ext4 -q -E lazy_itable_init=0,lazy_journal_init=1 "$dir.img" ;;
    f2fs) mkfs.f2fs -q "$dir.img" ;;
    vfat) mkfs.vfat "$dir.img" > /dev/null ;;
    esac
    mount -o loop -t "$1" "$dir.img" "$dir"
    loop=$(findmnt -no SOURCE "$dir")
    meter() { awk '{ printf "%.0f", $7 * 512 }' "/sys/block/${loop#/dev/}/stat"; }
}
make_ubifs() {
    ubiformat -qy -O2048 "/dev/mtd$n"
    ubiattach -m"$n" -d"$n" -O2048 > /dev/null
    ubimkvol "/dev/ubi$n" -Nv -m > /dev/null
    mount -t ubifs "ubi$n:v" "$dir"
    # Each partition has 64 MiB. A write at the start of a block is UBI's erase count.
    meter() {
        awk -F'[ =]' -v n="$n" '/ to=/ && int($(NF-2) / 2^26) == n && $(NF-2) % 2^17 { sum += $NF }
            END { printf "%.0f", sum }' /sys/kernel/tracing/trace
    }
}

# Runs every script on each of the filesystems $1 at once, and prints "FS SCRIPT BYTES" for each.
direct() {
    filesystems=$1 work=$(mktemp -d) here=$PWD
    shift
    for fs in $filesystems; do
        n=0
        for script; do
            dir=$work/$fs$n
            mkdir "$dir"
            if [ "$fs" = ubifs ]; then make_ubifs; else make_disk "$fs"; fi
            (
                touch "$dir/used" && sync -f "$dir"
                # No pace may be slowed by the making of the other filesystems.
                while [ ! -e "$work/go" ]; do sleep 2; done
                before=$(meter)
                (cd "$dir" && PACE=1 "$here/$script") > /dev/null
                sync -f "$dir"
                echo "$fs $script $(($(meter) - before))"
            ) &
            n=$((n + 1))
        done
    done
    touch "$work/go"
    wait
}

if [ "${1:-}" = --in-guest ]; then
    export SECS="$2"
    filesystems=$3
    shift 3
    for module in loop $filesystems; do modprobe "$module"; done
    modprobe nandsim id_bytes=0x20,0xac,0,0x15 parts=512,512,512,512,512,512,512,512
    echo 'p:write nand_write_oob to=$arg2:u64 len=+8($arg3):u64' > /sys/kernel/tracing/kprobe_events
    echo 1 > /sys/kernel/tracing/events/kprobes/write/enable
    cd /share
    direct "$filesystems" "$@"
    exit
fi

self=$(readlink -f "$0") all=${FS:-ext4 f2fs vfat ubifs}
[ $# != 0 ] || { cd "$(dirname "$self")" && set -- gateway.py; }
paced=$(mktemp -d)
trap 'rm -rf "$paced"' EXIT
for script; do PACE=1 flashlab record "$paced/$script" -- "./$script" > /dev/null & done
real=$(flashlab guest "$self" --in-guest "$SECS" "$all" "$@")
wait

life() {
    FLASHLAB_GUEST=1 flashlab life --fs "$(echo "$all" | tr ' ' ,)" --chip w25n01gv --size 64M --fill 0 --json "$@"
}
stack() { echo "$1" | jq -r ".stacks[] | select(.fs == \"$fs\") | $2"; }
status=0
echo 'filesystem script real_KiB predicted_KiB ratio top_file top_file_at_the_real_pace'
for script; do
    played=$(life --repeat 1 --stands-for "${SECS}s" -- "./$script")
    timed=$(life --recording "$paced/$script")
    for fs in $all; do
        bytes=$(echo "$real" | awk -v key="$fs $script" '$1 " " $2 == key { print $3 }')
        echo "$(stack "$played" .device_bytes) $(stack "$played" .files[0].path) $(stack "$timed" .files[0].path)" |
            awk -v name="$fs $script" -v real="${bytes:?no count for $fs: $real}" '
                { ratio = $1 / real; printf "%s %d %d %.2f %s %s\n", name, real / 1024, $1 / 1024, ratio, $2, $3 }
                END { exit !(ratio >= 1 / 1.4 && ratio <= 1.4 && $2 == $3) }' || status=1
    done
done
exit $status
