//! Puts what a command does into the recording, in order.
//!
//! Before a call, it takes in what came first and makes no call of its own: the command's output,
//! and its stores through mappings. After a failure it refuses every call, so that a command
//! cannot go on unrecorded.

use std::fs::File;
use std::io::{self, PipeReader, Read, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::atomic::{AtomicIsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use crossbeam_channel::{Sender, bounded, unbounded};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::Mutex;

use super::caller;
use crate::lab::recording::{Call, Event, RunEnd, Writer};
use crate::{Error, Result};

/// What a pipe holds by default, and so what one read can find.
const PIPE_BYTES: usize = 1 << 16;

/// Whether the stores that mappings hold are recorded ahead of a call.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Stores {
    First,
    Later,
}

struct Log {
    /// The error is the first failure, or that the recording is complete.
    writer: Result<Writer>,
    /// When the first run began.
    origin: Option<Instant>,
    running: bool,
    echo: Box<dyn Write + Send>,
    buffer: Vec<u8>,
}

impl Log {
    fn write(&mut self, program: &Arc<str>, call: Call) {
        let Ok(writer) = &mut self.writer else { return };
        // A file that has no name, and is not open for writing, can never be found again.
        let gone = call
            .file()
            .is_some_and(|file| writer.tree().node(file).is_none());
        if gone && !matches!(call, Call::Create { .. }) {
            return;
        }
        let event = Event {
            time: self
                .origin
                .map_or(Duration::ZERO, |origin| origin.elapsed()),
            program: program.clone(),
            call,
        };
        if let Err(error) = writer.write(&event) {
            self.writer = Err(error);
        }
    }

    fn take_output(&mut self, mut printed: &PipeReader) {
        while self.running
            && let Ok(len @ 1..) = printed.read(&mut self.buffer)
        {
            let bytes = self.buffer[..len].to_vec();
            // Whether anyone reads along is no matter for the recording.
            let _ = self.echo.write_all(&bytes).and_then(|()| self.echo.flush());
            self.write(&Arc::default(), Call::Output(bytes));
            // A read that had room to spare has emptied the pipe.
            if len < self.buffer.len() {
                break;
            }
        }
    }

    fn check(&self) -> Result<()> {
        let writer = self.writer.as_ref();
        writer
            .map(drop)
            .map_err(|error| Error::Invalid(format!("cannot record: {error}")))
    }
}

pub(crate) struct Journal {
    log: Mutex<Log>,
    printed: PipeReader,
    /// How many opens could have a mapping that can be stored to.
    mappable: AtomicIsize,
    /// Takes requests to write back, each with the channel that is closed when it is done.
    write_back: OnceLock<Sender<Sender<()>>>,
}

impl Journal {
    pub fn new(
        writer: Writer,
        printed: PipeReader,
        echo: Box<dyn Write + Send>,
    ) -> io::Result<Self> {
        fcntl(&printed, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        let log = Mutex::new(Log {
            writer: Ok(writer),
            origin: None,
            running: false,
            echo,
            buffer: vec![0; 2 * PIPE_BYTES],
        });
        Ok(Self {
            log,
            printed,
            mappable: AtomicIsize::new(0),
            write_back: OnceLock::new(),
        })
    }

    /// Tells the journal where its tree is mounted.
    pub fn connect(&self, dir: &Path) {
        let (requests, queue) = unbounded::<Sender<()>>();
        let top = dir.parent().unwrap_or(dir).to_owned();
        std::thread::spawn(move || {
            // A thread that waits for its own process's mount cannot be killed while it shares
            // the mount's connection. So this one keeps no descriptor of the others.
            // SAFETY: with this flag it closes only its own copies, and it uses none of them.
            unsafe { libc::syscall(libc::SYS_close_range, 3, !0u32, libc::CLOSE_RANGE_UNSHARE) };
            for _done in queue {
                if let Ok(top) = File::open(&top) {
                    // The first queues the dirty pages. The second's answer comes after theirs.
                    let _ = nix::unistd::syncfs(&top);
                    let _ = nix::sys::statfs::fstatfs(&top);
                }
            }
        });
        let _ = self.write_back.set(requests);
    }

    /// Returns once the mount has had all that the kernel held back for it.
    fn write_back(&self) {
        let (done, wait) = bounded(0);
        let _ = self.write_back.get().map(|requests| requests.send(done));
        let _ = wait.recv();
    }

    pub fn count_mappable(&self, change: isize) {
        self.mappable.fetch_add(change, Ordering::Relaxed);
    }

    pub fn may_have_stores(&self) -> bool {
        self.mappable.load(Ordering::Relaxed) > 0
    }

    /// Gets ready for a call by `thread`, and names its program. This may wait for the mount.
    pub fn prepare(&self, thread: u32, stores: Stores) -> Arc<str> {
        if stores == Stores::First && self.may_have_stores() {
            self.write_back();
        }
        caller::program_name(thread).into()
    }

    pub fn log(&self, program: &Arc<str>, call: Call) -> Result<(), Errno> {
        let mut log = self.log.lock();
        log.take_output(&self.printed);
        log.write(program, call);
        log.writer.as_ref().map(drop).or(Err(Errno::EIO))
    }

    pub fn warn(&self, text: String) {
        self.log.lock().write(&Arc::default(), Call::Warning(text));
    }

    pub fn fail(&self, error: Error) {
        let writer = &mut self.log.lock().writer;
        if writer.is_ok() {
            *writer = Err(error);
        }
    }

    pub fn start_run(&self) {
        let mut log = self.log.lock();
        log.write(&Arc::default(), Call::RunStart(SystemTime::now()));
        log.origin.get_or_insert_with(Instant::now);
        log.running = true;
    }

    pub fn attend(&self, time: Duration) -> Result<()> {
        let mut output = [PollFd::new(self.printed.as_fd(), PollFlags::POLLIN)];
        let _ = poll(
            &mut output,
            PollTimeout::try_from(time).unwrap_or(PollTimeout::MAX),
        );
        let mut log = self.log.lock();
        log.take_output(&self.printed);
        log.check()
    }

    pub fn end_run(&self, end: RunEnd) -> Result<()> {
        // The last closes may still be on their way.
        self.write_back();
        let mut log = self.log.lock();
        log.take_output(&self.printed);
        log.write(&Arc::default(), Call::RunEnd(end));
        log.running = false;
        log.check()
    }

    pub fn finish(&self) -> Result<()> {
        let complete = Err(Error::Invalid("the recording is complete".into()));
        std::mem::replace(&mut self.log.lock().writer, complete)?.finish()
    }
}
