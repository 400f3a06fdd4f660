//! What the mount keeps between the requests on one open file or folder.

use std::ffi::OsString;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use fuser::{FileHandle, FileType, INodeNo};
use nix::errno::Errno;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::shown::Change;
use crate::lab::recording::{Call, FileId};

/// The handle of an open for reading, which needs no state.
pub(super) const READING: FileHandle = FileHandle(0);

/// A folder's entries.
pub(super) type Listing = Vec<(INodeNo, FileType, OsString)>;

/// An open for writing.
pub(super) struct Open {
    pub program: Arc<str>,
    /// Only a file that is open for reading too can be mapped.
    pub mappable: bool,
}

#[derive(Default)]
pub(super) struct Handles {
    pub newest: AtomicU64,
    pub opens: Mutex<FxHashMap<u64, Open>>,
    pub listings: Mutex<FxHashMap<u64, Listing>>,
    /// For each thread in a write under `O_SYNC` or `O_DSYNC`, what it has written. The kernel
    /// ends such a write with what looks like a sync of the whole file.
    pub syncing: Mutex<FxHashMap<u32, (INodeNo, Range<u64>)>>,
}

impl Handles {
    pub fn next(&self) -> FileHandle {
        FileHandle(self.newest.fetch_add(1, Ordering::Relaxed) + 1)
    }

    pub fn open(
        &self,
        change: &mut Change<'_>,
        file: FileId,
        flags: i32,
    ) -> Result<FileHandle, Errno> {
        if flags & libc::O_ACCMODE == libc::O_RDONLY {
            return Ok(READING);
        }
        change.call(Call::Open { file })?;
        let (handle, program) = (self.next(), change.program.clone());
        let mappable = flags & libc::O_ACCMODE == libc::O_RDWR;
        let open = Open { program, mappable };
        if let Some(journal) = change.journal.filter(|_| mappable) {
            journal.count_mappable(1);
        }
        self.opens.lock().insert(handle.0, open);
        Ok(handle)
    }
}
