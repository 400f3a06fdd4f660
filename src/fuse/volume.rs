//! The filesystem, shared between threads.
//!
//! Readers run side by side. Writers queue on a lock of their own and hold the filesystem for
//! one short step at a time, so that a reader never waits behind more than one step.

use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};

use crate::fs::{Filesystem, InodeId};
use crate::{Error, Result};

/// How long after an unlink the kernel may still be about to let go of the file.
const FORGET_DELAY: Duration = Duration::from_millis(50);

pub(super) struct Volume {
    fs: RwLock<Filesystem>,
    turn: Mutex<()>,
    last_unlink: Mutex<Option<Instant>>,
}

/// The right to change the filesystem.
pub(super) struct Turn<'a> {
    fs: &'a RwLock<Filesystem>,
    _turn: MutexGuard<'a, ()>,
}

impl Turn<'_> {
    /// Runs one step.
    pub fn step<T>(&self, step: impl FnOnce(&mut Filesystem) -> T) -> T {
        if self.fs.read().cache().commit_is_near() {
            self.flush_ahead();
        }
        let mut fs = self.fs.write();
        let result = step(&mut fs);
        RwLockWriteGuard::unlock_fair(fs);
        result
    }

    /// Waits for the host's disk while readers go on, so that the commit has little left to wait for.
    fn flush_ahead(&self) {
        self.fs.read().cache().ftl().flush_ahead();
    }

    pub fn commit(&self, commit: impl FnOnce(&mut Filesystem) -> Result<()>) -> Result<()> {
        self.flush_ahead();
        commit(&mut self.fs.write())
    }
}

impl Volume {
    pub fn new(fs: Filesystem) -> Self {
        Self {
            fs: RwLock::new(fs),
            turn: Mutex::new(()),
            last_unlink: Mutex::new(None),
        }
    }

    pub fn read(&self) -> RwLockReadGuard<'_, Filesystem> {
        self.fs.read()
    }

    pub fn turn(&self) -> Turn<'_> {
        Turn {
            fs: &self.fs,
            _turn: self.turn.lock(),
        }
    }

    /// Runs a change. If there is no room, it tries again once removed files have gone.
    pub fn change<T>(&self, change: impl Fn(&Turn<'_>) -> Result<T>) -> Result<T> {
        let result = change(&self.turn());
        if matches!(result, Err(Error::Posix(libc::ENOSPC))) && self.await_removals() {
            change(&self.turn())
        } else {
            result
        }
    }

    pub fn note_unlink(&self) {
        *self.last_unlink.lock() = Some(Instant::now());
    }

    /// `rm` returns before the kernel lets go of a file, and users expect its space at once.
    /// Says whether a file was removed just now.
    pub fn await_removals(&self) -> bool {
        let Some(unlinked) = self
            .last_unlink
            .lock()
            .filter(|at| at.elapsed() < FORGET_DELAY)
        else {
            return false;
        };
        while unlinked.elapsed() < FORGET_DELAY && self.read().has_unlinked() {
            std::thread::sleep(Duration::from_micros(200));
        }
        // A removal that has begun holds the turn until it is complete.
        drop(self.turn());
        true
    }

    pub fn forget(&self, inode: InodeId, times: u64) {
        if !self.read().unpin(inode, times) {
            return;
        }
        let turn = self.turn();
        while turn.step(|fs| fs.reap(inode)) {}
    }

    /// The timer's work: moves pages off failing cells, and commits.
    pub fn tick(&self) -> Result<()> {
        for _ in 0..256 {
            if !self.turn().step(|fs| fs.cache_mut().do_chore())? {
                break;
            }
        }
        self.turn().commit(|fs| fs.cache_mut().tick())
    }

    /// Flushes everything. No call is answered afterwards, since none could be made durable.
    pub fn finish(&self) -> Result<()> {
        let mut fs = self.fs.write();
        let result = fs.finish();
        std::mem::forget(fs);
        result
    }
}
