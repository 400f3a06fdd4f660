//! Erase counts, through real mounts.

use crate::harness::{Scratch, figure};
use crate::workloads::{WORKLOADS, measure};

#[test]
fn a_fifth_of_each_wear_workload_stays_within_a_fifth_of_its_target() {
    for workload in WORKLOADS {
        let wear = measure("page", workload.name, |dir, rng| {
            (workload.run)(dir, rng, 5)
        });
        // The database's first 8 MiB, 64 blocks, do not shrink with the rest.
        let allowed = (workload.target
            + if workload.name == "database" {
                4 * 64
            } else {
                0
            })
            / 5;
        assert!(
            wear.erases <= allowed && workload.target < workload.best_peer,
            "{}: {} erases",
            workload.name,
            wear.erases
        );
        assert!(
            wear.erases >= wear.host_bytes / (128 << 10) && wear.worst_block <= 10,
            "{}",
            workload.name
        );
    }
}

#[test]
fn files_get_85_percent_of_the_small_chip() {
    let scratch = Scratch::mounted("--chip slc-2k --size 64M");
    scratch.sh(&format!(
        "head -c {} /dev/urandom > mnt/file",
        (64 << 20) * 85_u64 / 100 + 1
    ));
    scratch.remount();
}

#[test]
fn rewrite_codes_erase_less_than_none_for_the_same_files() {
    let cost = |code: &str| {
        let scratch = Scratch::mounted(&format!("--size 16M --code {code}"));
        scratch.sh("fio --name=job --filename=mnt/data --size=256k --bs=4k --rw=randwrite --refill_buffers --fsync=64 --loops=1600");
        scratch.sh("cflashfs umount mnt");
        let found = scratch.stats("img");
        (
            figure(&found, "/flash/erases") / figure(&found, "/host/bytes_written"),
            figure(&found, "/flash/reprograms"),
            found["slot_writes_per_erase"].as_f64(),
        )
    };
    let (plain, reprograms, _) = cost("none");
    assert_eq!(reprograms, 0.0);
    for (code, writes, gain) in [("mfc", 14.0, 2.0), ("lilifcwa", 15.0, 1.1)] {
        let (coded, reprograms, found) = cost(code);
        assert!(
            reprograms > 0.0 && found >= Some(writes) && plain / coded >= gain,
            "{code}: {found:?} writes, {:.2}x",
            plain / coded
        );
    }
}
