//! The one error type of the library.

use std::io;
use std::path::{Path, PathBuf};

use crate::address::{BlockId, PageAddr};

/// The result of a library call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. Each message is one line that names the cause.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The host refused an operation on one of its files.
    #[error("{}: {source}{}", path.display(), whose_disk(source))]
    Host {
        /// The host's file.
        path: PathBuf,
        /// The host's reason.
        source: io::Error,
    },
    /// A size, option, profile or image that cannot be used.
    #[error("{0}")]
    Invalid(String),
    /// Another process has the image.
    #[error("{} is in use by another process; unmount it, or wait for that process", .0.display())]
    InUse(PathBuf),
    /// A later release made the image.
    #[error(
        "the image has format version {found}, and this cflashfs reads up to version {supported}; upgrade cflashfs"
    )]
    NewerFormat {
        /// The image's version.
        found: u32,
        /// The newest version that this release reads.
        supported: u32,
    },
    /// The image has a code that another program has registered.
    #[doc(hidden)]
    #[error("the image has the code {spec}, which this program cannot use: {why}")]
    UnknownCode { spec: String, why: String },
    /// The chip refused or failed an operation.
    #[doc(hidden)]
    #[error(transparent)]
    Chip(#[from] ChipError),
    /// Stored bytes are beyond repair.
    #[error("the image is damaged: {0}")]
    Damaged(Damage),
    /// Too few good blocks are left to write safely.
    #[error("the chip is worn out and now read-only; its files can still be copied off")]
    WornOut,
    /// An earlier failure ended all writing.
    #[error("writing stopped after an earlier failure ({0}); mount the image again")]
    Stopped(String),
    /// A filesystem call broke a POSIX rule, such as `ENOENT` or `ENOSPC`.
    #[error("{}", io::Error::from_raw_os_error(*.0))]
    Posix(i32),
}

/// Without this, a user would take the emulated chip for full.
fn whose_disk(error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => "; the host's disk is full",
        _ => "",
    }
}

/// Why the chip did not carry out an operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ChipError {
    #[error("the address is outside the chip")]
    OutOfRange,
    #[error("a program of {0} would lower a cell's charge")]
    LowersCharge(PageAddr),
    #[error("the first program of {0} comes after that of a higher page")]
    OutOfOrder(PageAddr),
    #[error("{0} has had all the programs that the chip allows between erases")]
    TooManyPrograms(PageAddr),
    #[error("block {} is bad from the factory", .0.0)]
    FactoryBad(BlockId),
    /// The operation was legal, and the block failed it.
    #[error("block {} failed a program or an erase", .0.0)]
    Failed(BlockId),
    #[error("only cells of several bits, with the program limit lifted, have native levels")]
    NoNativeLevels,
    #[error("the chip has lost power")]
    PowerCut,
    #[error("the chip is open for reading only")]
    ReadOnly,
}

/// What is damaged.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Damage {
    /// The image file's own header.
    #[error("its header fails its checksum")]
    Header,
    /// No checkpoint is readable.
    #[error("no checkpoint is readable")]
    NoCheckpoint,
    /// A commit is unreadable although later ones were made.
    #[error(
        "commit {commit} of journal {epoch} is unreadable, and later commits build on it; `cflashfs unpack` saves what is left"
    )]
    Commit {
        /// The journal's number.
        epoch: u32,
        /// The commit's number in that journal.
        commit: u32,
    },
    /// One of the two copies of the state that an unmount leaves.
    #[error(
        "the last checkpoint is unreadable, and its copy is used; a writable mount repairs that"
    )]
    Copy,
    /// A logical page has more errors than the ECC corrects.
    #[error("logical page {0} has more errors than the ECC corrects")]
    Page(u32),
    /// A structure has a valid checksum and impossible content.
    #[error("{0} is malformed")]
    Malformed(&'static str),
}

impl From<Damage> for Error {
    fn from(damage: Damage) -> Self {
        Self::Damaged(damage)
    }
}

impl Error {
    /// The `errno` that a mount reports for this error.
    pub fn errno(&self) -> i32 {
        match self {
            Self::Posix(errno) => *errno,
            Self::WornOut => libc::EROFS,
            Self::Invalid(_) | Self::UnknownCode { .. } => libc::EINVAL,
            Self::InUse(_) => libc::EBUSY,
            _ => libc::EIO,
        }
    }

    /// For `map_err`: names the host file that an I/O error is about.
    #[doc(hidden)]
    pub fn host<E: Into<io::Error>>(path: &Path) -> impl FnOnce(E) -> Self {
        move |source| Self::Host {
            path: path.to_owned(),
            source: source.into(),
        }
    }
}
