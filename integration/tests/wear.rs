//! Erase counts, through real mounts.

use crate::harness::{Scratch, figure};
use crate::workloads::{self, Aged, CHIP, overwrite};

#[test]
fn a_fifth_of_each_workload_stays_within_its_limit() {
    let chip = Aged::new(CHIP);
    // Each is at most a tenth above what was measured.
    let limits = [
        ("logger", 111),
        ("config", 54),
        ("database", 345),
        ("camera", 860),
        ("tree", 290),
        ("syslog", 32),
        // One erase more, where the journal happens to end in a new block.
        ("state", 4),
        ("wal", 12),
        ("journal", 14),
        ("upgrade", 88),
    ];
    for (name, limit) in limits {
        let workload = workloads::named(name);
        let wear = chip.measure(&workload, 5);
        println!("{name}: {} erases", wear.erases);
        assert!(wear.erases <= limit && wear.worst_block <= 10, "{name}");
        let least = if workload.compressible {
            1
        } else {
            wear.host_bytes / (128 << 10)
        };
        assert!(wear.erases >= least, "{name}");
    }
}

/// On this chip, commits of the journal's copy end in the last page of their blocks.
#[test]
fn short_mounts_go_on_with_both_journals_from_block_to_block() {
    let wear = Aged::new(CHIP).count(|scratch| workloads::boots(scratch, 90));
    assert!((1..=7).contains(&wear.erases), "{} erases", wear.erases);
}

#[test]
fn choices_of_format_that_do_not_go_together_are_named() {
    let scratch = Scratch::new();
    for (flags, cause) in [
        ("--code auto --ftl block", "needs the page mapping"),
        ("--capacity 3x --ftl block", "needs the page mapping"),
        ("--capacity 3x --compress none", "needs compression"),
        ("--capacity 9999999x", "this chip can offer from"),
        ("--capacity 1", "this chip can offer from"),
    ] {
        scratch.fails(&format!("cflashfs format img --size 64M {flags}"), 1, cause);
    }
    scratch.fails("cflashfs format img --capacity -1x", 2, "-1");
    scratch.fails("cflashfs format img --compress zstd:99", 2, "1 to 19");
    scratch.sh("test ! -e img");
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
    let cost = |code: &str| overwrite(&format!("--size 20M --code {code}"), 12.0);
    let (found, plain) = cost("none");
    assert_eq!(figure(&found, "/flash/reprograms"), 0.0);
    for (code, least, gain) in [("mfc", 14.0, 2.0), ("lilifcwa", 15.0, 1.1)] {
        let (found, coded) = cost(code);
        assert!(figure(&found, "/flash/reprograms") > 0.0, "{code}");
        let writes = figure(&found, "/slot_writes_per_erase");
        assert!(
            writes >= least && plain / coded >= gain,
            "{code}: {writes} writes, {:.2}x",
            plain / coded
        );
    }
}
