//! How many crash states are judged in a second, on a small tree and on two of 100 MB.

use serde_json::Value;

use crate::harness::{Scratch, figure};
use crate::{Report, seconds};

pub const PARTS: [&str; 2] = ["files", "one-file"];

/// It rewrites pages of the file `data`, which may be large, and replaces another.
const COMMAND: &str = "for n in $(seq 20); do
    dd if=/dev/urandom of=data bs=4k count=2 seek=$((n * 5)) conv=notrunc status=none
    seq $n 999 > state.tmp; mv state.tmp state; [ $((n % 5)) != 0 ] || sync data
done";

/// The states a second, from the start of the recording to the report.
fn rate(tree: &str) -> f64 {
    let scratch = Scratch::new();
    scratch.sh(&format!(
        "mkdir old; cd old; head -c 1M /dev/urandom > data; {tree}"
    ));
    let mut report = Value::Null;
    let time = seconds(|| {
        let crash = format!("flashlab crash --json --from old --check true -- sh -c '{COMMAND}'");
        report = serde_json::from_str(&scratch.sh(&crash)).unwrap();
    });
    figure(&report, "/states") / time
}

pub fn run(report: &mut Report) {
    report.table(
        "Tree | States a second, with a checker that does nothing | Beside a tree of 1 MB | Limit",
    );
    let small = rate(":");
    let many = "for d in $(seq 100); do mkdir $d; head -c 1000000 /dev/urandom | split -b 10000 - $d/; done";
    let trees = [
        ("10,000 files of 10 kB", many),
        (
            "one file of 100 MB",
            "head -c 100000000 /dev/urandom > data",
        ),
    ];
    for (part, (name, tree)) in PARTS.into_iter().zip(trees) {
        if report.wants(part) {
            let rate = rate(tree);
            report.judge(
                format!("{name} | {rate:.0} | {:.2}", rate / small),
                "≥ 100",
                rate >= 100.0,
            );
        }
    }
}
