//! `--code auto` beside `wpfa`: erases, capacity, and erases against fill.

use std::cell::LazyCell;

use cflashfs::lab::report::plot::Plot;

use crate::workloads::{self, Aged, CHIP};
use crate::{Report, capacity};

pub const PARTS: [&str; 3] = ["capacity", "emptied", "plot"];
const CODES: [&str; 2] = ["wpfa", "auto"];
/// Where the codes must pay off. Elsewhere they may cost 3%.
const LIMITS: [(&str, u64); 3] = [("tree", 850), ("camera", 3300), ("database", 1200)];
const PLOT: &str = "docs/auto.svg";

fn flags(code: &str) -> String {
    format!("{CHIP} --code {code}")
}

pub fn run(report: &mut Report) {
    let chips = LazyCell::new(|| CODES.map(|code| Aged::new(&flags(code))));
    report.table("Workload | `wpfa` | `auto` | `auto` ÷ `wpfa` | Limit");
    for workload in workloads::all() {
        if report.wants(workload.name) {
            let [wpfa, auto] = chips
                .each_ref()
                .map(|chip| chip.measure(&workload, 1).erases);
            let own = LIMITS.iter().find(|limit| limit.0 == workload.name);
            let limit = own.map_or(u64::MAX, |own| own.1).min(wpfa * 103 / 100);
            let ratio = auto as f64 / wpfa as f64;
            let cells = format!("{} | {wpfa} | {auto} | {ratio:.2}×", workload.name);
            report.judge(cells, &format!("≤ {limit}"), auto <= limit);
        }
    }
    report.table("`auto` | Found | Limit");
    if report.wants("capacity") {
        let share = capacity::one_file("--code auto");
        let cells = format!("one file, as a share of the chip | {share:.1}%");
        report.judge(cells, "≥ 83%", share >= 83.0);
    }
    if report.wants("emptied") {
        let chip = Aged::new(&flags("auto"));
        let fill = "cflashfs mount img mnt; cat /dev/urandom > mnt/all";
        chip.scratch().fails(fill, 1, "No space left");
        chip.scratch()
            .sh("sync mnt/all; rm mnt/all; cflashfs umount mnt");
        let (erases, limit) = (
            chip.measure(&workloads::named("tree"), 1).erases,
            LIMITS[0].1,
        );
        let cells = format!("tree, once the chip was filled and emptied | {erases}");
        report.judge(cells, &format!("≤ {limit}"), erases <= limit);
    }
    if report.wants("plot") {
        against_fill(report);
    }
}

fn against_fill(report: &Report) {
    report.table("Cold data, % of the chip | tree under `wpfa` | Under `auto`");
    let tree = workloads::named("tree");
    let found = [0, 8, 16, 24, 32, 40, 46, 50].map(|mib| {
        let erases = CODES.map(|code| Aged::holding(&flags(code), mib).measure(&tree, 1).erases);
        let fill = 100.0 * mib as f64 / 64.0;
        report.row(format!("{fill:.0} | {} | {}", erases[0], erases[1]));
        (fill, erases)
    });
    let title = "Small synced files on a 64 MiB chip";
    let mut plot = Plot::new("auto", title, "Other data (% of the chip)", "Block erases");
    for (n, code) in CODES.into_iter().enumerate() {
        plot.line(code, found.map(|(fill, erases)| (fill, erases[n] as f64)));
    }
    std::fs::write(PLOT, plot.svg().unwrap()).unwrap();
    println!("\nThe plot is in {PLOT}.");
}
