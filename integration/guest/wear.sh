# Takes workloads, and prints for each: its name, cflashfs's erases with whole pages, and the blocks
# that UBIFS takes into use. The benchmark, as /share/workload, runs them.

mount_cflashfs() { cflashfs mount /dev/mtd0 /mnt; }
umount_cflashfs() { cflashfs umount /mnt; }
format_cflashfs() { cflashfs format /dev/mtd0 --chip mtd-2k; }
cost_cflashfs() { kernel_erases; }

mount_ubifs() {
    ubiattach -m 0
    mount -t ubifs ubi0:v /mnt
}
umount_ubifs() {
    umount /mnt
    ubidetach -m 0
}
format_ubifs() {
    modprobe ubifs
    ubiformat -q -y /dev/mtd0
    ubiattach -m 0
    ubimkvol /dev/ubi0 -N v -m
    ubidetach -m 0
}
cost_ubifs() { ubi_blocks_taken; }

# Takes a filesystem and a workload.
run() {
    "mount_$1"
    case $2 in
    boot) date >> /mnt/boots ;;
    *) /share/workload workload "$2" /mnt ;;
    esac
    "umount_$1"
}

for fs in cflashfs ubifs; do
    new_chip
    "format_$fs" >&2
    run $fs cold >&2
    nanddump -q -f $fs.bin /dev/mtd0
done

for workload; do
    row="result $workload"
    for fs in cflashfs ubifs; do
        new_chip
        nandwrite -q -k /dev/mtd0 $fs.bin
        start_counting
        case $workload in
        boots) for _ in $(seq 300); do run $fs boot; done ;;
        *) run $fs "$workload" ;;
        esac >&2
        row="$row $("cost_$fs")"
    done
    echo "$row"
done

row="result capacity"
for fs in cflashfs ubifs; do
    new_chip
    { "format_$fs"; "mount_$fs"; } >&2
    cat /dev/urandom > /mnt/all 2> /dev/null || true
    { "umount_$fs"; "mount_$fs"; } >&2
    row="$row $(($(stat -c %s /mnt/all) / 1024))"
    "umount_$fs"
done
echo "$row"
