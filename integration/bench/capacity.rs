//! What fits on the empty chip: one file, small files, and files that compress.

use std::fs;
use std::io::{ErrorKind, Result};

use crate::Report;
use crate::harness::{Scratch, figure};
use crate::workloads::programs::PACK_TREE;
use crate::workloads::{CHIP, Rng};

pub const PARTS: [&str; 3] = ["capacity", "small-files", "3x"];

pub fn run(report: &mut Report) {
    report.table("What fits | Found | Limit");
    if report.wants("capacity") {
        for ftl in ["page", "block"] {
            let share = one_file(&format!("--ftl {ftl}"));
            let cells = format!("one file under `{ftl}`, as a share of the chip | {share:.1}%");
            report.judge(cells, "≥ 85%", share >= 85.0);
        }
    }
    if report.wants("small-files") {
        let (count, _) = small_files("", 50);
        let cells = format!("files of 50 bytes | {count}");
        report.judge(cells, "≥ 150000", count >= 150_000);
        let (count, share) = small_files("", 500);
        let cells = format!("files of 500 bytes | {count}: {share:.1}% of the capacity");
        report.judge(cells, "≥ 50%", share >= 50.0);
    }
    if report.wants("3x") {
        let (count, _) = small_files("--capacity 3x", 50);
        let cells = format!("files of 50 bytes, `--capacity 3x` | {count}");
        report.judge(cells, "≥ 300000", count >= 300_000);
        let megabytes = trees("--capacity 3x");
        let cells = format!("upgrade's trees, `--capacity 3x` | {megabytes:.1} MB");
        report.judge(cells, "≥ 126 MB", megabytes >= 126.0);
    }
}

/// The percentage of the chip that one file of random bytes gets.
pub fn one_file(flags: &str) -> f64 {
    let scratch = Scratch::mounted(&format!("{CHIP} {flags}"));
    scratch.fails("cat /dev/urandom > mnt/all", 1, "No space left");
    100.0 * stored(&scratch).1 as f64 / f64::from(64 << 20)
}

/// How many files of `size` random bytes fit, 1,000 to a folder, and their percentage of the capacity.
fn small_files(flags: &str, size: usize) -> (usize, f64) {
    let scratch = Scratch::mounted(&format!("{CHIP} {flags}"));
    let mut rng = Rng::named("small files");
    let add = |n: usize| -> Result<()> {
        let folder = scratch.path(format!("mnt/{}", n / 1000));
        if n.is_multiple_of(1000) {
            fs::create_dir(&folder)?;
        }
        fs::write(folder.join(format!("f{}", n % 1000)), rng.bytes(size))
    };
    let refusal = (0..).try_for_each(add).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::StorageFull, "{refusal}");
    let (count, bytes) = stored(&scratch);
    let capacity = figure(&scratch.stats("mnt"), "/capacity_bytes");
    (count, 100.0 * bytes as f64 / capacity)
}

/// The megabytes of files in as many copies of upgrade's tree as fit.
fn trees(flags: &str) -> f64 {
    let scratch = Scratch::mounted(&format!("{CHIP} {flags}"));
    let copies = format!(
        "{PACK_TREE} > tree.tar; n=0
         while mkdir mnt/$((++n)) && tar xf tree.tar -C mnt/$n; do :; done; exit 1"
    );
    scratch.fails(&copies, 1, "No space left");
    stored(&scratch).1 as f64 / 1e6
}

/// The files that are not empty, and their bytes, as a new mount finds them.
fn stored(scratch: &Scratch) -> (usize, u64) {
    scratch.remount();
    let sizes = scratch.sh("find mnt -type f -size +0 -printf '%s\\n'");
    let bytes = sizes.lines().map(|size| size.parse::<u64>().unwrap()).sum();
    (sizes.lines().count(), bytes)
}
