//! The daemon and the user's command of one run. Dropping either one ends it.
//!
//! Each has a process group of its own, so Ctrl-C reaches only flashlab, which ends them in order.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, Seek};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::path::{self, Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use cflashfs::fuse::table;
use cflashfs::text::printable;
use cflashfs::{Error, Result};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};

const DAEMON: &str = "cflashfs";
pub const POLL: Duration = Duration::from_millis(5);
/// How long a command has between SIGTERM and SIGKILL.
pub const GRACE: Duration = Duration::from_secs(2);

/// Whether a signal has asked the program to end.
pub struct Interrupt(Arc<AtomicBool>);

impl Interrupt {
    pub fn catch() -> Result<Self> {
        let flag = Arc::default();
        for signal in [SIGINT, SIGTERM, SIGHUP, SIGQUIT] {
            signal_hook::flag::register(signal, Arc::clone(&flag))
                .map_err(Error::host(Path::new("the signal handler")))?;
        }
        Ok(Self(flag))
    }

    pub fn check(&self) -> Result<()> {
        match self.0.load(Ordering::Relaxed) {
            true => Err(Error::Invalid(
                "interrupted before the last run ended".into(),
            )),
            false => Ok(()),
        }
    }
}

/// Signals the group that `leader` began, and says whether any of it is left.
pub fn signal_group(leader: &Child, signal: impl Into<Option<Signal>>) -> bool {
    killpg(Pid::from_raw(leader.id() as i32), signal.into()).is_ok()
}

/// `cflashfs mount` in the foreground, so that its last flush can be waited for.
pub struct Daemon {
    process: Child,
    dir: PathBuf,
    log: PathBuf,
}

impl Daemon {
    /// Returns once `dir`, which is a real path, is usable.
    pub fn start(image: &Path, dir: &Path, options: &str, interrupt: &Interrupt) -> Result<Self> {
        let beside = std::env::current_exe().map(|own| own.with_file_name(DAEMON));
        let program = beside.ok().filter(|program| program.is_file());
        let log = image.with_extension("log");
        let process = Command::new(program.unwrap_or(DAEMON.into()))
            .args(["mount", "-f", "-o", options])
            .args([image, dir])
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(File::create(&log).map_err(Error::host(&log))?)
            .process_group(0)
            .spawn();
        let process = process.map_err(|error| {
            Error::Invalid(format!(
                "cannot run {DAEMON}: {error}; install it beside flashlab, or on PATH"
            ))
        })?;
        let dir = dir.to_owned();
        let mut daemon = Self { process, dir, log };
        while table::mount_on(&daemon.dir)?.is_none() {
            if let Ok(Some(status)) = daemon.process.try_wait() {
                return Err(daemon.failure(status));
            }
            interrupt.check()?;
            sleep(POLL);
        }
        Ok(daemon)
    }

    /// Unmounts, and returns once everything is on the chip.
    pub fn finish(mut self) -> Result<()> {
        match self.stop().map_err(Error::host(Path::new(DAEMON)))? {
            status if status.success() => Ok(()),
            status => Err(self.failure(status)),
        }
    }

    fn stop(&mut self) -> io::Result<ExitStatus> {
        if self.process.try_wait()?.is_none() {
            signal_group(&self.process, Signal::SIGTERM);
        }
        self.process.wait()
    }

    fn failure(&self, status: ExitStatus) -> Error {
        let log = fs::read_to_string(&self.log).unwrap_or_default();
        let last_words = log.lines().last().unwrap_or("no message");
        Error::Invalid(format!("the scratch mount failed ({status}): {last_words}"))
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.stop();
        // A daemon that was killed has left its mount.
        if let Ok(Some(mount)) = table::mount_on(&self.dir)
            && let Err(error) = mount.detach(true)
        {
            log::warn!("{error}");
        }
    }
}

/// The user's command, with whatever it started.
pub struct Workload {
    process: Child,
}

/// Every run gets the same input: all of a redirected file, or else nothing.
fn same_input() -> Option<File> {
    let mut file = File::from(io::stdin().as_fd().try_clone_to_owned().ok()?);
    (file.metadata().ok()?.is_file() && file.rewind().is_ok()).then_some(file)
}

/// A program as the user named it. A path is the caller's, and a bare name is looked up in PATH.
pub fn locate(name: &OsStr) -> Result<PathBuf> {
    match name.as_encoded_bytes().contains(&b'/') {
        true => path::absolute(name).map_err(Error::host(name.as_ref())),
        false => Ok(name.into()),
    }
}

/// `program`, ready to start in `dir` as a process group of its own.
pub fn command_in(dir: &Path, program: &Path, arguments: &[OsString]) -> Command {
    let mut command = Command::new(program);
    command.args(arguments).process_group(0);
    command.current_dir(dir).env("PWD", dir);
    command.stdin(same_input().map_or_else(Stdio::null, Stdio::from));
    command
}

/// Why the program that the user named could not be started.
pub fn start_failure(name: &OsStr, error: io::Error) -> Error {
    let name = Path::new(name);
    match error.kind() {
        io::ErrorKind::NotFound if name.is_file() && name.parent() == Some(Path::new("")) => {
            let name = printable(name.as_os_str());
            Error::Invalid(format!("{name} is not on PATH; name yours as ./{name}"))
        }
        _ => Error::host(name)(error),
    }
}

impl Workload {
    /// Starts `argv`, which is not empty, in `dir`.
    pub fn start(argv: &[OsString], dir: &Path, output_to_stderr: bool) -> Result<Self> {
        let mut command = command_in(dir, &locate(&argv[0])?, &argv[1..]);
        if output_to_stderr {
            command.stdout(io::stderr());
        }
        let process = command.spawn();
        let process = process.map_err(|error| start_failure(&argv[0], error))?;
        Ok(Self { process })
    }

    /// Waits for the command itself. What it left in the background is ended.
    pub fn wait(mut self, interrupt: &Interrupt) -> Result<ExitStatus> {
        loop {
            let ended = self.process.try_wait();
            if let Some(status) = ended.map_err(Error::host(Path::new("the command")))? {
                return Ok(status);
            }
            interrupt.check()?;
            sleep(POLL);
        }
    }
}

impl Drop for Workload {
    fn drop(&mut self) {
        let start = Instant::now();
        let mut left = signal_group(&self.process, Signal::SIGTERM);
        while left && start.elapsed() < GRACE {
            sleep(POLL);
            // Until it is collected, a leader that has ended still counts as a member.
            let _ = self.process.try_wait();
            left = signal_group(&self.process, None);
        }
        if left {
            signal_group(&self.process, Signal::SIGKILL);
        }
        let _ = self.process.wait();
    }
}
