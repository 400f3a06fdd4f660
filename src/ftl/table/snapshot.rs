//! The records of a checkpoint. They borrow the bytes of patches, as a copy would double the
//! megabytes that kept ones take.

use super::record::{Log, Record};

/// To note where a shorter patch belongs takes about as much memory as its copy.
const LEAST_BORROWED: usize = 64;

pub struct Snapshot<'a> {
    log: Log,
    /// The bytes that `log` lacks, each with its place there.
    borrowed: Vec<(usize, &'a [u8])>,
}

impl<'a> Snapshot<'a> {
    /// Goes on after the records of `log`.
    pub fn after(log: Log) -> Self {
        let borrowed = Vec::new();
        Self { log, borrowed }
    }

    pub fn push(&mut self, record: &Record<'a>) {
        self.log.push(record);
        if let Record::Patch { bytes, .. } = *record
            && bytes.len() >= LEAST_BORROWED
        {
            // A patch's record ends with its bytes.
            let place = self.log.len() - bytes.len();
            self.log.truncate(place);
            self.borrowed.push((place, bytes));
        }
    }

    /// Gives `take` the bytes of the records, in parts.
    pub fn with_parts<T>(self, take: impl FnOnce(&[&[u8]]) -> T) -> T {
        let (own, mut parts, mut done) = (self.log.finish(), Vec::new(), 0);
        for (place, bytes) in self.borrowed {
            parts.extend([&own[done..place], bytes]);
            done = place;
        }
        parts.push(&own[done..]);
        take(&parts)
    }
}
