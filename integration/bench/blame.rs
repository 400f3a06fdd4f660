//! What blame costs: a mount beside one with `-o noblame`.

use std::fs::{self, File};
use std::io::Write;

use crate::Report;
use crate::speed::{JOBS, file_mib, geometric_mean, race, shown};
use crate::subject::{Subject, status_figure};

pub const PARTS: [&str; 2] = ["blame", "blame-memory"];

const SUBJECTS: [Subject<'_>; 2] = [Subject::Cflashfs(""), Subject::Blameless];

pub fn run(report: &mut Report) {
    if report.wants("blame") {
        speed(report);
    }
    if report.wants("blame-memory") {
        let [with, without] = SUBJECTS.map(memory_mib);
        report.table("The daemon's memory, MiB | With blame | `noblame` | Difference | Limit");
        let more = with - without;
        let cells = format!("after a million names | {with:.1} | {without:.1} | {more:.1}");
        report.judge(cells, "< 4", more < 4.0);
    }
}

fn speed(report: &mut Report) {
    // Reads pass blame by.
    let mut jobs = JOBS.to_vec();
    jobs.retain(|job| !job.0.ends_with("read"));
    let names: Vec<_> = jobs.iter().map(|job| job.0).collect();
    let found = race(&SUBJECTS, &names, file_mib(), 0);
    report.table("Job (the daemon's CPU time) | With blame | `noblame` | Ratio | Limit");
    for (n, (job, unit)) in jobs.into_iter().enumerate() {
        let (with, without) = (found[0][n], found[1][n]);
        let ratio = with.rate / without.rate;
        report.row(format!(
            "{job}, {unit} | {} | {} | {ratio:.2}× |",
            shown(with),
            shown(without)
        ));
    }
    let mean = geometric_mean(&found[0], &found[1]);
    report.judge(
        format!("geometric mean | | | {mean:.2}×"),
        "≥ 0.97×",
        mean >= 0.97,
    );
}

/// Makes and deletes files with long names, and asks for the report.
fn memory_mib(subject: Subject<'_>) -> f64 {
    let scratch = subject.format();
    subject.mounted(&scratch, |daemon| {
        for n in 0..1_000_000 {
            let path = scratch.path(format!("mnt/{n:0100}"));
            File::create(&path).unwrap().write_all(b"a line\n").unwrap();
            fs::remove_file(path).unwrap();
        }
        scratch.sh("sync mnt; flashstat mnt");
        status_figure(format!("/proc/{}/status", daemon.pid()), "RssAnon:") / 1024.0
    })
}
