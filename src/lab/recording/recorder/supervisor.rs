//! Follows one run through the filter: records its `sync` and `syncfs`, and notes the files that
//! it writes outside the tree.

use std::collections::BTreeMap;
use std::ffi::{CStr, OsStr};
use std::fs::{self, File};
use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::SystemTime;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::filter::{Answer, Listener, Request};
use super::{Journal, Reach, Stores};
use crate::fuse::table;
use crate::lab::recording::Call;

/// How many paths outside the tree are watched, and how many a recording names.
const WATCHED: usize = 4096;
const NAMED: usize = 8;
/// What lies here is no stored file, or is one that the user gave the command for its output.
const NOT_FILES: [&str; 5] = ["/proc", "/sys", "/dev/fd", "/dev/stdout", "/dev/stderr"];

pub(super) struct Supervisor {
    /// Closing it ends the thread.
    stop: PipeWriter,
    thread: JoinHandle<Vec<PathBuf>>,
}

/// What changes when a regular file is written.
fn version(path: &Path) -> Option<(u64, SystemTime)> {
    let found = fs::metadata(path).ok().filter(fs::Metadata::is_file)?;
    Some((found.len(), found.modified().ok()?))
}

struct Watch {
    journal: Arc<Journal>,
    dir: PathBuf,
    /// The files outside that were opened for writing, and how they were before.
    outside: BTreeMap<PathBuf, Option<(u64, SystemTime)>>,
}

impl Watch {
    fn sync_all(&self, thread: u32) -> Answer {
        let program = self.journal.prepare(thread, Stores::First);
        // The run's end reports a failure.
        let _ = self.journal.log(&program, Call::SyncAll);
        // Syncing the host's disks would only slow the command down.
        Answer::Done
    }

    fn note_open(&mut self, thread: u32, dir: i32, address: u64) -> Option<()> {
        let mut bytes = [0; libc::PATH_MAX as usize];
        let memory = File::open(format!("/proc/{thread}/mem")).ok()?;
        let len = memory.read_at(&mut bytes, address).ok()?;
        let path = CStr::from_bytes_until_nul(&bytes[..len]).ok()?;
        let base = match dir {
            libc::AT_FDCWD => format!("/proc/{thread}/cwd"),
            fd => format!("/proc/{thread}/fd/{fd}"),
        };
        let path = fs::read_link(base)
            .unwrap_or_default()
            .join(OsStr::from_bytes(path.to_bytes()));
        let stored = |path: &PathBuf| !NOT_FILES.iter().any(|top| path.starts_with(top));
        let path = table::real_path(&Some(path).filter(stored)?)
            .ok()
            .filter(stored)?;
        // Python keeps what it has compiled beside its modules.
        let cache = path.iter().any(|name| name == "__pycache__");
        if !path.starts_with(&self.dir) && !cache && self.outside.len() < WATCHED {
            self.outside
                .entry(path)
                .or_insert_with_key(|path| version(path));
        }
        Some(())
    }

    fn decide(&mut self, thread: u32, request: Request) -> Answer {
        match request {
            Request::Sync => return self.sync_all(thread),
            Request::Syncfs { fd } => {
                let device = |path: &Path| fs::metadata(path).map(|found| found.dev());
                match device(format!("/proc/{thread}/fd/{fd}").as_ref()) {
                    Ok(synced) if Some(synced) == device(&self.dir).ok() => {
                        return self.sync_all(thread);
                    }
                    Err(error) if error.kind() == io::ErrorKind::PermissionDenied => self
                        .journal
                        .warn("a syncfs is left out: its process hides its files".into()),
                    _ => {}
                }
            }
            Request::Open { dir, path } => drop(self.note_open(thread, dir, path)),
        }
        Answer::Proceed
    }

    fn run(mut self, listener: &Listener, stopped: &PipeReader) -> Vec<PathBuf> {
        loop {
            let mut fds =
                [listener.as_fd(), stopped.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            if poll(&mut fds, PollTimeout::NONE).is_err() {
                continue;
            }
            if !fds[0]
                .revents()
                .is_some_and(|events| events.contains(PollFlags::POLLIN))
            {
                break;
            }
            listener.serve(|thread, request| self.decide(thread, request));
        }
        let changed =
            |(path, before): &(PathBuf, _)| version(path).is_some_and(|now| Some(now) != *before);
        let written = self.outside.into_iter().filter(changed);
        written.map(|(path, _)| path).take(NAMED).collect()
    }
}

impl Supervisor {
    /// Starts `command` under the filter. Where that cannot be had, the recording gets a warning.
    pub fn spawn(
        command: &mut Command,
        journal: &Arc<Journal>,
        dir: &Path,
        reach: Reach,
    ) -> io::Result<(Child, Option<Self>)> {
        let watch = Watch {
            journal: journal.clone(),
            dir: dir.to_owned(),
            outside: Default::default(),
        };
        let ((stopped, stop), (sender, listener)) = (io::pipe()?, crossbeam_channel::bounded(1));
        // A thread inherits its maker's filter, so this one comes first.
        let thread = thread::spawn(move || {
            let listener = listener.recv();
            listener.map_or(Vec::new(), |listener| watch.run(&listener, &stopped))
        });
        let filtered = move || {
            let installed = Listener::install(reach).map(|listener| drop(sender.send(listener)));
            if let Err(error) = &installed {
                journal.warn(format!(
                    "sync and syncfs are left out: seeing them takes seccomp and Linux 5.7 ({error})"
                ));
            }
            Ok((
                command.spawn()?,
                installed.ok().map(|()| Self { stop, thread }),
            ))
        };
        let outcome = thread::scope(|scope| scope.spawn(filtered).join());
        outcome.unwrap_or_else(|cause| std::panic::resume_unwind(cause))
    }

    /// The first few files that the run has written outside the tree, and left there.
    pub fn finish(self) -> Vec<PathBuf> {
        drop(self.stop);
        self.thread.join().unwrap_or_default()
    }
}
