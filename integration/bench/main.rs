//! The benchmarks that go through real mounts. `integration/bench.sh` runs them.

mod auto;
mod blame;
mod capacity;
mod codes;
mod collection;
mod crash;
mod floor;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/harness.rs"]
mod harness;
mod life;
mod nandsim;
mod quiet;
mod scale;
mod speed;
mod subject;
mod wear;
#[allow(dead_code, reason = "the tests use the rest")]
mod workloads;

use std::process::ExitCode;
use std::str::FromStr;

/// Prints Markdown tables as their rows come, and remembers whether a limit was broken.
#[derive(Default)]
struct Report {
    missed: bool,
    /// The heading of a table that has no row yet.
    heading: std::cell::Cell<Option<String>>,
    /// The parts that the command line names.
    named: Vec<String>,
}

impl Report {
    /// Starts a table, which is printed only if it gets a row.
    fn table(&self, columns: &str) {
        let rule = "|---".repeat(columns.split('|').count());
        self.heading
            .set(Some(format!("\n| {columns} |\n{rule}|\n")));
    }

    fn row(&self, cells: String) {
        println!("{}| {cells} |", self.heading.take().unwrap_or_default());
    }

    /// A row that ends in a limit.
    fn judge(&mut self, cells: String, limit: &str, met: bool) {
        self.missed |= !met;
        self.row(format!(
            "{cells} | {limit}{}",
            if met { "" } else { ": MISSED" }
        ));
    }

    /// Whether to run a part. Without names on the command line, all run.
    fn wants(&self, part: &str) -> bool {
        self.named.is_empty() || self.names(part)
    }

    /// Whether to run a part that runs only when it is named.
    fn names(&self, part: &str) -> bool {
        self.named.iter().any(|name| name == part)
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

/// A number from the environment.
fn setting<T: FromStr>(name: &str, default: T) -> T {
    std::env::var(name).map_or(default, |text| {
        text.parse()
            .unwrap_or_else(|_| panic!("{name} must be a whole number"))
    })
}

fn main() -> ExitCode {
    // Cargo adds `--bench`.
    let mut words = std::env::args().skip(1).filter(|word| word != "--bench");
    let workloads = || workloads::all().map(|workload| workload.name);
    let mode = words.next().unwrap_or_default();
    let (run, parts): (fn(&mut Report), Vec<&str>) = match mode.as_str() {
        "wear" => (
            wear::run,
            workloads()
                .chain(wear::PARTS)
                .chain(collection::PARTS)
                .chain(capacity::PARTS)
                .collect(),
        ),
        "nandsim" => (nandsim::run, nandsim::parts().collect()),
        "workload" => {
            let [name, dir] = [(); 2].map(|()| words.next().unwrap());
            nandsim::run_workload(&name, dir.as_ref());
            return ExitCode::SUCCESS;
        }
        "chips" => (wear::chips, workloads().collect()),
        "auto" => (auto::run, workloads().chain(auto::PARTS).collect()),
        "life" => (life::run, life::PARTS.into()),
        "speed" => (
            |report| [speed::run, blame::run].iter().for_each(|run| run(report)),
            speed::parts()
                .chain(quiet::PARTS)
                .chain(blame::PARTS)
                .collect(),
        ),
        // The speed benchmark starts this program again, as one of its daemons.
        "floor" => {
            floor::serve(words.next().unwrap().parse().unwrap());
            return ExitCode::SUCCESS;
        }
        "scale" => (scale::run, scale::PARTS.into()),
        "crash" => (crash::run, crash::PARTS.into()),
        "codes" => (codes::run, codes::PARTS.into()),
        _ => {
            println!("run this through integration/bench.sh");
            return ExitCode::SUCCESS;
        }
    };
    let mut report = Report {
        named: words.collect(),
        ..Report::default()
    };
    if let Some(name) = report
        .named
        .iter()
        .find(|name| !parts.contains(&name.as_str()))
    {
        eprintln!(
            "{mode} has no part {name:?}; its parts are: {}",
            parts.join(" ")
        );
        return ExitCode::from(2);
    }
    run(&mut report);
    ExitCode::from(u8::from(report.missed))
}
