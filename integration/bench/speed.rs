//! Speed beside fuse2fs, and the latency of readers beside a writer.

use serde_json::Value;

use crate::harness::{Scratch, figure};
use crate::{Report, median, seconds};

const ROUNDS: usize = 5;
/// Each job, its unit, and the least that it should reach of fuse2fs.
const JOBS: [(&str, &str, f64); 6] = [
    ("seq-write", "MiB/s", 2.0),
    ("seq-read", "MiB/s", 2.5),
    ("rand-write", "IOPS", 0.95),
    ("rand-read", "IOPS", 0.95),
    ("synced-write", "IOPS", 0.95),
    ("cp", "files/s", 2.0),
];

/// A filesystem on a 1 GiB image, unless its flags say otherwise.
#[derive(Clone, Copy)]
pub enum Subject<'a> {
    Fuse2fs,
    Cflashfs(&'a str),
}

impl Subject<'_> {
    pub fn format(self) -> Scratch {
        let scratch = Scratch::new();
        std::fs::write(scratch.path("jobs.fio"), include_str!("jobs.fio")).unwrap();
        scratch.sh(&match self {
            Self::Fuse2fs => "mkdir mnt; fallocate -l 1G img; mkfs.ext4 -q -E nodiscard img".into(),
            Self::Cflashfs(flags) => format!("cflashfs format img {flags}"),
        });
        scratch
    }

    /// Runs `job` in a mount of its own, so that the kernel's cache is cold.
    pub fn mounted<T>(self, scratch: &Scratch, job: impl FnOnce() -> T) -> T {
        let Self::Cflashfs(_) = self else {
            let daemon = scratch.start("exec fuse2fs -f -o big_writes img mnt");
            scratch.sh("until mountpoint -q mnt; do sleep 0.01; done");
            let result = job();
            scratch.sh("umount mnt");
            daemon.finish();
            return result;
        };
        scratch.sh("cflashfs mount img mnt");
        let result = job();
        scratch.sh("cflashfs umount mnt");
        result
    }

    /// A fio job's MiB/s if it is sequential, or else its IOPS.
    pub fn fio(self, scratch: &Scratch, job: &str) -> f64 {
        let found = self.mounted(scratch, || {
            fio(scratch, &format!("--section={job} jobs.fio"))
        });
        let direction = if job.ends_with("read") {
            "read"
        } else {
            "write"
        };
        match job.starts_with("seq") {
            true => figure(&found, &format!("/jobs/0/{direction}/bw")) / 1024.0,
            false => figure(&found, &format!("/jobs/0/{direction}/iops")),
        }
    }

    fn all_jobs(self, files: f64) -> [f64; 6] {
        let scratch = self.format();
        JOBS.map(|(job, ..)| match job {
            "cp" => self.mounted(&scratch, || {
                scratch.sh("rm mnt/data");
                files / seconds(|| drop(scratch.sh("cp -r /usr/include mnt/")))
            }),
            _ => self.fio(&scratch, job),
        })
    }
}

pub fn fio(scratch: &Scratch, arguments: &str) -> Value {
    serde_json::from_str(&scratch.sh(&format!(
        "DIR=mnt fio --output-format=json --output=fio.json {arguments}; cat fio.json"
    )))
    .unwrap()
}

pub fn run(report: &mut Report) {
    // This also brings the files into the kernel's cache.
    let files: f64 = Scratch::new()
        .sh("tar c /usr/include 2> /dev/null | cksum > /dev/null; find /usr/include | wc -l")
        .trim()
        .parse()
        .unwrap();
    let subjects = [
        Subject::Fuse2fs,
        Subject::Cflashfs(""),
        Subject::Cflashfs("--code none"),
        Subject::Cflashfs("--ftl block"),
    ];
    // The subjects take turns, so that a slow minute of the machine hits all alike.
    let rounds: Vec<[[f64; 6]; 4]> = (0..ROUNDS)
        .map(|_| subjects.map(|subject| subject.all_jobs(files)))
        .collect();
    let [peer, page, none, block] = [0, 1, 2, 3].map(|subject| {
        [0, 1, 2, 3, 4, 5]
            .map(|job| median(rounds.iter().map(|round| round[subject][job]).collect()))
    });
    let mean = |of: [f64; 6], over: [f64; 6]| {
        (0..6)
            .map(|job| of[job] / over[job])
            .product::<f64>()
            .powf(1.0 / 6.0)
    };

    report.table("Job | fuse2fs | `page` | `block` | `page` ÷ fuse2fs | Target");
    for (n, (job, unit, target)) in JOBS.into_iter().enumerate() {
        let ratio = page[n] / peer[n];
        report.judge(
            format!(
                "{job}, {unit} | {:.0} | {:.0} | {:.0} | {ratio:.2}×",
                peer[n], page[n], block[n]
            ),
            &format!("≥ {target}×"),
            ratio >= target,
        );
    }
    report.judge(
        format!(
            "geometric mean | | | {:.2}× | {:.2}×",
            mean(block, peer),
            mean(page, peer)
        ),
        "≥ 1.5×",
        mean(page, peer) >= 1.5,
    );

    report.table("Job | `none` | `wpfa` ÷ `none` | Target");
    for (n, (job, unit, _)) in JOBS.into_iter().enumerate() {
        report.judge(
            format!("{job}, {unit} | {:.0} | {:.2}×", none[n], page[n] / none[n]),
            "≥ 0.9×",
            page[n] / none[n] >= 0.9,
        );
    }
    latency(report);
}

/// Uncached 4 KiB reads of one file, while another is written on a chip that is 85% full.
fn latency(report: &Report) {
    report.table("99th percentile of a read, µs | Alone | Beside a long write | Beside random writes and their collection");
    for (name, subject) in [
        ("fuse2fs", Subject::Fuse2fs),
        ("`page`", Subject::Cflashfs("")),
        ("`block`", Subject::Cflashfs("--ftl block")),
    ] {
        let scratch = subject.format();
        let found = subject.mounted(&scratch, || {
            scratch.sh("head -c 64M /dev/urandom > mnt/read; head -c 720M /dev/zero > mnt/written");
            ["", "--rw=write --bs=1m", "--rw=randwrite --bs=16k"].map(|writer| {
                let writer = if writer.is_empty() { String::new() } else { format!("--name=writer --filename=mnt/written {writer}") };
                let reader = "--name=reader --filename=mnt/read --rw=randread --bs=4k --thinktime=100 --thinktime_spin=0";
                let found = fio(&scratch, &format!("--time_based --runtime=3 --ramp_time=1 {reader} {writer}"));
                format!("{:.0}", figure(&found, "/jobs/0/read/clat_ns/percentile/99.000000") / 1000.0)
            })
        });
        report.row(format!("{name} | {}", found.join(" | ")));
    }
}
