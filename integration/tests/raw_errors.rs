//! Read disturb through a mount.

use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use crate::harness::{Scratch, figure};

/// Reads one page `reads` times, and says whether its file is whole afterwards. By then, a block that
/// had them all would have 8 wrong bits in an average sector, which is all that its ECC corrects.
fn survives(reads: u32, options: &str) -> bool {
    let scratch = Scratch::new();
    scratch.sh(&format!(
        "cflashfs chips slc-4k > chip.toml
         printf 'error_rate_new = 2e-5\\ndisturb_reads = {}\\n' >> chip.toml
         mkdir tree; head -c 1M /dev/urandom > tree/file
         cflashfs pack tree img --chip chip.toml --size 16M
         cflashfs mount img mnt -o {options}",
        reads / 100
    ));
    let file = File::options()
        .read(true)
        .custom_flags(libc::O_DIRECT)
        .open(scratch.path("mnt/file"));
    let (file, mut page) = (file.unwrap(), [0; 4096]);
    let failed = (0..reads).any(|_| file.read_exact_at(&mut page, 512 << 10).is_err());
    drop(file);
    if !failed && !options.contains("ro") {
        let found = scratch.stats("mnt");
        assert!(
            figure(&found, "/flash/reads") >= reads.into(),
            "the reads never reached the chip"
        );
        assert!(figure(&found, "/errors/scrubs") > 0.0);
    }
    !failed && scratch.start("cmp tree/file mnt/file").finish().status == Some(0)
}

#[test]
#[ignore = "takes minutes"]
fn a_block_that_is_read_a_million_times_loses_data_only_if_nothing_may_move() {
    assert!(survives(1_000_000, "commit=1"));
    assert!(!survives(1_000_000, "ro"));
}
