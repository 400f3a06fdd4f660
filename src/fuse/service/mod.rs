//! What a mount does beyond the filesystem's own operations. It keeps the files that the kernel
//! knows from being freed, clears setuid bits, counts blame, and commits as its options ask.

mod dirty_pages;
mod late_times;
mod xattr;

use std::cell::Cell;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::Sender;
use parking_lot::RwLock;

use super::caller::Caller;
use super::options::MountOptions;
use super::prefill::Prefill;
use super::volume::{Volume, WriteGuard};
use super::writers::Writers;
use crate::fs::{Attr, DirEntry, Filesystem, InodeId, SetAttr, WriteBuffer};
use crate::wear::blame::{self, Blame, FileOp, Server};
use crate::{Error, Result};
pub(super) use dirty_pages::Seek;
use late_times::LateTimes;

/// What the mount's main thread waits for.
pub(super) enum Event {
    Unmounted,
    Signal,
    /// The timer has another period.
    Remounted,
}

/// How the bytes of a write came to the daemon.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    /// From the kernel's cache, some time after they were stored there.
    Cache,
    /// From a caller that waits, and whether the kernel takes it for unprivileged.
    Call { unprivileged: bool },
}

pub(super) struct Service {
    pub volume: Volume,
    pub writers: Writers,
    pub prefill: Prefill,
    late_times: LateTimes,
    blame: Blame,
    image: PathBuf,
    options: RwLock<MountOptions>,
    events: Sender<Event>,
}

impl Service {
    pub fn new(
        fs: Filesystem,
        image: &Path,
        options: &MountOptions,
        events: Sender<Event>,
    ) -> Self {
        Self {
            blame: Blame::new(fs.chip(), options.blame),
            volume: Volume::new(fs),
            writers: Writers::default(),
            prefill: Prefill::default(),
            late_times: LateTimes::default(),
            image: image.to_owned(),
            options: RwLock::new(options.clone()),
            events,
        }
    }

    pub fn announce(&self, event: Event) {
        // Nobody listens any more if a signal came first.
        let _ = self.events.send(event);
    }

    pub fn timer(&self) -> Option<Duration> {
        self.options.read().commit
    }

    pub fn writeback(&self) -> bool {
        self.options.read().writeback
    }

    /// Lets flashstat ask, if the image is open for writing. Any number of mounts may only read it.
    pub fn serve_blame(self: &Arc<Self>) -> Option<Server> {
        let service = self.clone();
        let report = move |names| {
            let Self { blame, volume, .. } = &*service;
            if names {
                volume.lock_writes().step(|fs| blame.collect(fs));
            }
            blame.report(names, || volume.read())
        };
        let writable = self.volume.read().chip().writable();
        writable.then(|| blame::serve(&self.image, report))
    }

    /// Every call that changes a file passes through here.
    fn change<T>(&self, change: impl Fn(&WriteGuard<'_>) -> Result<T>) -> Result<T> {
        match self.volume.change(&change) {
            // The kernel would not have asked, had it not been remounted without the daemon's help.
            Err(Error::Posix(libc::EROFS)) if self.make_writable().is_ok() => {
                self.volume.change(change)
            }
            result => result,
        }
    }

    /// A change that is one call of the filesystem. It is committed at once if `sync` or
    /// `dirsync` asks for that: the kernel sees to it only for writes.
    pub fn step<T>(
        &self,
        caller: Caller,
        op: FileOp<'_>,
        step: impl Fn(&mut Filesystem) -> Result<T>,
    ) -> Result<T> {
        let done = self
            .change(|writer| writer.step(|fs| self.blame.record(fs, caller.thread(), op, &step)))?;
        let (asked, sync) = match op {
            FileOp::Change(file) => (self.options.read().syncs_files(), FileOp::Sync(file)),
            _ => (
                self.options.read().syncs_directories(),
                FileOp::SyncDir(InodeId::ROOT),
            ),
        };
        if asked {
            self.sync(caller, sync)?;
        }
        Ok(done)
    }

    pub fn sync(&self, caller: Caller, op: FileOp<'_>) -> Result<()> {
        if let FileOp::Sync(file) = op {
            self.set_late_time(file);
        }
        let sync = |fs: &mut _| self.blame.record(fs, caller.thread(), op, Filesystem::sync);
        self.volume.lock_writes().commit(sync)
    }

    /// Makes a name, whose file the kernel then knows.
    pub fn make(
        &self,
        caller: Caller,
        op: FileOp<'_>,
        make: impl Fn(&mut Filesystem) -> Result<Attr>,
    ) -> Result<Attr> {
        let pinned = Cell::new(None);
        let made = self.step(caller, op, |fs| {
            let attr = make(fs)?;
            fs.pin(attr.inode);
            pinned.set(Some(attr.inode));
            Ok(attr)
        });
        // Its commit has failed, so the kernel will not hear of it.
        if let (Err(_), Some(file)) = (&made, pinned.get()) {
            self.volume.forget(file, 1);
        }
        made.map(|attr| self.for_kernel(attr))
    }

    pub fn remove(
        &self,
        caller: Caller,
        op: FileOp<'_>,
        remove: impl Fn(&mut Filesystem) -> Result<()>,
    ) -> Result<()> {
        self.step(caller, op, remove)?;
        self.volume.note_unlink();
        Ok(())
    }

    /// Pins the file under the same lock that found it.
    pub fn lookup(&self, dir: InodeId, name: &OsStr) -> Result<Option<Attr>> {
        let fs = self.volume.read();
        match fs.lookup_or_dots(dir, name) {
            Err(Error::Posix(libc::ENOENT)) => Ok(None),
            found => {
                let attr = found?;
                fs.pin(attr.inode);
                Ok(Some(self.for_kernel(attr)))
            }
        }
    }

    /// Lists a directory until `add` says that the reply is full.
    pub fn list(
        &self,
        dir: InodeId,
        cookie: u64,
        mut add: impl FnMut(&Filesystem, &DirEntry, u64) -> Result<bool>,
    ) -> Result<()> {
        let (fs, mut added) = (self.volume.read(), false);
        let listed = fs.list(dir, cookie, |entry, next| {
            let full = add(&fs, &entry, next)?;
            added = true;
            Ok(!full)
        });
        // The entries so far may be pinned, so they must arrive. The next call gives the error.
        if added { Ok(()) } else { listed }
    }

    /// Like [`Self::list`], with the files' attributes, and so the kernel knows them afterwards.
    pub fn list_files(
        &self,
        dir: InodeId,
        cookie: u64,
        mut add: impl FnMut(&OsStr, &Attr, u64) -> bool,
    ) -> Result<()> {
        self.list(dir, cookie, |fs, entry, next| {
            let full = add(&entry.name, &self.for_kernel(fs.attr(entry.inode)?), next);
            if !full && entry.name != "." && entry.name != ".." {
                fs.pin(entry.inode);
            }
            Ok(full)
        })
    }

    /// The timer's work.
    pub fn tick(&self) -> Result<()> {
        for file in self.late_times.overdue() {
            self.set_late_time(file);
        }
        self.volume.tick()
    }

    pub fn set_attr(
        &self,
        caller: Caller,
        file: InodeId,
        set: SetAttr,
        unprivileged: bool,
    ) -> Result<Attr> {
        let old = self.volume.read().attr(file)?;
        let perm = caller.perm_after(&old, &set, unprivileged, self.writers.any(file))?;
        self.step(caller, FileOp::Change(file), |fs| {
            let attr = fs.set_attr(file, SetAttr { perm, ..set })?;
            if set.mtime.is_some() {
                self.late_times.settle(file);
            }
            Ok(attr)
        })
        .map(|attr| self.for_kernel(attr))
    }

    /// Gives the bytes written, which are fewer than asked if the disk fills.
    pub fn write(
        &self,
        caller: Caller,
        file: InodeId,
        offset: u64,
        data: &[u8],
        origin: Origin,
    ) -> Result<usize> {
        if origin == (Origin::Call { unprivileged: true }) {
            let old = self.volume.read().attr(file)?;
            if let perm @ Some(_) = caller.perm_after_write(&old, true) {
                self.step(caller, FileOp::Change(file), |fs| {
                    fs.set_attr(
                        file,
                        SetAttr {
                            perm,
                            ..SetAttr::default()
                        },
                    )
                })?;
            }
        }
        let (done, mut write) = (Cell::new(0), WriteBuffer::new(offset, data));
        write.keeps_times =
            origin == Origin::Cache && (self.writeback() || self.late_times.defer(file));
        let thread = caller.thread().filter(|_| origin != Origin::Cache);
        let yielding = self.volume.listeners.begin_write(data.len());
        if yielding.is_some() {
            self.volume.listeners.yield_to_readers();
        } else {
            // The flusher is still busy with the write before.
            write.copy_pages(self.volume.page_size);
        }
        let result = self.change(|writer| {
            while done.get() < data.len() {
                let step = |fs: &mut Filesystem| fs.write_from(file, &write, done.get());
                let more = writer.step(|fs| self.blame.record_write(fs, thread, file, step))?;
                done.set(done.get() + more);
            }
            if yielding.is_some() {
                writer.catch_up();
            }
            Ok(())
        });
        match result {
            // The kernel would take a short write from its cache for a whole one.
            Err(error) if done.get() == 0 || origin == Origin::Cache => Err(error),
            _ => Ok(done.get()),
        }
    }

    /// Opens the image of a read-only mount for writing.
    fn make_writable(&self) -> Result<()> {
        let options = MountOptions {
            read_only: false,
            ..self.options.read().clone()
        };
        self.volume.make_writable(|| options.open(&self.image))
    }

    /// The options after a remount with these, if the mount can take them.
    fn remounted(&self, caller: Caller, text: &str) -> Result<MountOptions> {
        if caller.uid != 0 {
            return Err(Error::Posix(libc::EPERM));
        }
        self.options.read().remounted(text).map_err(Error::Invalid)
    }

    /// Comes before the kernel's part of a remount.
    pub fn prepare_remount(&self, caller: Caller, text: &str) -> Result<()> {
        match self.remounted(caller, text)?.read_only {
            true => Ok(()),
            false => self.make_writable(),
        }
    }

    /// Comes after it, when the kernel has written its cache back.
    pub fn complete_remount(&self, caller: Caller, text: &str) -> Result<()> {
        let options = self.remounted(caller, text)?;
        *self.options.write() = options;
        self.announce(Event::Remounted);
        self.sync(caller, FileOp::SyncDir(InodeId::ROOT))
    }
}
