//! The filesystems that are timed, each behind the same steps: format, mount, run a job.

use std::fs;
use std::path::PathBuf;

use serde_json::Value;

use crate::harness::{Running, Scratch, figure};
use crate::seconds;

/// A filesystem on a 1 GiB image, unless its flags say otherwise.
#[derive(Clone, Copy)]
pub enum Subject<'a> {
    Fuse2fs,
    /// The daemon that does nothing, with a file of so many MiB.
    Floor(usize),
    Cflashfs(&'a str),
    /// The default image, mounted with `-o noblame`.
    Blameless,
    /// The program that `OLDER` names.
    Older(&'a str),
}

/// A job's speed in its own unit, and the seconds of CPU that the daemon took for it.
#[derive(Clone, Copy)]
pub struct Timing {
    pub rate: f64,
    pub cpu: f64,
}

/// The folder of an older `cflashfs`, and of its `flashstat`.
fn older_folder() -> Option<PathBuf> {
    let program = PathBuf::from(std::env::var_os("OLDER")?);
    let named = program.is_file() && program.ends_with("cflashfs");
    assert!(named, "OLDER must be the path of a program named cflashfs");
    Some(std::path::absolute(program).unwrap().with_file_name(""))
}

impl<'a> Subject<'a> {
    /// The older program, if there is one.
    pub fn older(flags: &'a str) -> Option<Self> {
        older_folder().map(|_| Self::Older(flags))
    }

    /// Runs a script in which `cflashfs` and `flashstat` are this subject's.
    pub fn sh(self, scratch: &Scratch, script: &str) -> String {
        scratch.sh(&self.script(script))
    }

    fn script(self, script: &str) -> String {
        match self {
            Self::Older(_) => format!("PATH=$PWD/older:$PATH; {script}"),
            _ => script.into(),
        }
    }

    pub fn format(self) -> Scratch {
        let scratch = Scratch::new();
        fs::write(scratch.path("jobs.fio"), include_str!("jobs.fio")).unwrap();
        if let Some(folder) = older_folder() {
            std::os::unix::fs::symlink(folder, scratch.path("older")).unwrap();
        }
        let format = match self {
            Self::Fuse2fs => "fallocate -l 1G img; mkfs.ext4 -q -E nodiscard img".into(),
            Self::Floor(_) => "true".into(),
            Self::Blameless => "cflashfs format img".into(),
            Self::Cflashfs(flags) | Self::Older(flags) => format!("cflashfs format img {flags}"),
        };
        self.sh(&scratch, &format!("mkdir mnt; {format}"));
        scratch
    }

    /// Mounts `img` on `mnt`, and gives the daemon.
    pub fn start(self, scratch: &Scratch) -> Running {
        let own = std::env::current_exe().unwrap();
        let command = match self {
            Self::Floor(mib) => format!("'{}' floor {mib}", own.display()),
            Self::Fuse2fs => "fuse2fs -f -o big_writes img mnt".into(),
            Self::Blameless => "cflashfs mount img mnt -f -o noblame".into(),
            _ => "cflashfs mount img mnt -f".into(),
        };
        let daemon = scratch.start(&self.script(&format!("exec {command}")));
        scratch.sh("until mountpoint -q mnt; do sleep 0.01; done");
        daemon
    }

    /// Runs `job` in a mount of its own, so that the kernel's cache is cold.
    pub fn mounted<T>(self, scratch: &Scratch, job: impl FnOnce(&Running) -> T) -> T {
        let daemon = self.start(scratch);
        let result = job(&daemon);
        scratch.sh("umount mnt");
        let end = daemon.finish();
        assert_eq!(end.status, Some(0), "{}", end.stderr);
        result
    }

    /// Times `cp` in files a second, a sequential fio job in MiB/s, or another one in IOPS.
    /// `compress` is the percentage by which fio's data compresses.
    pub fn time(self, scratch: &Scratch, job: &str, compress: u8) -> Timing {
        self.mounted(scratch, |daemon| {
            let files = (job == "cp").then(|| prepare_copy(scratch));
            let before = cpu_seconds(daemon);
            let rate = match files {
                Some(files) => files / seconds(|| drop(scratch.sh("cp -r /usr/include mnt/"))),
                None => {
                    let found = fio(scratch, &format!("--section={job} jobs.fio"), compress);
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
            };
            Timing {
                rate,
                cpu: cpu_seconds(daemon) - before,
            }
        })
    }

    /// The speed of a fio job on random data.
    pub fn fio(self, scratch: &Scratch, job: &str) -> f64 {
        self.time(scratch, job, 0).rate
    }
}

/// Makes room for the copy, brings its files into the kernel's cache, and counts them.
fn prepare_copy(scratch: &Scratch) -> f64 {
    let script =
        "rm -f mnt/data; tar c /usr/include 2> /dev/null | cksum > /dev/null; find /usr/include";
    scratch.sh(script).lines().count() as f64
}

pub fn fio(scratch: &Scratch, arguments: &str, compress: u8) -> Value {
    serde_json::from_str(&scratch.sh(&format!(
        "DIR=mnt COMPRESS={compress} fio --output-format=json --output=fio.json {arguments}; cat fio.json"
    )))
    .unwrap()
}

/// The user and system time of all its threads so far.
pub fn cpu_seconds(daemon: &Running) -> f64 {
    const TICKS_A_SECOND: f64 = 100.0;
    let stat = fs::read_to_string(format!("/proc/{}/stat", daemon.pid())).unwrap();
    let after_name = stat.rsplit_once(')').unwrap().1.split_whitespace();
    let ticks = after_name
        .skip(11)
        .take(2)
        .map(|n| n.parse::<f64>().unwrap());
    ticks.sum::<f64>() / TICKS_A_SECOND
}

/// A number from a status file of `/proc`.
pub fn status_figure(path: impl AsRef<std::path::Path>, key: &str) -> f64 {
    let status = fs::read_to_string(path).unwrap();
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix(key))
        .unwrap();
    line.trim_end_matches("kB").trim().parse().unwrap()
}
