//! Erases for each workload, for short mounts and on a real part, and wear levelling.

use std::cell::LazyCell;
use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::harness::{Scratch, figure};
use crate::workloads::random::{config, logger};
use crate::workloads::{self, Aged, CHIP, Wear, Workload};
use crate::{Report, capacity, collection};

pub const PARTS: [&str; 4] = ["boots", "block", "sizes", "levelling"];
const BLOCK: u64 = 128 << 10;

pub fn run(report: &mut Report) {
    let chip = LazyCell::new(|| Aged::new(CHIP));
    report.table("Workload | Written, in blocks | Erases (worst block) | Limit");
    for workload in workloads::all() {
        if report.wants(workload.name) {
            let wear = chip.measure(&workload, 1);
            row(report, workload.name, &wear, workload.limit);
        }
    }
    if report.wants("boots") {
        let wear = chip.count(|scratch| workloads::boots(scratch, 300));
        row(report, "boots", &wear, Some(20));
    }
    capacity::run(report);
    collection::run(report);
    if report.wants("block") {
        let chip = Aged::new(&format!("{CHIP} --ftl block"));
        report.table("Workload, `--ftl block` | Erases (worst block)");
        for workload in workloads::all() {
            report.row(format!(
                "{} | {}",
                workload.name,
                shown(&chip.measure(&workload, 1))
            ));
        }
    }
    if report.wants("sizes") {
        other_sizes(report, &chip);
    }
    if report.wants("levelling") {
        report.table("Mapping | Measure | Found | Limit");
        for ftl in ["page", "block"] {
            levelling(report, ftl);
        }
    }
}

fn shown(wear: &Wear) -> String {
    format!("{} ({})", wear.erases, wear.worst_block)
}

fn row(report: &mut Report, name: &str, wear: &Wear, limit: Option<u64>) {
    let cells = format!("{name} | {} | {}", wear.host_bytes / BLOCK, shown(wear));
    match limit {
        Some(limit) => report.judge(cells, &format!("≤ {limit}"), wear.erases <= limit),
        None => report.row(cells + " |"),
    }
}

/// A real part, with half the spare area, beside the generic chip.
pub fn chips(report: &mut Report) {
    let chips = [CHIP, "--chip w25n01gv --size 64M"].map(Aged::new);
    report.table("Workload | `slc-2k` | `w25n01gv` | Ratio | Limit");
    for workload in workloads::all() {
        if report.wants(workload.name) {
            let [generic, part] = chips
                .each_ref()
                .map(|chip| chip.measure(&workload, 1).erases);
            let ratio = part as f64 / generic as f64;
            let cells = format!("{} | {generic} | {part} | {ratio:.3}×", workload.name);
            report.judge(cells, "≤ 1.1×", part * 10 <= generic * 11);
        }
    }
}

fn other_sizes(report: &Report, chip: &Aged) {
    report.table("Other sizes | Syncs | Erases | Pages erased for each sync, beyond its data");
    let variants: [(&str, u64, fn(&_, &mut _, _) -> _); 6] = [
        ("logger, 40-byte lines", 250_000, logger::<40>),
        ("logger, 400-byte lines", 25_000, logger::<400>),
        ("logger, 1,600-byte lines", 6250, logger::<1600>),
        ("logger, 5,000-byte lines", 2000, logger::<5000>),
        ("config, 60-byte files", 30_000, config::<60>),
        ("config, 3,000-byte files", 30_000, config::<3000>),
    ];
    for (name, syncs, run) in variants {
        let wear = chip.measure(
            &Workload {
                name,
                run,
                ..workloads::named("logger")
            },
            1,
        );
        let beyond = (wear.erases * BLOCK) as f64 - wear.host_bytes as f64;
        let overhead = beyond / 2048.0 / syncs as f64;
        report.row(format!(
            "{name} | {syncs} | {} | {overhead:.2}",
            wear.erases
        ));
    }
}

/// Half the chip is written once; 8 MiB are overwritten in pieces of 128 KiB, at random.
fn levelling(report: &mut Report, ftl: &str) {
    let scratch = Scratch::mounted(&format!("{CHIP} --ftl {ftl}"));
    scratch.sh("head -c 32M /dev/urandom > mnt/cold");
    let (hot, mut rng) = (
        File::create(scratch.path("mnt/hot")).unwrap(),
        fastrand::Rng::with_seed(1),
    );
    let mut piece = vec![0; BLOCK as usize];
    let found = loop {
        for _ in 0..500 {
            rng.fill(&mut piece);
            hot.write_all_at(&piece, rng.u64(..64) * BLOCK).unwrap();
        }
        let found = scratch.stats("mnt");
        if figure(&found, "/wear/mean") >= 200.0 {
            break found;
        }
    };
    let spread = figure(&found, "/wear/max") / figure(&found, "/wear/mean");
    report.judge(
        format!("`{ftl}` | worst block over the mean, at a mean of 200 | {spread:.2}×"),
        "≤ 1.25×",
        spread <= 1.25,
    );
    let moved = figure(&found, "/causes/wear_levelling") / 64.0;
    let cost = 100.0 * moved / (figure(&found, "/flash/erases") - moved);
    report.judge(
        format!("`{ftl}` | erases that levelling adds | {cost:.1}%"),
        "≤ 5%",
        cost <= 5.0,
    );
}
