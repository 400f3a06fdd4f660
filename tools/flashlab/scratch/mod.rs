//! A user's command on a scratch image. No process, mount or file is left, however it ends.

pub mod processes;

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use cflashfs::fuse::{MountOptions, table};
use cflashfs::text::printable;
use cflashfs::wear::blame::{self, Unsynced};
use cflashfs::wear::stats::{Snapshot, Survey};
use cflashfs::{Error, Result};
use tempfile::TempDir;

pub use processes::Interrupt;
use processes::{Daemon, Workload};

/// What to run, and how to mount for it.
#[derive(clap::Args)]
pub struct Job {
    /// Options for `cflashfs mount`, separated by commas
    #[arg(short, value_name = "OPTIONS", value_parser = checked)]
    options: Vec<String>,
    /// Run the command this often on the same mount, to get past what only its first run does
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    pub repeat: u32,
    /// The program and its arguments
    #[arg(required = true, last = true)]
    command: Vec<OsString>,
}

fn checked(text: &str) -> Result<String, String> {
    text.parse::<MountOptions>().map(|_| text.to_owned())
}

impl Job {
    fn options(&self) -> String {
        self.options.join(",")
    }

    /// The period of the commit timer.
    pub fn timer(&self) -> Option<Duration> {
        self.options().parse::<MountOptions>().ok()?.commit
    }

    pub fn words(&self) -> Vec<String> {
        let words = self.command.iter();
        words.map(|word| word.to_string_lossy().into()).collect()
    }

    pub fn program(&self) -> String {
        printable(&self.command[0])
    }

    pub fn hint(&self) -> String {
        hint(&self.command[1..])
    }
}

/// The end of a message about a failure. The commonest cause is a file of the caller's.
pub fn hint(arguments: &[OsString]) -> String {
    let words = arguments.iter().map(|word| word.as_bytes());
    let words = words.flat_map(|word| word.split(|byte| b" \t\n;<>'\"=".contains(byte)));
    let mut paths = words.map(|word| Path::new(OsStr::from_bytes(word)));
    let own = |path: &&Path| path.is_relative() && path.file_name().is_some() && path.exists();
    let found = paths.find(own);
    let found = found.and_then(|path| Some((path, std::path::absolute(path).ok()?)));
    let there = "; the command runs inside the mount";
    found.map_or(there.into(), |(path, whole)| {
        let [path, whole] = [path, &whole].map(|it| printable(it.as_os_str()));
        format!("{there}, where your {path} is not: name it as {whole}")
    })
}

/// A folder in `$TMPDIR` for one image and its mount point.
pub struct Scratch {
    pub image: PathBuf,
    dir: PathBuf,
    _folder: TempDir,
}

/// What a job did to an image.
pub struct Trial {
    pub status: ExitStatus,
    /// The time of the command's runs, and that of the last commit and the unmount.
    pub time: Duration,
    pub closing_time: Duration,
    /// Up to a last commit, so with blame, and without what an unmount costs.
    pub work: Snapshot,
    /// To the end of the unmount.
    pub whole: Snapshot,
    pub unsynced: Unsynced,
}

impl Trial {
    /// The erases that the work cost, with fractions.
    pub fn erases(&self) -> f64 {
        self.work
            .erases_spent(self.work.odometer.unwrap_or_default())
    }
}

impl Scratch {
    pub fn new() -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("flashlab-").tempdir();
        let folder = folder.map_err(Error::host(&std::env::temp_dir()))?;
        let real = table::real_path(folder.path())?;
        Ok(Self {
            image: real.join("flash.img"),
            dir: real.join("mnt"),
            _folder: folder,
        })
    }

    fn since(&self, before: &Snapshot) -> Result<Snapshot> {
        let wear = Snapshot::of_image(&self.image, Survey::Glance)?.since(before);
        wear.map_err(|why| Error::Invalid(format!("the first snapshot {why}")))
    }

    /// Mounts the image, with `more_options` after the job's, and runs the job there.
    pub fn run(
        &self,
        job: &Job,
        more_options: &str,
        output_to_stderr: bool,
        interrupt: &Interrupt,
    ) -> Result<Trial> {
        let unmounted = Snapshot::of_image(&self.image, Survey::Glance)?;
        let options = format!("{},{more_options}", job.options());
        let daemon = Daemon::start(&self.image, &self.dir, &options, interrupt)?;
        let mounted = Snapshot::of_image(&self.image, Survey::Glance)?;
        let (start, mut status) = (Instant::now(), ExitStatus::default());
        for _ in 0..job.repeat {
            status = Workload::start(&job.command, &self.dir, output_to_stderr)?.wait(interrupt)?;
            if !status.success() {
                break;
            }
        }
        let time = start.elapsed();
        // If these fail, so does the daemon's last flush, and that gives the cause.
        let root = File::open(&self.dir).inspect(|root| _ = nix::unistd::syncfs(root));
        let unsynced = blame::ask(&self.image).map(|report| report.session.unsynced);
        let _ = root.and_then(|root| root.sync_all());
        let mut work = self.since(&mounted)?;
        // That last sync stood in for the timer.
        let own = fs::read_to_string("/proc/self/comm").unwrap_or_default();
        work.programs = work.programs.map(|all| all.without(own.trim_end()));
        daemon.finish()?;
        Ok(Trial {
            status,
            time,
            closing_time: start.elapsed() - time,
            work,
            whole: self.since(&unmounted)?,
            unsynced: unsynced.unwrap_or_default(),
        })
    }
}
