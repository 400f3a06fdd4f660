# Takes the parts to run: plain, faults, kills, users, memory.

# Takes format's flags. It writes the partition of 12 MiB over five times.
live() {
    cflashfs format /dev/mtd0 "$@"
    cflashfs mount /dev/mtd0 /mnt
    fill /usr/include/linux/netfilter 100
    overwrite 15 4096
    echo "corrected bits: $(figure /mnt errors.corrected), pages moved for them: $(figure /mnt errors.scrubs)"
    verify 100
}

plain() {
    new_chip parts=96
    start_counting
    live
    echo "erases: $(figure /dev/mtd0 flash.erases) by flashstat, $(kernel_erases) by the kernel"
    [ "$(figure /dev/mtd0 flash.erases)" = "$(kernel_erases)" ] || fail "the erases"
}

# Two blocks are bad, one fails its second erase, two pages fail their second program, and two
# read as noise from their second read on, which is that after their first program.
faults() {
    new_chip parts=96 bch=4 badblocks=0,9 weakblocks=30:1 weakpages=2570:1,3210:1 gravepages=4000:1,5000:1 bitflips=4
    live --chip mtd-2k --capacity 6M
    [ "$(figure /dev/mtd0 wear.bad_blocks)" = 7 ] || fail "the bad blocks"
    [ "$(nanddump -q --bb=skipbad /dev/mtd0 | wc -c)" = $(((96 - 7) * 131072)) ] || fail "the marks"
}

# A writer notes each piece that it has synced, and the daemon is killed under it.
kills() {
    new_chip parts=64
    cflashfs format /dev/mtd0
    head -c 128K /dev/urandom > piece
    echo 0 > synced
    for round in $(seq 51); do
        cflashfs mount /dev/mtd0 /mnt -f &
        daemon=$!
        until [ "$(stat -f -c %t /mnt 2> /dev/null)" = 65735546 ]; do sleep 0.1; done
        last=$(cat synced)
        if [ "$last" != 0 ]; then
            [ "$(head -n "$last" /mnt/log | xargs)" = "$(seq "$last" | xargs)" ] || fail "the log, in round $round"
            for n in $(seq $((last > 6 ? last - 6 : 1)) "$last"); do
                { echo "$n"; cat piece; } | cmp - "/mnt/$((n % 8))" || fail "piece $n, in round $round"
            done
        fi
        [ "$round" != 51 ] || break
        (
            touch /mnt/log
            truncate -s "$(seq "$last" | wc -c)" /mnt/log
            for n in $(seq $((last + 1)) 100000); do
                { echo "$n"; cat piece; } > "/mnt/$((n % 8))"
                echo "$n" >> /mnt/log
                sync /mnt/log
                echo "$n" > synced
            done
        ) 2> /dev/null &
        sleep "$((round % 2)).$((round * 37 % 100))"
        kill -9 $daemon
        wait
        umount -l /mnt
    done
    cflashfs umount /mnt
    cflashfs check /dev/mtd0
    echo "50 daemons were killed, and $last synced pieces stayed"
    [ "$last" -gt 50 ] || fail "too little was written"
}

users() {
    new_chip parts=64
    modprobe ubi
    ubiattach -m 0
    refuses "in use by UBI" cflashfs format /dev/mtd0 --force
    new_chip parts=64
    modprobe jffs2
    mount -t jffs2 mtd0 /mnt
    refuses "in use by the mount on /mnt" cflashfs format /dev/mtd0 --force
    umount /mnt
    cflashfs format /dev/mtd0 --force
    echo "/dev/mtd0 /mnt fuse.cflashfs defaults 0 0" > fstab
    mkdir -p helpers
    # mount(8) finds its helper's program only in the system's folders.
    cp /opt/cflashfs helpers/
    mount --bind helpers /usr/local/bin
    mount -T fstab /mnt
    echo hello > /mnt/file
    cflashfs umount /mnt
    cflashfs ls /dev/mtd0 | grep file
    rmmod nandsim
    modprobe nandsim id_bytes=0xec,0xf1,0x04,0x15
    refuses "pair_distance" cflashfs format /dev/mtd0
}

# The daemon's most resident memory on a chip of 128 MiB, under several kinds of work.
memory() {
    SIZE_ID=0xf1 new_chip
    cflashfs format /dev/mtd0 --chip mtd-2k
    cflashfs mount /dev/mtd0 /mnt -f &
    daemon=$!
    until [ "$(stat -f -c %t /mnt)" = 65735546 ]; do sleep 0.1; done
    peak() { awk '/VmHWM/ { print $2 }' /proc/$daemon/status; }
    echo "mounted: $(peak) KiB"
    fill /usr/include/linux 100
    echo "after a tree: $(peak) KiB"
    seq 3000 | sed 's/.*/insert into t values (&, &);/; 1i pragma journal_mode = wal; create table t (n, b);' | sqlite3 /mnt/wal
    echo "after SQLite's log: $(peak) KiB"
    mkdir /mnt/many
    (cd /mnt/many; seq 20000 | xargs touch)
    echo "after 20,000 files: $(peak) KiB"
    overwrite 2 81920
    cmp big /mnt/big
    echo "after 160 MiB: $(peak) KiB"
    [ "$(peak)" -le 16384 ] || fail "the memory"
    cflashfs umount /mnt
}

for part; do
    echo "== $part"
    "$part"
done
