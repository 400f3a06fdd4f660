//! Modification times that are set late.
//!
//! A store through a mapping changes a file's time when the kernel writes it back. A seek forces
//! that, so tar would find that each such file changed as it read it. The time therefore waits
//! for when the kernel would have written anyway: a sync, a close, or half a minute later.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::fs::InodeId;

/// Linux's usual `dirty_expire_centisecs`.
const DELAY: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct LateTimes {
    /// A file for each seek that is under way.
    seeking: Mutex<Vec<InodeId>>,
    owed: Mutex<FxHashMap<InodeId, Instant>>,
}

impl LateTimes {
    pub fn during_seek<T>(&self, file: InodeId, seek: impl FnOnce() -> T) -> T {
        self.seeking.lock().push(file);
        let found = seek();
        let mut seeking = self.seeking.lock();
        if let Some(own) = seeking.iter().position(|&other| other == file) {
            seeking.swap_remove(own);
        }
        found
    }

    /// Says whether a write from the kernel's cache is to leave the times for later.
    pub fn defer(&self, file: InodeId) -> bool {
        let forced = self.seeking.lock().contains(&file);
        if forced {
            self.owed.lock().entry(file).or_insert_with(Instant::now);
        }
        forced
    }

    pub fn is_owed(&self, file: InodeId) -> bool {
        self.owed.lock().contains_key(&file)
    }

    /// To be called when a file's time is set. Says whether that was owed.
    pub fn settle(&self, file: InodeId) -> bool {
        self.owed.lock().remove(&file).is_some()
    }

    pub fn overdue(&self) -> Vec<InodeId> {
        let owed = self.owed.lock();
        let overdue = owed.iter().filter(|(_, since)| since.elapsed() > DELAY);
        overdue.map(|(&file, _)| file).collect()
    }
}
