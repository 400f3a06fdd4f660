//! Keeps `st_blocks`, seeks and times right while the kernel may hold data that the daemon has not
//! seen: stores through a mapping, and writes under `writeback`.

use std::time::SystemTime;

use fuser::FileHandle;

use super::Service;
use crate::Result;
use crate::fs::{Attr, FileKind, Filesystem, InodeId, SetAttr};
use crate::fuse::caller::Caller;
use crate::fuse::writers::Writers;
use crate::wear::blame::FileOp;

#[derive(Clone, Copy)]
pub enum Seek {
    Data,
    Hole,
}

impl Service {
    /// Whether `st_blocks` calls a file one large hole. Under `writeback`, the kernel may know
    /// a larger size.
    fn seems_hollow(&self, attr: &Attr) -> bool {
        attr.allocated == 0 && attr.kind == FileKind::File && (attr.size > 0 || self.writeback())
    }

    /// Archivers do not read a file without blocks. So one for which the kernel may hold data
    /// shows a page, and they ask `SEEK_DATA`, which is exact.
    pub(super) fn for_kernel(&self, mut attr: Attr) -> Attr {
        if self.seems_hollow(&attr) && self.writers.may_hold_bytes(attr.inode) {
            attr.allocated = self.volume.page_size as u64;
        }
        attr
    }

    pub fn attr(&self, file: InodeId) -> Result<Attr> {
        let attr = self.volume.read().attr(file)?;
        Ok(self.for_kernel(attr))
    }

    /// Has the kernel ask again, if [`Self::for_kernel`] now gives another answer.
    fn refresh_blocks(&self, file: InodeId) {
        let attr = self.volume.read().attr(file);
        if attr.is_ok_and(|attr| self.seems_hollow(&attr)) {
            self.writers.expire_attr(file);
        }
    }

    pub fn open(&self, caller: Caller, file: InodeId, flags: i32) -> FileHandle {
        if flags & libc::O_ACCMODE != libc::O_RDONLY {
            self.blame.note_opened(caller.thread(), file);
        }
        let handle = self.writers.open(file, flags, self.writeback());
        if Writers::caches(handle) {
            self.refresh_blocks(file);
        }
        handle
    }

    pub fn release(&self, file: InodeId, handle: FileHandle) {
        self.writers.release(file, handle);
        if !Writers::caches(handle) {
            return;
        }
        self.set_late_time(file);
        match self.writeback() {
            // Then the kernel does not ask again after it has written a mapping back.
            true => self.writers.expire_attr(file),
            false => self.refresh_blocks(file),
        }
    }

    /// Sets a file's times, if a seek has left that for later.
    pub(super) fn set_late_time(&self, file: InodeId) {
        if !self.late_times.is_owed(file) {
            return;
        }
        let now = SetAttr {
            mtime: Some(SystemTime::now()),
            ..SetAttr::default()
        };
        let touch = |fs: &mut Filesystem| match self.late_times.settle(file) {
            true => fs.set_attr(file, now).map(drop),
            false => Ok(()),
        };
        let recorded = |fs: &mut _| self.blame.record(fs, None, FileOp::Change(file), touch);
        if let Err(error) = self.volume.lock_writes().step(recorded) {
            log::info!("cannot set the time of inode {}: {error}", file.0);
        }
        self.writers.expire_attr(file);
    }

    /// Whether stores through a mapping must arrive before `set`, or they would change its time.
    /// The kernel holds them back during a truncation, and under `writeback` it keeps the times.
    pub fn stores_must_precede(&self, file: InodeId, set: &SetAttr) -> bool {
        set.mtime.is_some()
            && set.size.is_none()
            && !self.writeback()
            && self.writers.may_hold_bytes(file)
    }

    /// Seeks in what the daemon has of a file.
    pub fn seek(&self, file: InodeId, from: u64, seek: Seek) -> Result<Option<u64>> {
        match seek {
            Seek::Data => self.volume.read().next_data(file, from),
            Seek::Hole => self.volume.read().next_hole(file, from),
        }
    }

    /// Like [`Self::seek`], but no hole counts until the kernel has handed over its bytes there.
    /// It needs a thread of its own.
    pub fn seek_with_kernel(&self, file: InodeId, from: u64, seek: Seek) -> Result<Option<u64>> {
        let mut found = self.seek(file, from, seek)?;
        loop {
            let hole = match seek {
                Seek::Data => from,
                Seek::Hole => found.unwrap_or(from),
            };
            let data = self.seek(file, hole, Seek::Data)?;
            let bytes = hole..data.unwrap_or(u64::MAX);
            self.late_times
                .during_seek(file, || self.writers.write_back(file, bytes));
            let before = std::mem::replace(&mut found, self.seek(file, from, seek)?);
            if found == before || matches!(seek, Seek::Data) {
                return Ok(found);
            }
        }
    }
}
