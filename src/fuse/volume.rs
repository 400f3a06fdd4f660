//! The filesystem, shared between threads.
//!
//! Readers run side by side. Writers queue on a lock of their own and hold the filesystem for
//! one short step at a time, so that a reader never waits behind more than one step.

use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, bounded};
use parking_lot::{Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::listeners::Listeners;
use crate::fs::{Filesystem, InodeId, Usage};
use crate::{Error, Result};

/// How long after an unlink the kernel may still be about to let go of the file.
const FORGET_DELAY: Duration = Duration::from_millis(50);

/// About what a backlog takes to flush, and a writer to make the next one.
const FLUSH_TIME: Duration = Duration::from_micros(1000);
/// As much as the largest write call, so that all of its flushing can follow the answer.
const BACKLOG_BYTES: usize = 1 << 20;

pub(super) struct Volume {
    pub listeners: Listeners,
    pub page_size: usize,
    fs: RwLock<Filesystem>,
    write_lock: Mutex<()>,
    last_unlink: Mutex<Option<Instant>>,
    /// Tells the flusher of a backlog, or with `false` that the mount has ended.
    backlog: (Sender<bool>, Receiver<bool>),
}

/// The right to change the filesystem.
pub(super) struct WriteGuard<'a> {
    volume: &'a Volume,
    _guard: MutexGuard<'a, ()>,
}

impl WriteGuard<'_> {
    /// Runs one step.
    pub fn step<T>(&self, step: impl FnOnce(&mut Filesystem) -> T) -> T {
        if self.volume.read().cache().commit_is_near() {
            self.catch_up();
            self.flush_ahead();
        }
        self.exclusively(step)
    }

    fn exclusively<T>(&self, step: impl FnOnce(&mut Filesystem) -> T) -> T {
        let mut fs = self.volume.fs.write();
        let result = step(&mut fs);
        RwLockWriteGuard::unlock_fair(fs);
        self.volume.listeners.yield_to_readers();
        result
    }

    /// Waits for the host's disk while readers go on, so that the commit has little left to wait for.
    fn flush_ahead(&self) {
        let fs = self.volume.read();
        if fs.cache().ftl().has_unflushed() {
            let _busy = self.volume.listeners.busy();
            fs.cache().ftl().flush_ahead();
        }
    }

    /// Carries out the flushes that are waiting, and lets readers in between them.
    pub fn catch_up(&self) {
        let flushes = self.volume.read().cache().backlog();
        for _ in 0..flushes {
            self.exclusively(|fs| fs.cache_mut().flush_backlog(1));
        }
    }

    pub fn commit(&self, commit: impl FnOnce(&mut Filesystem) -> Result<()>) -> Result<()> {
        self.flush_ahead();
        commit(&mut self.volume.fs.write())
    }
}

impl Volume {
    pub fn new(mut fs: Filesystem) -> Self {
        let backlog = fs.chip().spec().share_of_memory(BACKLOG_BYTES);
        fs.cache_mut().allow_backlog(backlog);
        Self {
            listeners: Listeners::default(),
            page_size: fs.cache().ftl().page_size(),
            fs: RwLock::new(fs),
            write_lock: Mutex::new(()),
            last_unlink: Mutex::new(None),
            backlog: bounded(1),
        }
    }

    pub fn read(&self) -> RwLockReadGuard<'_, Filesystem> {
        self.fs.read()
    }

    pub fn lock_writes(&self) -> WriteGuard<'_> {
        let guard = self
            .listeners
            .poll(FLUSH_TIME, || self.write_lock.try_lock())
            .unwrap_or_else(|| {
                let _busy = self.listeners.busy();
                self.write_lock.lock()
            });
        self.begin(guard)
    }

    /// Every writer starts without a backlog, so that wear does not depend on the threads' timing.
    fn begin<'a>(&'a self, guard: MutexGuard<'a, ()>) -> WriteGuard<'a> {
        let writer = WriteGuard {
            volume: self,
            _guard: guard,
        };
        writer.catch_up();
        writer
    }

    /// Ends a call. The flushes that it caused run while its caller prepares the next one.
    pub fn after_answer(&self) {
        if let Some(guard) = self.write_lock.try_lock() {
            if self.read().cache().backlog() > 1 {
                drop(guard);
                // If it is full, the flusher has been told already.
                let _ = self.backlog.0.try_send(true);
            } else {
                self.begin(guard);
            }
        }
        self.listeners.await_call();
    }

    /// The flusher's life. As a thread of its own, it tends to keep a core that the writer is not on.
    pub fn flush_backlogs(&self) {
        let told = &self.backlog.1;
        while self
            .listeners
            .poll(FLUSH_TIME, || told.try_recv().ok())
            .unwrap_or_else(|| told.recv() == Ok(true))
        {
            self.begin(self.write_lock.lock());
        }
    }

    pub fn stop_flusher(&self) {
        // The volume holds a receiver, so this cannot fail.
        let _ = self.backlog.0.send(false);
    }

    /// Runs a change. If there is no room, it tries again once removed files have gone.
    pub fn change<T>(&self, change: impl Fn(&WriteGuard<'_>) -> Result<T>) -> Result<T> {
        let result = change(&self.lock_writes());
        if matches!(result, Err(Error::Posix(libc::ENOSPC))) && self.await_removals() {
            change(&self.lock_writes())
        } else {
            result
        }
    }

    /// Makes sure that changes are taken. If the chip is read-only, `open` gives a writable one.
    pub fn make_writable(&self, open: impl FnOnce() -> Result<Filesystem>) -> Result<()> {
        self.lock_writes().exclusively(|fs| {
            if !fs.chip().writable() {
                let reopened = fs.chip().make_way(open)?;
                fs.continue_as(reopened);
                let backlog = fs.chip().spec().share_of_memory(BACKLOG_BYTES);
                fs.cache_mut().allow_backlog(backlog);
            }
            fs.cache().ftl().check_writable()
        })
    }

    pub fn note_unlink(&self) {
        *self.last_unlink.lock() = Some(Instant::now());
    }

    /// `rm` returns before the kernel lets go of a file, and users expect its space at once.
    /// Says whether a file was removed just now.
    fn await_removals(&self) -> bool {
        let Some(unlinked) = self
            .last_unlink
            .lock()
            .filter(|at| at.elapsed() < FORGET_DELAY)
        else {
            return false;
        };
        let _busy = self.listeners.busy();
        while unlinked.elapsed() < FORGET_DELAY && self.read().has_unlinked() {
            std::thread::sleep(Duration::from_micros(200));
        }
        // A removal that has begun holds the write lock until it is complete.
        drop(self.lock_writes());
        true
    }

    pub fn usage(&self) -> Usage {
        self.await_removals();
        self.read().usage()
    }

    pub fn forget(&self, inode: InodeId, times: u64) {
        if !self.read().unpin(inode, times) {
            return;
        }
        let writer = self.lock_writes();
        if writer.step(|fs| fs.reap(inode)) {
            let _busy = self.listeners.busy();
            while writer.step(|fs| fs.reap(inode)) {}
        }
    }

    /// The timer's work: moves pages off failing cells, and commits.
    pub fn tick(&self) -> Result<()> {
        for _ in 0..256 {
            if !self
                .lock_writes()
                .step(|fs| fs.cache_mut().rescue_block())?
            {
                break;
            }
        }
        self.lock_writes().commit(|fs| fs.cache_mut().tick())
    }

    /// Flushes everything. No call is answered afterwards, since none could be made durable.
    pub fn finish(&self) -> Result<()> {
        let mut fs = self.fs.write();
        let result = fs.finish();
        std::mem::forget(fs);
        result
    }
}
