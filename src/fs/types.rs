//! The values that filesystem calls take and give.

use std::ffi::OsString;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

#[cfg(feature = "mount")]
pub(crate) const SETUID: u16 = 0o4000;
pub(crate) const SETGID: u16 = 0o2000;

/// An inode number. It is used again only if a power cut has lost its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InodeId(pub u64);

impl InodeId {
    /// The root directory.
    pub const ROOT: Self = Self(1);
}

/// The type of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum FileKind {
    Fifo = 1,
    CharDevice = 2,
    Directory = 4,
    BlockDevice = 6,
    File = 8,
    Symlink = 10,
    Socket = 12,
}

impl FileKind {
    /// The type in the `S_IFMT` bits of a mode.
    pub fn from_mode(mode: u32) -> Option<Self> {
        let all = [
            Self::Fifo,
            Self::CharDevice,
            Self::Directory,
            Self::BlockDevice,
            Self::File,
            Self::Symlink,
            Self::Socket,
        ];
        all.into_iter()
            .find(|&kind| kind.mode() == mode & libc::S_IFMT)
    }

    /// The `S_IFMT` bits of this type.
    pub fn mode(self) -> u32 {
        (self as u32) << 12
    }
}

/// What `stat` tells about a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub struct Attr {
    pub inode: InodeId,
    pub kind: FileKind,
    /// The permission bits, with setuid, setgid and sticky.
    pub perm: u16,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    /// A device node's number, in the kernel's 32-bit encoding.
    pub rdev: u32,
    pub size: u64,
    /// The bytes that the file's data takes: whole pages, or for a small file whole sectors.
    pub allocated: u64,
    pub atime: SystemTime,
    pub mtime: SystemTime,
    pub ctime: SystemTime,
    /// Tells it from a file that had its number, and was lost in a power cut.
    #[doc(hidden)]
    pub generation: u32,
}

/// A file to create.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub struct NewFile {
    pub kind: FileKind,
    pub perm: u16,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u32,
    /// The permissions to leave out, unless the directory has a default ACL.
    #[doc(hidden)]
    pub umask: u16,
}

impl NewFile {
    /// A file that belongs to root.
    pub const fn new(kind: FileKind, perm: u16) -> Self {
        Self {
            kind,
            perm,
            uid: 0,
            gid: 0,
            rdev: 0,
            umask: 0,
        }
    }
}

/// The attributes to change. The change time becomes now, unless it is given.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub struct SetAttr {
    pub perm: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<SystemTime>,
    pub mtime: Option<SystemTime>,
    pub ctime: Option<SystemTime>,
}

/// A name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub struct DirEntry {
    pub name: OsString,
    pub inode: InodeId,
    pub kind: FileKind,
}

/// What a rename does about a name that exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rename {
    /// Replaces its file.
    Replace,
    /// Fails with `EEXIST`.
    NoReplace,
    /// Swaps the two files.
    Exchange,
}

/// How full the filesystem is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// The bytes that files can take on the empty filesystem.
    pub capacity: u64,
    /// The bytes that they take, before compression.
    pub used: u64,
    /// The bytes that they are sure to be able to take still, whatever the data.
    pub available: u64,
    /// The files of all kinds, with the root.
    pub files: u64,
    /// The unit of allocation.
    pub page_size: u32,
}

/// Seconds and nanoseconds since 1970, as `stat` has them.
pub(crate) fn split_time(time: SystemTime) -> (i64, u32) {
    let nanos = match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    (
        nanos.div_euclid(1_000_000_000) as i64,
        nanos.rem_euclid(1_000_000_000) as u32,
    )
}

/// Times beyond a billion years are clamped, so that no arithmetic on them overflows.
pub(crate) fn join_time(seconds: i64, nanos: u32) -> SystemTime {
    let whole = Duration::from_secs(seconds.unsigned_abs().min(1 << 55));
    let whole = if seconds < 0 {
        UNIX_EPOCH - whole
    } else {
        UNIX_EPOCH + whole
    };
    whole + Duration::from_nanos(nanos.min(999_999_999).into())
}
