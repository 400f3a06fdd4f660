//! A recording's file: a header, and then frames of compressed events.
//!
//! Each frame's checksum continues that of all before it, and an empty frame ends the file. So
//! no event is given out from a damaged frame, and a file that is cut anywhere is noticed.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nix::errno::Errno;

use super::codec::Field;
use super::event::{Call, Event};
use super::tree::Tree;
use crate::text::printable;
use crate::{Error, Result, bytes};

const MAGIC: &[u8; 12] = b"flashlab-rec";
const VERSION: u32 = 1;
/// A frame is written once it holds this much: enough for compression to work well.
const FULL_FRAME: usize = 1 << 18;
/// The most bytes of a frame, packed or not. It has room for the longest write or command line.
const MAX_FRAME: usize = 8 << 20;
/// The fastest usual level, as the recorded command waits for it.
const LEVEL: i32 = 1;

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    StartingTree,
    Running,
    BetweenRuns,
}

/// What the events so far have brought about, and so what may follow.
struct Progress {
    tree: Tree,
    phase: Phase,
    time: Duration,
    program: Arc<str>,
    /// The time of day of `time` zero.
    origin: SystemTime,
}

impl Progress {
    fn new(tree: Tree) -> Self {
        Self {
            tree,
            phase: Phase::StartingTree,
            time: Duration::ZERO,
            program: "".into(),
            origin: UNIX_EPOCH,
        }
    }

    fn check(&self, event: &Event) -> Result<(), Errno> {
        let in_order = match event.call {
            Call::RunStart(_) => self.phase != Phase::Running,
            Call::RunEnd(_) | Call::Output(_) => self.phase == Phase::Running,
            _ => true,
        };
        match in_order && event.time >= self.time {
            true => self.tree.check(&event.call),
            false => Err(Errno::EINVAL),
        }
    }

    fn now(&self) -> SystemTime {
        self.origin.checked_add(self.time).unwrap_or(self.origin)
    }

    fn advance(&mut self, event: &Event) -> io::Result<()> {
        (self.time, self.program) = (event.time, event.program.clone());
        match event.call {
            Call::RunStart(now) => {
                self.phase = Phase::Running;
                self.origin = now.checked_sub(event.time).unwrap_or(now);
            }
            Call::RunEnd(_) => self.phase = Phase::BetweenRuns,
            _ => {}
        }
        self.tree.apply(&event.call, self.now())
    }
}

fn checksum(before: u32, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(before);
    hasher.update(bytes);
    hasher.finalize()
}

/// Writes a recording. One that is dropped before [`Writer::finish`] reads as cut off.
pub struct Writer {
    file: File,
    path: PathBuf,
    frame: Vec<u8>,
    checksum: u32,
    progress: Progress,
}

impl Writer {
    /// Starts a recording of `command`, in place of any file at `path`.
    pub fn create(path: &Path, command: &[OsString]) -> Result<Self> {
        let header = [&MAGIC[..], &VERSION.to_le_bytes()].concat();
        let mut file = File::create(path).map_err(Error::host(path))?;
        file.write_all(&header).map_err(Error::host(path))?;
        let mut writer = Self {
            file,
            path: path.into(),
            frame: Vec::new(),
            checksum: checksum(0, &header),
            progress: Progress::new(Tree::without_bytes()),
        };
        command.to_vec().put(&mut writer.frame);
        Ok(writer)
    }

    /// The names and sizes after the events so far.
    pub fn tree(&self) -> &Tree {
        &self.progress.tree
    }

    pub fn write(&mut self, event: &Event) -> Result<()> {
        let impossible =
            |why: Errno| Error::Invalid(format!("an impossible call was recorded: {}", why.desc()));
        self.progress.check(event).map_err(impossible)?;
        let pause = (event.time - self.progress.time).as_nanos();
        (pause as u64).put(&mut self.frame);
        let changed = event.program != self.progress.program;
        let program = changed.then(|| event.program.to_string());
        program.put(&mut self.frame);
        event.call.put(&mut self.frame);
        let mut go_on = || {
            self.progress.advance(event)?;
            match self.frame.len() >= FULL_FRAME {
                true => self.flush(),
                false => Ok(()),
            }
        };
        go_on().map_err(|error| Error::host(&self.path)(error))
    }

    fn put_frame(&mut self, packed: &[u8]) -> io::Result<()> {
        let len = (packed.len() as u32).to_le_bytes();
        self.checksum = checksum(checksum(self.checksum, &len), packed);
        let frame = [&len, &self.checksum.to_le_bytes(), packed].concat();
        self.file.write_all(&frame)
    }

    fn flush(&mut self) -> io::Result<()> {
        let packed = zstd::bulk::compress(&self.frame, LEVEL)?;
        self.frame.clear();
        self.put_frame(&packed)
    }

    /// Ends the file. The last run must have ended.
    pub fn finish(mut self) -> Result<()> {
        if self.progress.phase != Phase::BetweenRuns {
            return Err(Error::Invalid("a recording needs a whole run".into()));
        }
        let ended = self.flush().and_then(|()| self.put_frame(&[]));
        ended.map_err(Error::host(&self.path))
    }
}

/// Reads a recording: an iterator of its events, which ends after the last or the first error.
pub struct Reader {
    file: BufReader<File>,
    path: PathBuf,
    command: Vec<OsString>,
    frame: Vec<u8>,
    /// How much of `frame` has been given out.
    taken: usize,
    checksum: u32,
    progress: Progress,
    /// The event that was given out last, and is not yet in the tree.
    pending: Option<Event>,
    events: u64,
    ended: bool,
}

impl Reader {
    /// Opens a recording. Its [`Reader::tree`] has names, attributes and sizes.
    pub fn open(path: &Path) -> Result<Self> {
        Self::building(path, Tree::without_bytes())
    }

    /// Opens a recording. Its [`Reader::tree`] also has the files' bytes.
    pub fn open_with_bytes(path: &Path) -> Result<Self> {
        Self::building(path, Tree::with_bytes()?)
    }

    fn building(path: &Path, tree: Tree) -> Result<Self> {
        let mut reader = Self {
            file: BufReader::new(File::open(path).map_err(Error::host(path))?),
            path: path.into(),
            command: Vec::new(),
            frame: Vec::new(),
            taken: 0,
            checksum: 0,
            progress: Progress::new(tree),
            pending: None,
            events: 0,
            ended: false,
        };
        let magic = reader.read_up_to(MAGIC.len())?;
        if magic.is_empty() || !MAGIC.starts_with(&magic) {
            return Err(reader.refusal("is not a recording; `flashlab record` makes one"));
        }
        let version = reader.read_u32()?;
        if version != VERSION {
            return Err(reader.refusal(&format!(
                "is damaged or from a later release: it has format version {version}, and this \
                 flashlab reads version {VERSION}"
            )));
        }
        reader.checksum = checksum(checksum(0, MAGIC), &version.to_le_bytes());
        reader.next_frame()?;
        reader.command = reader.decode(Field::take)?;
        Ok(reader)
    }

    /// The recorded command's words.
    pub fn command(&self) -> &[OsString] {
        &self.command
    }

    /// The files *before* the event that was given out last, and at the end after all of them.
    pub fn tree(&self) -> &Tree {
        &self.progress.tree
    }

    /// The time of day of an event of the current run.
    pub fn time_of_day(&self, event: &Event) -> SystemTime {
        let origin = self.progress.origin;
        origin.checked_add(event.time).unwrap_or(origin)
    }

    fn refusal(&self, why: &str) -> Error {
        Error::Invalid(format!("{} {why}", printable(self.path.as_os_str())))
    }

    fn damage(&self, what: &str) -> Error {
        let events = self.events;
        self.refusal(&format!("is damaged after {events} events: {what}"))
    }

    fn read_up_to(&mut self, len: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let read = (&mut self.file).take(len as u64).read_to_end(&mut bytes);
        read.map_err(Error::host(&self.path))?;
        Ok(bytes)
    }

    fn read_exactly(&mut self, len: usize) -> Result<Vec<u8>> {
        let (bytes, events) = (self.read_up_to(len)?, self.events);
        match bytes.len() == len {
            true => Ok(bytes),
            false => Err(self.refusal(&format!(
                "is cut off after {events} events; copy or record it again"
            ))),
        }
    }

    fn read_u32(&mut self) -> Result<u32> {
        Ok(bytes::Reader::new(&self.read_exactly(4)?, "a frame").u32()?)
    }

    /// Loads a frame, and says whether it was not the last.
    fn next_frame(&mut self) -> Result<bool> {
        let (len, stored) = (self.read_u32()?, self.read_u32()?);
        if len as usize > MAX_FRAME {
            return Err(self.damage("a frame has an impossible length"));
        }
        let packed = self.read_exactly(len as usize)?;
        self.checksum = checksum(checksum(self.checksum, &len.to_le_bytes()), &packed);
        if self.checksum != stored {
            return Err(self.damage("a frame fails its checksum"));
        }
        let unpacked = zstd::bulk::decompress(&packed, MAX_FRAME);
        self.frame = unpacked.map_err(|_| self.damage("a frame cannot be unpacked"))?;
        self.taken = 0;
        Ok(len > 0)
    }

    fn decode<T>(&mut self, take: impl FnOnce(&mut bytes::Reader<'_>) -> Option<T>) -> Result<T> {
        let mut input = bytes::Reader::new(&self.frame[self.taken..], "an event");
        let value = take(&mut input).ok_or_else(|| self.damage("the next is malformed"))?;
        self.taken = self.frame.len() - input.rest().len();
        Ok(value)
    }

    fn next_event(&mut self) -> Result<Option<Event>> {
        if let Some(event) = self.pending.take() {
            let applied = self.progress.advance(&event);
            applied.map_err(|error| Error::host(&std::env::temp_dir())(error))?;
        }
        while self.taken == self.frame.len() {
            if !self.next_frame()? {
                let whole = self.progress.phase == Phase::BetweenRuns;
                return match whole && self.read_up_to(1)?.is_empty() {
                    true => Ok(None),
                    false => Err(self.damage("its end is in the wrong place")),
                };
            }
        }
        let (time, program) = (self.progress.time, self.progress.program.clone());
        let event = self.decode(|input| {
            // Times stay within what the writer can store.
            let time = (time.as_nanos() as u64).checked_add(u64::take(input)?)?;
            Some(Event {
                time: Duration::from_nanos(time),
                program: <Option<String> as Field>::take(input)?.map_or(program, Arc::from),
                call: Call::take(input)?,
            })
        })?;
        let impossible =
            |why: Errno| self.damage(&format!("the next is impossible ({})", why.desc()));
        self.progress.check(&event).map_err(impossible)?;
        self.events += 1;
        self.pending = Some(event.clone());
        Ok(Some(event))
    }
}

impl Iterator for Reader {
    type Item = Result<Event>;

    fn next(&mut self) -> Option<Result<Event>> {
        if self.ended {
            return None;
        }
        let next = self.next_event().transpose();
        self.ended = !matches!(next, Some(Ok(_)));
        next
    }
}
