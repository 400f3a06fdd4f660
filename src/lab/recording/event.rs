//! The events of a recording.

use std::ffi::OsString;
use std::ops::Range;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::ExitStatus;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::FileKind;

/// The most bytes in one write or one piece of output. FUSE splits longer writes there.
pub const MAX_BYTES: usize = 1 << 20;

/// A file, folder or other node. Each new one has a higher number than all before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileId(pub u64);

impl FileId {
    /// The top folder, which exists before the first event.
    pub const ROOT: Self = Self(1);
}

/// A name in a folder. It has no `/` or NUL, and is not empty, `.` or `..`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Entry {
    pub dir: FileId,
    pub name: OsString,
}

impl Entry {
    pub fn new(dir: FileId, name: impl Into<OsString>) -> Self {
        let name = name.into();
        Self { dir, name }
    }
}

/// One thing that happened.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    /// Since the first run began. It never goes back, and is zero for the starting tree.
    pub time: Duration,
    /// Who called, such as `sqlite3` or `python3 meter.py`. Empty where no program did.
    pub program: Arc<str>,
    pub call: Call,
}

/// A call that succeeded, or a mark of the recorder's.
///
/// The calls before the first [`Call::RunStart`] build the starting tree.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Call {
    /// Without a name, it is a regular file made by `O_TMPFILE`.
    Create {
        file: FileId,
        at: Option<Entry>,
        node: NewNode,
    },
    Link {
        file: FileId,
        at: Entry,
    },
    /// `unlink`, or `rmdir` for a folder.
    Remove {
        file: FileId,
        at: Entry,
    },
    /// Moves `file`. What `to` named is replaced, or with `exchange` moves to `from`.
    Rename {
        file: FileId,
        from: Entry,
        to: Entry,
        exchange: bool,
    },
    /// A regular file was opened for writing. Opens for reading are not recorded.
    Open {
        file: FileId,
    },
    /// One such open has ended. A file that is neither named nor open is gone for good.
    Close {
        file: FileId,
    },
    /// The file is open. A `mapped` write holds the pages that stores had changed since the
    /// event before.
    Write {
        file: FileId,
        offset: u64,
        bytes: Vec<u8>,
        mapped: bool,
    },
    /// Also `O_TRUNC`, which follows its `Open`.
    Truncate {
        file: FileId,
        size: u64,
    },
    /// `fallocate`. The file is open.
    Allocate {
        file: FileId,
        range: Range<u64>,
        mode: AllocateMode,
        keep_size: bool,
    },
    /// `chmod`, `chown` or `utimes`. A symbolic link itself is meant, and never has its mode set.
    SetAttr {
        file: FileId,
        set: Attributes,
    },
    /// Sets an extended attribute, or without a value removes it.
    SetXattr {
        file: FileId,
        name: OsString,
        value: Option<Vec<u8>>,
    },
    /// A sync of a regular file or a folder, which need not be open.
    Sync {
        file: FileId,
        kind: SyncKind,
    },
    /// `sync` or `syncfs`.
    SyncAll,
    /// What the command wrote to its standard output since the event before.
    Output(Vec<u8>),
    /// The command starts, at this time of day.
    RunStart(SystemTime),
    RunEnd(RunEnd),
    /// Something that the recorder could not see, as a sentence for the user.
    Warning(String),
}

/// What a new node is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NewNode {
    pub kind: FileKind,
    /// The permission bits, after the umask.
    pub perm: u16,
    pub uid: u32,
    pub gid: u32,
    /// A device node's number, in the kernel's 32-bit encoding.
    pub rdev: u32,
    /// Where a symbolic link points. That may be anywhere: never follow it.
    pub target: OsString,
}

impl NewNode {
    /// A node that belongs to root.
    pub fn new(kind: FileKind, perm: u16) -> Self {
        Self {
            kind,
            perm,
            uid: 0,
            gid: 0,
            rdev: 0,
            target: OsString::new(),
        }
    }
}

/// The attributes that a call sets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    pub perm: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub atime: Option<SystemTime>,
    pub mtime: Option<SystemTime>,
}

/// What `fallocate` does to its range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AllocateMode {
    Reserve,
    PunchHole,
    ZeroRange,
}

/// How a program asked for a sync. A range is the bytes that the request covers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SyncKind {
    Fsync,
    Fdatasync,
    /// The end of a write under `O_SYNC`.
    OSync(Range<u64>),
    /// The end of a write under `O_DSYNC`.
    ODsync(Range<u64>),
    Msync(Range<u64>),
}

impl SyncKind {
    /// Whether the kernel treats it as `fdatasync`, and not as `fsync`.
    pub fn data_only(&self) -> bool {
        !matches!(self, Self::Fsync | Self::OSync(_))
    }

    /// The bytes that it covers.
    pub fn range(&self) -> Range<u64> {
        match self {
            Self::Fsync | Self::Fdatasync => 0..u64::MAX,
            Self::OSync(range) | Self::ODsync(range) | Self::Msync(range) => range.clone(),
        }
    }
}

/// The end of one run of the command.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RunEnd {
    pub ending: Ending,
    /// The programs that were still running when the command ended, and were ended for it.
    pub left_running: Vec<String>,
    /// The first few regular files outside the tree that the run wrote and left behind.
    pub wrote_outside: Vec<PathBuf>,
}

/// Why a run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Exited(u8),
    Signalled(u8),
    /// The recorder ended it after the time that the user gave.
    Stopped,
}

impl Ending {
    pub fn failed(self) -> bool {
        !matches!(self, Self::Exited(0) | Self::Stopped)
    }
}

impl From<ExitStatus> for Ending {
    fn from(status: ExitStatus) -> Self {
        match status.signal() {
            Some(signal) => Self::Signalled(signal as u8),
            None => Self::Exited(status.code().unwrap_or_default() as u8),
        }
    }
}

impl std::fmt::Display for Ending {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Exited(status) => write!(f, "exit status: {status}"),
            Self::Signalled(signal) => write!(f, "signal: {signal}"),
            Self::Stopped => f.write_str("ended after its time"),
        }
    }
}

impl Call {
    /// The node that the call is about.
    pub fn file(&self) -> Option<FileId> {
        match *self {
            Self::Create { file, .. }
            | Self::Link { file, .. }
            | Self::Remove { file, .. }
            | Self::Rename { file, .. }
            | Self::Open { file }
            | Self::Close { file }
            | Self::Write { file, .. }
            | Self::Truncate { file, .. }
            | Self::Allocate { file, .. }
            | Self::SetAttr { file, .. }
            | Self::SetXattr { file, .. }
            | Self::Sync { file, .. } => Some(file),
            Self::SyncAll
            | Self::Output(_)
            | Self::RunStart(_)
            | Self::RunEnd(_)
            | Self::Warning(_) => None,
        }
    }

    /// Whether it changes the tree.
    pub fn is_change(&self) -> bool {
        self.file().is_some()
            && !matches!(
                self,
                Self::Open { .. } | Self::Close { .. } | Self::Sync { .. }
            )
    }
}
