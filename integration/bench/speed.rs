//! Speed beside fuse2fs, an older cflashfs and a daemon that does nothing. Every limit is a ratio
//! within one run. Those against the older program are for release 0.1.0.

use crate::subject::{Subject, Timing};
use crate::{Report, median, quiet, setting};

/// Each job, and its unit.
pub const JOBS: [(&str, &str); 6] = [
    ("seq-write", "MiB/s"),
    ("seq-read", "MiB/s"),
    ("rand-write", "IOPS"),
    ("rand-read", "IOPS"),
    ("synced-write", "IOPS"),
    ("cp", "files/s"),
];
/// The jobs whose calls are so small that FUSE's own cost is the yardstick.
const SMALL_CALLS: [&str; 3] = ["rand-write", "rand-read", "synced-write"];
const PEER: Subject = Subject::Fuse2fs;
const OWN: Subject = Subject::Cflashfs("");

/// `noise` and `settings` run only when they are named.
pub fn parts() -> impl Iterator<Item = &'static str> {
    let others = [
        "noise",
        "random",
        "compressible",
        "mfc",
        "lilifcwa",
        "auto",
        "settings",
    ];
    JOBS.map(|job| job.0).into_iter().chain(others)
}

pub fn run(report: &mut Report) {
    let one_job = JOBS.iter().any(|job| report.names(job.0));
    let both = one_job && !report.names("random") && !report.names("compressible");
    if report.names("noise") {
        noise(report);
    }
    if both || report.wants("random") {
        random(report);
    }
    if both || report.wants("compressible") {
        compressible(report);
    }
    codes(report);
    if report.names("settings") {
        settings(report);
    }
    quiet::run(report);
}

/// The size of the jobs' file, in MiB.
pub fn file_mib() -> usize {
    setting("FILE_MIB", 512)
}

/// For each subject, each job's median over the rounds, with a file of so many MiB. The subjects
/// take turns at each job, and a different one goes first in each round, so that neither a slow
/// minute of the machine nor a place in the order favours one.
pub fn race(subjects: &[Subject<'_>], jobs: &[&str], mib: usize, compress: u8) -> Vec<Vec<Timing>> {
    let prepare = |subject: &Subject<'_>| {
        let scratch = subject.format();
        scratch.sh(&format!("sed -i 's/^size=.*/size={mib}m/' jobs.fio"));
        if !matches!(jobs[0], "seq-write" | "cp") && !matches!(subject, Subject::Floor(_)) {
            subject.time(&scratch, "seq-write", compress);
        }
        scratch
    };
    let mut timings = vec![vec![Vec::new(); jobs.len()]; subjects.len()];
    for round in 0..setting("ROUNDS", 5).max(1) {
        let order = (round..round + subjects.len()).map(|n| n % subjects.len());
        let ready: Vec<_> = order.map(|n| (n, prepare(&subjects[n]))).collect();
        for (place, job) in jobs.iter().enumerate() {
            for (n, scratch) in &ready {
                if SMALL_CALLS.contains(job) || !matches!(subjects[*n], Subject::Floor(_)) {
                    timings[*n][place].push(subjects[*n].time(scratch, job, compress));
                }
            }
        }
    }
    let middle = |rounds: Vec<Timing>| {
        let of = |figure: fn(&Timing) -> f64| match rounds.is_empty() {
            true => f64::NAN,
            false => median(rounds.iter().map(figure).collect()),
        };
        Timing {
            rate: of(|it| it.rate),
            cpu: of(|it| it.cpu),
        }
    };
    let medians = |jobs: Vec<_>| jobs.into_iter().map(middle).collect();
    timings.into_iter().map(medians).collect()
}

pub fn shown(timing: Timing) -> String {
    match timing.rate.is_nan() {
        true => String::new(),
        false => format!("{:.0} ({:.2} s)", timing.rate, timing.cpu),
    }
}

pub fn geometric_mean(of: &[Timing], over: &[Timing]) -> f64 {
    let ratios = of.iter().zip(over).map(|(a, b)| a.rate / b.rate);
    ratios.product::<f64>().powf(1.0 / of.len() as f64)
}

/// The jobs that the command line names, or else all.
fn chosen_jobs(report: &Report) -> (Vec<&'static str>, Vec<&'static str>) {
    let all = !JOBS.iter().any(|job| report.names(job.0));
    JOBS.into_iter()
        .filter(|job| all || report.names(job.0))
        .unzip()
}

fn ratio(of: Timing, over: Timing) -> f64 {
    of.rate / over.rate
}

/// One build against itself: how far a ratio strays from 1 by chance.
fn noise(report: &mut Report) {
    let (jobs, units) = chosen_jobs(report);
    let found = race(&[OWN, OWN], &jobs, file_mib(), 60);
    report.table("Job on 60% compressible data | cflashfs | The same again | Ratio");
    for (n, (job, unit)) in jobs.iter().zip(units).enumerate() {
        let (first, second) = (found[0][n], found[1][n]);
        let ratio = ratio(first, second);
        report.row(format!(
            "{job}, {unit} | {} | {} | {ratio:.2}×",
            shown(first),
            shown(second)
        ));
    }
    let mean = geometric_mean(&found[0], &found[1]);
    report.row(format!("geometric mean | | | {mean:.2}×"));
}

fn random(report: &mut Report) {
    let floor = Subject::Floor(file_mib());
    compare(report, 0, Some(floor), 0.95, |job, [_, _, floor]| {
        SMALL_CALLS
            .contains(&job)
            .then_some(("the floor", floor, 0.8))
    });
}

fn compressible(report: &mut Report) {
    compare(report, 60, None, 1.25, |_, [peer, ..]| {
        Some(("fuse2fs", peer, 1.2))
    });
}

/// `limit` gets a job and its ratios to fuse2fs, the older program and the floor. It gives the
/// name and value of the one that is judged, and the least that this may be. The mean is judged
/// against the older program.
fn compare(
    report: &mut Report,
    compress: u8,
    floor: Option<Subject<'_>>,
    least_mean: f64,
    limit: impl Fn(&str, [f64; 3]) -> Option<(&'static str, f64, f64)>,
) {
    let (jobs, units) = chosen_jobs(report);
    let rivals = [Some(PEER), Subject::older(""), floor];
    let subjects: Vec<_> = [OWN]
        .into_iter()
        .chain(rivals.into_iter().flatten())
        .collect();
    let mut found = race(&subjects, &jobs, file_mib(), compress).into_iter();
    let own = found.next().unwrap();
    let absent = vec![
        Timing {
            rate: f64::NAN,
            cpu: f64::NAN
        };
        jobs.len()
    ];
    let rivals = rivals.map(|rival| rival.and_then(|_| found.next()).unwrap_or(absent.clone()));
    let cells = |ratios: [f64; 3]| {
        let cell = |ratio: f64| {
            if ratio.is_nan() {
                String::new()
            } else {
                format!("{ratio:.2}×")
            }
        };
        ratios.map(cell).join(" | ")
    };

    report.table(&format!(
        "Job on {compress}% compressible data (the daemon's CPU time) | cflashfs | fuse2fs | Older | ÷ fuse2fs | ÷ older | ÷ the floor | Limit"
    ));
    for (n, (job, unit)) in jobs.iter().zip(units).enumerate() {
        let ratios = rivals.each_ref().map(|rival| ratio(own[n], rival[n]));
        let [own, peer, older] = [&own, &rivals[0], &rivals[1]].map(|it| shown(it[n]));
        let row = format!(
            "{job}, {unit} | {own} | {peer} | {older} | {}",
            cells(ratios)
        );
        match limit(job, ratios) {
            Some((name, ratio, least)) => {
                report.judge(row, &format!("≥ {least}× {name}"), ratio >= least)
            }
            None => report.row(row + " |"),
        }
    }
    if jobs.len() == JOBS.len() {
        let means = rivals.each_ref().map(|rival| geometric_mean(&own, rival));
        let row = format!("geometric mean | | | | {}", cells(means));
        match means[1].is_nan() {
            true => report.row(row + " | not judged without OLDER"),
            false => report.judge(
                row,
                &format!("≥ {least_mean}× older"),
                means[1] >= least_mean,
            ),
        }
    }
}

/// The rewrite codes against the older program, and `auto` against fuse2fs.
fn codes(report: &mut Report) {
    report.table(
        "Code and job (the daemon's CPU time) | cflashfs | Beside | Its figure | Ratio | Limit",
    );
    for (code, mib, least) in [("mfc", 64, 0.9), ("lilifcwa", 16, 2.0)] {
        if report.wants(code) {
            let flags = format!("--code {code}");
            let older = Subject::older(&flags);
            let subjects = [Subject::Cflashfs(&flags), older.unwrap_or(PEER)];
            let found = race(&subjects, &["seq-write"], mib, 0);
            let (name, least) = older.map_or(("fuse2fs", None), |_| ("older", Some(least)));
            versus(
                report,
                &format!("`{code}`, seq-write, MiB/s"),
                found[0][0],
                name,
                found[1][0],
                least,
            );
        }
    }
    if report.wants("auto") {
        let found = race(
            &[Subject::Cflashfs("--code auto"), PEER],
            &["seq-write", "cp"],
            file_mib(),
            0,
        );
        for (n, (job, least)) in [("seq-write, MiB/s", 0.3), ("cp, files/s", 1.0)]
            .into_iter()
            .enumerate()
        {
            versus(
                report,
                &format!("`auto`, {job}"),
                found[0][n],
                "fuse2fs",
                found[1][n],
                Some(least),
            );
        }
    }
}

fn versus(
    report: &mut Report,
    what: &str,
    own: Timing,
    name: &str,
    other: Timing,
    least: Option<f64>,
) {
    let ratio = own.rate / other.rate;
    let cells = format!(
        "{what} | {} | {name} | {} | {ratio:.2}×",
        shown(own),
        shown(other)
    );
    match least {
        Some(least) => report.judge(cells, &format!("≥ {least}×"), ratio >= least),
        None => report.row(cells + " |"),
    }
}

/// What the default code costs, and what the other mapping does.
fn settings(report: &mut Report) {
    let subjects = [
        OWN,
        Subject::Cflashfs("--code none"),
        Subject::Cflashfs("--ftl block"),
    ];
    let found = race(&subjects, &JOBS.map(|job| job.0), file_mib(), 0);
    report.table("Job | Default | `--ftl block` | `--code none` | Default ÷ `none` | Limit");
    for (n, (job, unit)) in JOBS.into_iter().enumerate() {
        let [own, none, block] = [0, 1, 2].map(|subject| found[subject][n].rate);
        let cells = format!(
            "{job}, {unit} | {own:.0} | {block:.0} | {none:.0} | {:.2}×",
            own / none
        );
        report.judge(cells, "≥ 0.9×", own / none >= 0.9);
    }
}
