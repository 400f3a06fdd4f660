//! cflashfs beside UBIFS on Linux's NAND simulator, both with whole pages, in a guest.

use std::path::Path;
use std::process::{Command, Stdio};

use crate::Report;
use crate::harness::Scratch;
use crate::workloads::{self, Rng, random};

/// The workloads whose mean is judged.
const PROGRAMS: [&str; 5] = ["syslog", "state", "wal", "journal", "upgrade"];

pub fn parts() -> impl Iterator<Item = &'static str> {
    workloads::all()
        .map(|workload| workload.name)
        .chain(["boots"])
}

/// What this program does inside the guest.
pub fn run_workload(name: &str, dir: &Path) {
    match name {
        "cold" => random::cold(dir, &mut Rng::named("cold"), 24).unwrap(),
        _ => {
            let workload = workloads::named(name);
            (workload.run)(dir, &mut workload.rng(), 1).unwrap();
        }
    }
}

pub fn run(report: &mut Report) {
    let scratch = Scratch::new();
    let script = [
        include_str!("../guest/lib.sh"),
        include_str!("../guest/wear.sh"),
    ]
    .concat();
    std::fs::write(scratch.path("job"), script).unwrap();
    std::fs::copy(std::env::current_exe().unwrap(), scratch.path("workload")).unwrap();
    let guest = Command::new(env!("CARGO_BIN_EXE_flashlab"))
        .args(["guest", "--timeout", "3h", "job"])
        .args(parts().filter(|part| report.wants(part)))
        .current_dir(scratch.path(""))
        .stderr(Stdio::inherit())
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&guest.stdout);
    assert!(guest.status.success(), "{said}");

    report.table("On nandsim | cflashfs: erases | UBIFS: blocks taken | Ratio | Limit");
    let mut ratios = Vec::new();
    for line in said.lines().filter_map(|line| line.strip_prefix("result ")) {
        let (name, numbers) = line.split_once(' ').unwrap();
        let numbers: Vec<f64> = numbers
            .split_whitespace()
            .map(|n| n.parse().unwrap())
            .collect();
        let (own, ubifs) = (numbers[0], numbers[1]);
        let cells = format!("{name} | {own} | {ubifs} | {:.2}×", own / ubifs);
        if name == "capacity" {
            report.judge(cells, "≥ 56,000 KiB", own >= 56_000.0);
        } else if PROGRAMS.contains(&name) {
            ratios.push(own / ubifs);
            report.judge(cells, "≤ 1×", own <= ubifs);
        } else {
            report.row(cells + " |");
        }
    }
    if ratios.len() == PROGRAMS.len() {
        let mean = ratios
            .iter()
            .product::<f64>()
            .powf(1.0 / ratios.len() as f64);
        let cells = format!("geometric mean of {} | | | {mean:.3}×", PROGRAMS.join(", "));
        report.judge(cells, "≤ 0.55×", mean <= 0.55);
    }
}
