//! Forks into the background. The first process exits only once the mount is ready, or has failed.

use std::fs::File;
use std::io::{self, IsTerminal, PipeWriter, Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::path::Path;

use cflashfs::{Error, Result};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult};

/// The daemon's line to the process that started it.
pub struct Starter(PipeWriter);

/// Returns only in the daemon. Until it is ready, its messages and its failure are the starter's.
/// The process must have no other thread yet.
pub fn detach() -> Result<Starter> {
    let failed = || Error::host::<io::Error>(Path::new("the daemon"));
    let (mut from_daemon, to_starter) = io::pipe().map_err(failed())?;
    // SAFETY: with a single thread, the child inherits no lock that another thread holds.
    match unsafe { unistd::fork() }
        .map_err(io::Error::from)
        .map_err(failed())?
    {
        ForkResult::Child => {
            drop(from_daemon);
            close_inherited(to_starter.as_raw_fd() as u32);
            Ok(Starter(to_starter))
        }
        ForkResult::Parent { child } => {
            drop(to_starter);
            if from_daemon.read_exact(&mut [0]).is_ok() {
                std::process::exit(0);
            }
            match waitpid(child, None) {
                Ok(WaitStatus::Exited(_, status)) => std::process::exit(status),
                ending => Err(Error::Invalid(format!(
                    "the daemon ended before the mount was ready: {ending:?}"
                ))),
            }
        }
    }
}

/// A caller may wait for the end of a pipe that it passed down, or hold a lock through it.
fn close_inherited(kept: u32) {
    for (first, last) in [(3, kept.saturating_sub(1)), (kept + 1, u32::MAX)] {
        // SAFETY: nothing in this process owns a descriptor in these ranges. A kernel
        // without the call leaves them open, which does no harm to the mount.
        unsafe { libc::syscall(libc::SYS_close_range, first, last, 0) };
    }
}

impl Starter {
    /// Lets go of the terminal and of the caller's pipes. Logs go on to a terminal or a file.
    pub fn ready(mut self) {
        let stderr = io::stderr();
        let to_file = stderr
            .as_fd()
            .try_clone_to_owned()
            .and_then(|fd| File::from(fd).metadata())
            .is_ok_and(|found| found.is_file());
        let released = File::options()
            .read(true)
            .write(true)
            .open("/dev/null")
            .and_then(|null| {
                unistd::setsid()?;
                std::env::set_current_dir("/")?;
                unistd::dup2_stdin(&null)?;
                unistd::dup2_stdout(&null)?;
                if !to_file && !stderr.is_terminal() {
                    unistd::dup2_stderr(&null)?;
                }
                Ok(())
            });
        if let Err(error) = released.and(self.0.write_all(&[0])) {
            log::warn!("cannot go into the background: {error}");
        }
    }
}
