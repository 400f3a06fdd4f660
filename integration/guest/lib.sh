# The start of every script that runs in the guest, as root, on Linux's own NAND simulator.
set -eu
cd /tmp
export TERM=dumb
modprobe fuse

fail() { echo "FAILED: $*"; exit 1; }

# Takes nandsim's parameters, and makes /dev/mtd0 a new chip with 2 KiB pages and 128 KiB blocks.
# It has 64 MiB, or 128 with SIZE_ID=0xf1.
new_chip() {
    [ ! -e /dev/ubi0 ] || ubidetach -m 0
    [ ! -e /dev/mtd0 ] || rmmod nandsim
    modprobe nandsim "id_bytes=0x20,${SIZE_ID:-0xa2},0x00,0x15" "$@"
}

# Takes words that the refusal must have, and a command that must fail.
refuses() {
    words=$1
    shift
    ! said=$("$@" 2>&1) || fail "$* succeeded"
    case $said in *"$words"*) ;; *) fail "$* said: $said" ;; esac
}

# Counts the kernel's erases and programs from now on.
tracing=/sys/kernel/tracing
start_counting() {
    clear=:clear
    if [ ! -d $tracing/events/kprobes/erase ]; then
        clear=
        echo 'p:erase nand:nand_erase_op block=$arg2:u32' >> $tracing/kprobe_events
        echo 'p:write mtd:mtd_write len=$arg3:u64' >> $tracing/kprobe_events
    fi
    echo "hist:keys=block$clear" >> $tracing/events/kprobes/erase/trigger
    echo "hist:keys=len$clear" >> $tracing/events/kprobes/write/trigger
}

kernel_erases() { awk '/hitcount: /{ all += $NF } END { print all + 0 }' $tracing/events/kprobes/erase/hist; }

# UBI erases a block long before it uses it, so a short run's erases flatter it. It writes a header
# of 512 bytes after each erase, and another when it takes the block into use.
ubi_blocks_taken() {
    headers=$(awk '/hitcount: / && $3 == 512 { all = $NF } END { print all + 0 }' $tracing/events/kprobes/write/hist)
    echo $((headers - $(kernel_erases)))
}

# Takes a device or a mount point, and a path in its JSON such as flash.erases.
figure() {
    flashstat "$1" --json > stats.json
    sqlite3 :memory: "select json_extract(cast(readfile('stats.json') as text), '\$.$2')"
}

# Copies a tree to /mnt and runs SQLite there.
fill() {
    mkdir -p tree
    cp -a "$1" tree/
    cp -a tree /mnt/
    seq "$2" | sed 's/.*/insert into t values (&, randomblob(100));/; 1i create table t (n, b);' | sqlite3 /mnt/db
}

# Takes a number of rounds and of KiB, and overwrites one file with that much each round.
overwrite() {
    head -c "$2K" /dev/urandom > big
    for round in $(seq "$1"); do
        echo "$round" | dd of=big conv=notrunc status=none
        dd if=big of=/mnt/big bs=128K conv=notrunc,fsync status=none
    done
}

# Takes fill's number of rows. Unmounts, checks, mounts again, compares and unmounts.
verify() {
    cflashfs umount /mnt
    cflashfs check /dev/mtd0
    cflashfs mount /dev/mtd0 /mnt
    diff -r tree /mnt/tree
    cmp big /mnt/big
    [ "$(sqlite3 /mnt/db 'select count(*) from t; pragma integrity_check' | xargs)" = "$1 ok" ] || fail "the database"
    cflashfs umount /mnt
}
