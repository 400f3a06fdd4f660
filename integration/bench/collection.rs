//! Erases on a full chip: in its steady state, and while its files are removed.

use crate::Report;
use crate::workloads::full::{Spread, Steady, removal};

pub const PARTS: [&str; 3] = ["steady", "removal", "collectors"];

pub fn run(report: &mut Report) {
    if report.wants("steady") {
        report.table("Writes | Full | Erases in a window | Limit");
        for (percent, uniform, hot) in [(50, 623, 640), (75, 963, 820), (90, 1635, 1200)] {
            let mut judge = |name: &str, erases: u64, limit: u64| {
                let cells = format!("{name} | {percent}% | {erases}");
                report.judge(cells, &format!("≤ {limit}"), erases <= limit);
            };
            judge(
                "uniform",
                Steady::new(percent, "").settled(Spread::Uniform),
                uniform,
            );
            let mut chip = Steady::new(percent, "");
            judge("hot", chip.settled(Spread::Hot(0)), hot);
            judge("hot, after it has moved", chip.settled(Spread::Hot(5)), hot);
        }
    }
    if report.wants("removal") {
        report.table("Removing from a full chip | Files | Erases | Limit");
        for (name, flags, limit) in [
            ("default", "", 94),
            ("`--capacity 10x`", "--capacity 10x", 192),
        ] {
            let (files, erases) = removal(flags);
            let cells = format!("{name} | {files} | {erases}");
            report.judge(cells, &format!("≤ {limit}"), erases <= limit);
        }
    }
    if report.names("collectors") {
        report.table("Collector, 90% full | Uniform | Hot");
        for gc in ["cost-benefit", "greedy", "fifo"] {
            let erases = |spread| Steady::new(90, &format!("-o gc={gc}")).settled(spread);
            let [uniform, hot] = [Spread::Uniform, Spread::Hot(0)].map(erases);
            report.row(format!("`{gc}` | {uniform} | {hot}"));
        }
    }
}
