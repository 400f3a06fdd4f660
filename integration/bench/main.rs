//! The benchmarks that go through real mounts. `integration/bench.sh` runs them.

mod codes;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/harness.rs"]
mod harness;
mod scale;
mod speed;
mod wear;
mod workloads;

use std::process::ExitCode;

/// Prints a Markdown table as its rows come, and remembers whether a target was missed.
#[derive(Default)]
struct Report {
    missed: bool,
}

impl Report {
    fn table(&self, columns: &str) {
        println!(
            "\n| {columns} |\n{}|",
            "|---".repeat(columns.split('|').count())
        );
    }

    fn row(&self, cells: String) {
        println!("| {cells} |");
    }

    /// A row that ends in a target.
    fn judge(&mut self, cells: String, target: &str, met: bool) {
        self.missed |= !met;
        self.row(format!(
            "{cells} | {target}{}",
            if met { "" } else { ": MISSED" }
        ));
    }
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn seconds(job: impl FnOnce()) -> f64 {
    let start = std::time::Instant::now();
    job();
    start.elapsed().as_secs_f64()
}

fn main() -> ExitCode {
    let mut report = Report::default();
    match std::env::args().nth(1).as_deref() {
        Some("wear") => wear::run(&mut report),
        Some("speed") => speed::run(&mut report),
        Some("scale") => scale::run(&mut report),
        Some("codes") => codes::run(&mut report),
        _ => println!("run this through integration/bench.sh"),
    }
    ExitCode::from(u8::from(report.missed))
}
