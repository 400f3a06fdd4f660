//! Hands the kernel's cache the rest of a compressed run, after a short read has decompressed it.
//!
//! A later read of one of those pages then needs no call, and no second decompression. The kernel
//! takes the bytes without a check, so they go only to a file that nobody can be changing: a
//! writer makes itself known first, and then waits for a prefill that has begun.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded};
use parking_lot::Mutex;

use super::volume::Volume;
use super::writers::Writers;
use crate::compress::RUN_BYTES;
use crate::fs::InodeId;

/// The kernel's read-ahead asks for at least 16 KiB, and needs no help.
const SHORT_READ: usize = 8 << 10;
/// More would have left the FTL's cache of decompressed runs before their turn.
const QUEUE: usize = 8;
/// Long enough for a reader to miss the cache again.
const NEXT_READ: Duration = Duration::from_micros(200);
/// The smallest page of the kernel's cache.
const KERNEL_PAGE: u64 = 4096;
const NO_FILE: u64 = 0;

/// A read, and the other bytes of its run. After random writes those lie all over the file.
struct Job {
    file: InodeId,
    offset: u64,
    ranges: Vec<Range<u64>>,
}

pub(super) struct Prefill {
    /// The run of the latest read. It waits until the reader has moved on, since the kernel locks
    /// a page that is being read, and would keep a prefill of it waiting.
    latest: Mutex<Option<Job>>,
    /// `None` ends the thread.
    queue: (Sender<Option<Job>>, Receiver<Option<Job>>),
    /// The file that is being prefilled, and a lock that is held meanwhile.
    file: AtomicU64,
    storing: Mutex<()>,
    /// A truncation needs no open file, so [`Writers`] may not know of it.
    truncations: AtomicUsize,
}

impl Default for Prefill {
    fn default() -> Self {
        Self {
            latest: Mutex::default(),
            queue: bounded(QUEUE),
            file: AtomicU64::new(NO_FILE),
            storing: Mutex::default(),
            truncations: AtomicUsize::new(0),
        }
    }
}

impl Prefill {
    /// To be called after the answer to a read through the kernel's cache.
    pub fn note_read(&self, volume: &Volume, file: InodeId, offset: u64, len: usize) {
        let mut ranges = match len <= SHORT_READ {
            true => volume.read().run_around(file, offset).unwrap_or_default(),
            false => Vec::new(),
        };
        ranges.retain_mut(|it| {
            *it = it.start.next_multiple_of(KERNEL_PAGE)..it.end / KERNEL_PAGE * KERNEL_PAGE;
            !it.is_empty() && (it.start < offset || it.end > offset + len as u64)
        });
        let job = (!ranges.is_empty()).then_some(Job {
            file,
            offset,
            ranges,
        });
        let earlier = std::mem::replace(&mut *self.latest.lock(), job);
        let near =
            |job: &Job| job.file == file && offset.abs_diff(job.offset) < 2 * RUN_BYTES as u64;
        if let Some(job) = earlier.filter(|job| !near(job)) {
            // A full queue only costs speed.
            let _ = self.queue.0.try_send(Some(job));
        }
    }

    /// The life of a thread of its own, since the kernel may make it wait for a read.
    pub fn serve(&self, volume: &Volume, writers: &Writers) {
        let (queue, mut buffer) = (&self.queue.1, vec![0; RUN_BYTES]);
        let next = || {
            let polled = volume.listeners.poll(NEXT_READ, || queue.try_recv().ok());
            polled.or_else(|| queue.recv().ok()).flatten()
        };
        while let Some(Job { file, ranges, .. }) = next() {
            let _storing = self.storing.lock();
            self.file.store(file.0, SeqCst);
            let is_quiet = |_: &_| !writers.any(file) && self.truncations.load(SeqCst) == 0;
            for range in ranges.into_iter().take_while(is_quiet) {
                let buffer = &mut buffer[..(range.end - range.start) as usize];
                // Whoever really reads a damaged page gets the error.
                let read = volume.read().read_uncounted(file, range.start, buffer);
                if read.is_ok_and(|len| len == buffer.len()) {
                    writers.store(file, range.start, buffer);
                }
            }
            self.file.store(NO_FILE, SeqCst);
        }
    }

    pub fn stop(&self) {
        // This holds a receiver, so it cannot fail.
        let _ = self.queue.0.send(None);
    }

    pub fn begin_truncation(&self) {
        self.truncations.fetch_add(1, SeqCst);
    }

    pub fn end_truncation(&self) {
        self.truncations.fetch_sub(1, SeqCst);
    }

    /// Whether a writer, which has made itself known, must [`Self::wait`].
    pub fn is_storing(&self, file: InodeId) -> bool {
        self.file.load(SeqCst) == file.0
    }

    /// That may take further calls, so it needs a thread of its own.
    pub fn wait(&self, file: InodeId) {
        while self.is_storing(file) && self.storing.try_lock_for(NEXT_READ).is_none() {}
    }
}
