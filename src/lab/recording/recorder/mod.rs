//! Makes a recording of a command that runs in a mounted tree.
//!
//! The calls come from the mount, the syncs that FUSE hides from a filter on the command's system
//! calls, and its output from a pipe. All three meet in one journal, in the order they happened.

pub(crate) mod caller;
mod filter;
mod journal;
mod start;
mod supervisor;

use std::ffi::OsString;
use std::io::{self, PipeWriter, Write};
use std::path::Path;
use std::process::{Child, Command};
use std::sync::Arc;
use std::time::Duration;

use super::event::{Ending, RunEnd};
use super::mount::Mount;
use super::stream::Writer;
use crate::image::Observer;
use crate::{Error, Result};
pub(super) use journal::{Journal, Stores};
use supervisor::Supervisor;

/// Which files a command can reach.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    /// The tree is its root folder.
    TreeOnly,
    /// The host's too. Those that it writes are noted.
    Host,
}

/// A recording in the making.
pub struct Recorder {
    mount: Mount,
    journal: Arc<Journal>,
    output: PipeWriter,
}

/// A run that has started.
pub struct Running {
    supervisor: Option<Supervisor>,
}

impl Recorder {
    /// Starts the recording `file` with a copy of the folder `from`, and mounts that copy. What
    /// the command prints is passed on to `echo`.
    pub fn start(
        file: &Path,
        command: &[OsString],
        from: Option<&Path>,
        echo: Box<dyn Write + Send>,
        observer: &mut dyn Observer,
    ) -> Result<Self> {
        let mut writer = Writer::create(file, command)?;
        let tree = start::record(&mut writer, file, from, observer)?;
        let pipe = || Error::host(Path::new("a pipe"));
        let (printed, output) = io::pipe().map_err(pipe())?;
        let journal = Arc::new(Journal::new(writer, printed, echo).map_err(pipe())?);
        let mount = Mount::with_journal(tree, Some(journal.clone()))?;
        journal.connect(mount.dir());
        Ok(Self {
            mount,
            journal,
            output,
        })
    }

    /// The folder to run the command in.
    pub fn dir(&self) -> &Path {
        self.mount.dir()
    }

    /// Starts a run. The command's standard output is set here.
    pub fn spawn(&self, command: &mut Command, reach: Reach) -> io::Result<(Child, Running)> {
        command.stdout(self.output.try_clone()?);
        self.journal.start_run();
        let (child, supervisor) = Supervisor::spawn(command, &self.journal, self.dir(), reach)?;
        Ok((child, Running { supervisor }))
    }

    /// Passes on the command's output, and waits up to `time` for some. Call it while a run lasts.
    pub fn attend(&self, time: Duration) -> Result<()> {
        self.journal.attend(time)
    }

    /// Ends a run, of which no process is left.
    pub fn end_run(&self, run: Running, ending: Ending, left_running: Vec<String>) -> Result<()> {
        self.journal.end_run(RunEnd {
            ending,
            left_running,
            wrote_outside: run.supervisor.map(Supervisor::finish).unwrap_or_default(),
        })
    }

    /// Unmounts, and completes the file.
    pub fn finish(self) -> Result<()> {
        drop(self.mount);
        self.journal.finish()
    }
}
