# A partition of 8 MiB, from its format to an image that nandwrite puts past bad blocks.
new_chip parts=64 badblocks=0,3
start_counting
refuses "holds no cflashfs" cflashfs mount /dev/mtd0 /mnt
refuses "does not exist" cflashfs mount /dev/mtd7 /mnt
refuses "a real chip does not allow" cflashfs format /dev/mtd0 --code wom
cflashfs format "mtd:$(cat /sys/class/mtd/mtd0/name)" --endurance 1234 | grep "code wpfa"
refuses "holds data" cflashfs format /dev/mtd0

cflashfs mount /dev/mtd0 /mnt
refuses "in use" cflashfs format /dev/mtd0 --force
fill /usr/include/mtd 20
overwrite 5 2048
[ "$(figure /mnt flash.erases)" = "$(kernel_erases)" ] || fail "the erases of the mount"
verify 20
[ "$(figure /dev/mtd0 chip.endurance)" = 1234 ] || fail "the label's endurance"

cflashfs pack tree /dev/mtd0 --force --code none
cflashfs unpack /dev/mtd0 out
diff -r tree out
[ "$(figure /dev/mtd0 flash.erases)" = "$(kernel_erases)" ] || fail "the erases after a format"
[ "$(kernel_erases)" -gt 100 ] || fail "the kernel counted nothing"

cflashfs pack tree board.img --chip mtd-2k --size 8M
cflashfs dump board.img board.bin --nandwrite
flash_erase -q /dev/mtd0 0 0 2> /dev/null
nandwrite -q /dev/mtd0 board.bin
cflashfs mount /dev/mtd0 /mnt
cp big /mnt/
cflashfs umount /mnt
cflashfs unpack /dev/mtd0 written
diff -r tree/mtd written/mtd
cmp big written/big
