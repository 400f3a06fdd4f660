//! Erases for each workload, capacity, and wear levelling.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::Report;
use crate::harness::{Scratch, figure};
use crate::workloads::{WORKLOADS, config, logger, measure};

const CHIP: &str = "--chip slc-2k --size 64M";
const BLOCK: u64 = 128 << 10;

pub fn run(report: &mut Report) {
    report.table("Workload | Written, in blocks | `page`: erases (worst block) | `block` | Best peer | Target for `page`");
    for workload in WORKLOADS {
        let [page, block] = ["page", "block"]
            .map(|ftl| measure(ftl, workload.name, |dir, rng| (workload.run)(dir, rng, 1)));
        let [of_page, of_block] =
            [&page, &block].map(|wear| format!("{} ({})", wear.erases, wear.worst_block));
        let cells = format!(
            "{} | {} | {of_page} | {of_block} | {}",
            workload.name,
            page.host_bytes / BLOCK,
            workload.best_peer
        );
        report.judge(
            cells,
            &format!("≤ {}", workload.target),
            page.erases <= workload.target,
        );
    }

    report.table(
        "Other sizes, `page` | Syncs | Erases | Pages erased for each sync, beyond its data",
    );
    let variants: [(&str, u64, fn(&_, &mut _, _) -> _); 6] = [
        ("logger, 40-byte lines", 250_000, logger::<40>),
        ("logger, 400-byte lines", 25_000, logger::<400>),
        ("logger, 1,600-byte lines", 6250, logger::<1600>),
        ("logger, 5,000-byte lines", 2000, logger::<5000>),
        ("config, 60-byte files", 30_000, config::<60>),
        ("config, 3,000-byte files", 30_000, config::<3000>),
    ];
    for (name, syncs, run) in variants {
        let wear = measure("page", name, |dir, rng| run(dir, rng, 1));
        let overhead = (wear.erases * BLOCK - wear.host_bytes) as f64 / 2048.0 / syncs as f64;
        report.row(format!(
            "{name} | {syncs} | {} | {overhead:.2}",
            wear.erases
        ));
    }

    report.table("Mapping | Measure | Found | Target");
    for ftl in ["page", "block"] {
        let scratch = Scratch::mounted(&format!("{CHIP} --ftl {ftl}"));
        scratch.fails("cat /dev/zero > mnt/all", 1, "No space left");
        let share = 100.0 * fs::metadata(scratch.path("mnt/all")).unwrap().len() as f64
            / (512 * BLOCK) as f64;
        report.judge(
            format!("`{ftl}` | share of the chip that one file gets | {share:.1}%"),
            "≥ 85%",
            share >= 85.0,
        );
        levelling(report, ftl);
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
    rng.fill(&mut piece);
    let found = loop {
        (0..500).for_each(|_| hot.write_all_at(&piece, rng.u64(..64) * BLOCK).unwrap());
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
