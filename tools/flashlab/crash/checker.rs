//! Runs the user's checker on states, on every core.
//!
//! Each run has a mount to itself, which shows a copy of the state, so what a checker changes is
//! gone with the next. Its process group ends with it.

use std::ffi::{OsStr, OsString};
use std::io::{self, PipeReader, Read, Seek, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::{Child, ExitStatus};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use cflashfs::lab::crash::{Checker, History, State, Verdict};
use cflashfs::lab::parallel;
use cflashfs::lab::recording::{Mount, Tree};
use cflashfs::text::printable;
use cflashfs::{Error, Result};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::Signal;
use parking_lot::Mutex;

use crate::scratch::Interrupt;
use crate::scratch::processes::{command_in, locate, signal_group, start_failure};

/// How much of the end of a checker's output is kept.
const OUTPUT_BYTES: usize = 2048;
/// How long to wait for output before looking at the clock, in milliseconds.
const TICK: u8 = 10;
/// A process closes its output this little before it can be collected.
const LAST_MOMENT: Duration = Duration::from_micros(200);

pub struct Program<'a> {
    name: OsString,
    program: PathBuf,
    arguments: Vec<OsString>,
    timeout: Duration,
    interrupt: &'a Interrupt,
    /// Those that no checker is using.
    mounts: Mutex<Vec<Mount>>,
}

/// A checker's process. Dropping it ends its group.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        signal_group(&self.0, Signal::SIGKILL);
        let _ = self.0.wait();
    }
}

/// Adds what `pipe` has within `wait` milliseconds to `said`, and gives its length. That is
/// zero once the pipe is closed.
fn listen(mut pipe: &PipeReader, said: &mut Vec<u8>, wait: u8) -> Option<usize> {
    let (mut ready, mut buffer) = ([PollFd::new(pipe.as_fd(), PollFlags::POLLIN)], [0; 1 << 16]);
    poll(&mut ready, wait).ok().filter(|&count| count > 0)?;
    let len = pipe.read(&mut buffer).ok()?;
    said.extend(&buffer[..len]);
    said.drain(..said.len().saturating_sub(OUTPUT_BYTES));
    Some(len)
}

impl<'a> Program<'a> {
    pub fn new(name: &OsStr, timeout: Duration, interrupt: &'a Interrupt) -> Result<Self> {
        let is_line = name.as_encoded_bytes().contains(&b' ') && !Path::new(name).exists();
        let (program, arguments) = match is_line {
            true => ("sh".into(), vec!["-c".into(), name.into()]),
            false => (locate(name)?, Vec::new()),
        };
        // The command may take long, so a mistyped path is refused before it.
        if program.is_absolute() {
            program.metadata().map_err(Error::host(name.as_ref()))?;
        }
        Ok(Self {
            name: name.into(),
            program,
            arguments,
            timeout,
            interrupt,
            mounts: Mutex::default(),
        })
    }

    /// The checker's status, unless it ran out of time, and the end of its output.
    fn run(&self, dir: &Path, printed: &[u8]) -> Result<(Option<ExitStatus>, Vec<u8>)> {
        let mut command = command_in(dir, &self.program, &self.arguments);
        let mut connect = || -> io::Result<_> {
            let (mut input, (pipe, output)) = (tempfile::tempfile()?, io::pipe()?);
            input.write_all(printed).and_then(|()| input.rewind())?;
            command
                .stdin(input)
                .stdout(output.try_clone()?)
                .stderr(output);
            Ok(pipe)
        };
        let pipe = connect().map_err(Error::host(&std::env::temp_dir()))?;
        let mut running = Running(
            command
                .spawn()
                .map_err(|error| start_failure(&self.name, error))?,
        );
        drop(command);
        let (start, mut said) = (Instant::now(), Vec::new());
        loop {
            if listen(&pipe, &mut said, TICK) == Some(0) {
                std::thread::sleep(LAST_MOMENT);
            }
            let status = running
                .0
                .try_wait()
                .map_err(Error::host(self.name.as_ref()))?;
            if status.is_some() || start.elapsed() > self.timeout {
                listen(&pipe, &mut said, 0);
                return Ok((status, said));
            }
            self.interrupt.check()?;
        }
    }
}

impl Checker for Program<'_> {
    fn check(&self, tree: Tree, printed: &[u8]) -> Result<Verdict> {
        let idle = self.mounts.lock().pop();
        let mount = idle.map_or_else(|| Mount::new(Tree::without_bytes()), Ok)?;
        mount.show(tree);
        let (status, said) = self.run(mount.dir(), printed)?;
        // The mount's place is chance, and must not change the report.
        let said = String::from_utf8_lossy(&said).replace(&*mount.dir().to_string_lossy(), ".");
        self.mounts.lock().push(mount);
        let name = printable(&self.name);
        Ok(match status {
            Some(status) if status.success() => Verdict::Sound,
            Some(status) if said.trim().is_empty() => {
                Verdict::Broken(format!("{name} failed ({status})\n"))
            }
            Some(_) => Verdict::Broken(said),
            None => Verdict::Broken(format!(
                "{said}{name} did not end within {:?} (--timeout)\n",
                self.timeout
            )),
        })
    }

    fn check_all(&self, history: &History, states: &[State]) -> Result<Vec<Verdict>> {
        let failed = AtomicBool::new(false);
        let check = |state: &State| {
            self.go_on()?;
            self.check(history.build(state)?, history.printed(state))
        };
        let verdicts = parallel::map("checking", 0, states, |state, _| {
            let verdict = (!failed.load(Ordering::Relaxed)).then(|| check(state));
            failed.fetch_or(matches!(verdict, Some(Err(_))), Ordering::Relaxed);
            verdict
        });
        // States are skipped only after an error, which is then the result.
        verdicts.into_iter().flatten().collect()
    }

    fn go_on(&self) -> Result<()> {
        self.interrupt.check()
    }
}
