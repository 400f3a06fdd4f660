//! Real NAND: Linux's MTD devices on its own simulator, in a guest. The scripts are in `../guest`.

use crate::harness::Scratch;

fn in_guest(script: &str, words: &str) {
    let scratch = Scratch::new();
    std::fs::write(
        scratch.path("job"),
        [include_str!("../guest/lib.sh"), script].concat(),
    )
    .unwrap();
    print!("{}", scratch.sh(&format!("flashlab guest job {words}")));
}

#[test]
fn a_partition_is_formatted_mounted_counted_packed_and_written_by_nandwrite() {
    in_guest(include_str!("../guest/short.sh"), "");
}

macro_rules! on_demand {
    ($($test:ident: $part:literal,)*) => {$(
        #[test]
        #[ignore = "takes minutes"]
        fn $test() {
            in_guest(include_str!("../guest/long.sh"), $part);
        }
    )*};
}

on_demand! {
    five_passes_over_the_chip_lose_nothing_and_count_as_the_kernel_does: "plain",
    bad_weak_and_grave_pages_and_flipped_bits_lose_nothing: "faults",
    fifty_killed_daemons_lose_no_synced_byte: "kills",
    fstab_mounts_a_device_and_format_refuses_mlc_and_what_ubi_or_jffs2_use: "users",
}
