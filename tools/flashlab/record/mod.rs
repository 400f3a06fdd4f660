//! `flashlab record`, and the flags with which `life` and `crash` get their recording.

mod chroot;
mod family;

use std::ffi::OsString;
use std::fs::Permissions;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use cflashfs::fuse::table;
use cflashfs::image::{Observer, parse_age};
use cflashfs::lab::recording::{Ending, Reach, Recorder, Summary};
use cflashfs::text::printable;
use cflashfs::units::format_size;
use cflashfs::{Error, Result, program};
use indicatif::ProgressBar;
use tempfile::TempPath;

use crate::scratch::processes::{command_in, locate, start_failure};
use crate::scratch::{self, Interrupt};
use family::Family;

const EXAMPLES: &str = "\
The command runs without a shell, in a scratch folder: name your own files by absolute paths.
The recording holds every byte of --from, and every byte that the command writes or prints.

Examples:
  flashlab record hour.rec -- ./hour.sh
  flashlab record meter.rec --from rootfs --chroot --duration 10min -- /usr/bin/meter
  flashlab life --fs ext4,f2fs --stands-for 1h --recording hour.rec";

/// Record what a command does to its files, for `life` and `crash`
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The recording to write
    file: PathBuf,
    #[command(flatten)]
    flags: RunFlags,
    /// The program and its arguments
    #[arg(required = true, last = true)]
    command: Vec<OsString>,
}

/// How to run a command.
#[derive(clap::Args)]
struct RunFlags {
    /// Start from a copy of this folder
    #[arg(long, value_name = "DIR")]
    from: Option<PathBuf>,
    /// Run the command this often in the same folder, to get past what only its first run does
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    repeat: Option<u32>,
    /// End each run after this long, such as 90s or 10min: for a daemon
    #[arg(long, value_name = "DURATION", value_parser = some_time)]
    duration: Option<Duration>,
    /// Make the copy of --from the command's root folder, so that absolute paths are recorded
    #[arg(long, requires = "from")]
    chroot: bool,
}

/// A command to record, or a recording that was made before.
#[derive(clap::Args)]
pub struct Source {
    /// Use this file from `flashlab record`, in place of a command
    #[arg(long, value_name = "FILE", conflicts_with_all = ["from", "repeat", "duration", "chroot", "command"])]
    recording: Option<PathBuf>,
    #[command(flatten)]
    flags: RunFlags,
    /// The program and its arguments
    #[arg(required_unless_present = "recording", last = true)]
    command: Vec<OsString>,
}

/// Where the command's standard output is shown.
#[derive(Clone, Copy)]
pub enum Echo {
    Stdout,
    Stderr,
    Nowhere,
}

/// A whole recording, in which no run failed.
pub struct Recorded {
    pub path: PathBuf,
    pub summary: Summary,
    _temporary: Option<TempPath>,
}

/// For clap: a duration above zero.
pub fn some_time(text: &str) -> Result<Duration, String> {
    let time = Some(parse_age(text)?).filter(|time| !time.is_zero());
    time.ok_or("it must be longer than no time".into())
}

struct Copying<'a> {
    bar: ProgressBar,
    interrupt: &'a Interrupt,
}

impl Observer for Copying<'_> {
    fn progress(&mut self, done: u64, total: u64) -> Result<()> {
        if done > 0 {
            self.bar.set_length(total);
            self.bar.set_position(done);
        }
        self.interrupt.check()
    }
}

impl RunFlags {
    fn run_once(
        &self,
        argv: &[OsString],
        recorder: &Recorder,
        interrupt: &Interrupt,
    ) -> Result<Ending> {
        let (program, reach) = match self.chroot {
            true => (PathBuf::from(&argv[0]), Reach::TreeOnly),
            false => (locate(&argv[0])?, Reach::Host),
        };
        let mut command = command_in(recorder.dir(), &program, &argv[1..]);
        if self.chroot {
            chroot::prepare(&mut command, recorder.dir());
        }
        let mut family = Family::expect(recorder);
        let (leader, run) = recorder
            .spawn(&mut command, reach)
            .map_err(|error| match reach {
                Reach::TreeOnly => chroot::failure(&argv[0], &error),
                Reach::Host => start_failure(&argv[0], error),
            })?;
        let (ending, left_running) = family.wait(leader, self.duration, interrupt)?;
        drop(family);
        recorder.end_run(run, ending, left_running)?;
        Ok(ending)
    }

    /// Records `runs` runs of `argv` into `file`. A run that fails is an error.
    fn record(
        &self,
        argv: &[OsString],
        runs: u32,
        file: &Path,
        echo: Echo,
        interrupt: &Interrupt,
    ) -> Result<Summary> {
        let echo: Box<dyn Write + Send> = match echo {
            Echo::Stdout => Box::new(io::stdout()),
            Echo::Stderr => Box::new(io::stderr()),
            Echo::Nowhere => Box::new(io::sink()),
        };
        let bar = program::progress_bar("copying", 1);
        let mut copying = Copying { bar, interrupt };
        let recorder = Recorder::start(file, argv, self.from.as_deref(), echo, &mut copying)?;
        drop(copying);
        for _ in 0..runs {
            if self.run_once(argv, &recorder, interrupt)?.failed() {
                break;
            }
        }
        recorder.finish()?;
        let summary = Summary::of(file)?;
        match summary.failure() {
            Some(failure) if self.chroot => Err(Error::Invalid(failure)),
            Some(failure) => Err(Error::Invalid(failure + &scratch::hint(&argv[1..]))),
            None => Ok(summary),
        }
    }
}

fn temporary_in(dir: &Path, mode: u32) -> Result<TempPath> {
    let mut builder = tempfile::Builder::new();
    builder.prefix("flashlab-").suffix(".rec");
    let file = builder
        .permissions(Permissions::from_mode(mode))
        .tempfile_in(dir);
    Ok(file.map_err(Error::host(dir))?.into_temp_path())
}

impl Source {
    /// The user's `--repeat`.
    pub fn repeat(&self) -> Option<u32> {
        self.flags.repeat
    }

    pub fn is_command(&self) -> bool {
        self.recording.is_none()
    }

    pub fn has_starting_tree(&self) -> bool {
        self.flags.from.is_some()
    }

    /// Records `runs` runs of the command into a temporary file, or checks the user's recording.
    pub fn obtain(&self, runs: u32, echo: Echo, interrupt: &Interrupt) -> Result<Recorded> {
        let Some(path) = self.recording.clone() else {
            let file = temporary_in(&std::env::temp_dir(), 0o600)?;
            return Ok(Recorded {
                summary: self
                    .flags
                    .record(&self.command, runs, &file, echo, interrupt)?,
                path: file.to_path_buf(),
                _temporary: Some(file),
            });
        };
        if path.metadata().is_ok_and(|found| !found.is_file()) {
            let path = printable(path.as_os_str());
            return Err(Error::Invalid(format!(
                "{path} is not a regular file, as a recording must be"
            )));
        }
        let summary = Summary::of(&path)?;
        match summary.failure() {
            Some(failure) => Err(Error::Invalid(format!("in the recording, {failure}"))),
            None => Ok(Recorded {
                path,
                summary,
                _temporary: None,
            }),
        }
    }
}

pub fn run(args: &Args) -> Result<()> {
    let (target, name) = (
        table::real_path(&args.file)?,
        printable(args.file.as_os_str()),
    );
    if target.metadata().is_ok_and(|found| !found.is_file()) {
        return Err(Error::Invalid(format!("{name} is not a regular file")));
    }
    let interrupt = Interrupt::catch()?;
    // An older recording stays until the new one is whole.
    let file = temporary_in(target.parent().unwrap_or(&target), 0o666)?;
    let runs = args.flags.repeat.unwrap_or(1);
    let summary = args
        .flags
        .record(&args.command, runs, &file, Echo::Stdout, &interrupt)?;
    let synced = std::fs::File::open(&file).and_then(|file| file.sync_all());
    let saved = synced.and_then(|()| Ok(file.persist(&target)?));
    saved.map_err(Error::host(&args.file))?;

    let total = |of: fn(&_) -> u64| summary.runs.iter().map(of).sum::<u64>();
    let [changes, syncs] = [total(|run| run.changes), total(|run| run.syncs)];
    let written = format_size(total(|run| run.bytes_written));
    // Standard output is the command's.
    let mut report =
        format!("{name}: runs {runs}, changes {changes}, syncs {syncs}, written {written}\n");
    for doubt in summary.doubts().iter().chain(&summary.warnings) {
        report += &format!("warning: {doubt}\n");
    }
    let _ = io::stderr().write_all(report.as_bytes());
    Ok(())
}
