//! A block's record: 16 words of counters and flags, then a program count for each page.

use crate::nand::BlockCounters;

/// The bytes of a block's record before its pages' program counts.
pub const RECORD_COUNTERS: usize = 64;

// The 32-bit words of a record.
pub const ERASES: usize = 0;
pub const FLAGS: usize = 1;
pub const REPROGRAMS: usize = 2;
pub const SLOT_WRITES: usize = 3;
/// The highest programmed page, plus one.
pub const TOP: usize = 4;
/// The first of one word for each cause.
pub const PROGRAMS: usize = 5;
pub const CODE: usize = 11;
/// The reads since the last erase, where they disturb the block.
pub const READS: usize = 12;
/// Behind a controller, each names sectors whose program was cut.
pub const TEARS: std::ops::Range<usize> = 13..16;

// The bits of `FLAGS`.
pub const FACTORY_BAD: u32 = 1;
/// Fails its next program or erase.
pub const FAILING: u32 = 2;
/// Has failed one.
pub const FAILED: u32 = 4;
/// Has had native levels raised since its last erase.
pub const RAISED: u32 = 8;
/// Behind a controller: its last erase was cut.
pub const TORN_ERASE: u32 = 16;

pub fn word(record: &[u8], index: usize) -> u32 {
    u32::from_le_bytes(record.as_chunks().0[index])
}

pub fn update(record: &mut [u8], index: usize, change: impl FnOnce(u32) -> u32) {
    record.as_chunks_mut().0[index] = change(word(record, index)).to_le_bytes();
}

pub fn bump(record: &mut [u8], index: usize) {
    update(record, index, |count| count.saturating_add(1));
}

impl BlockCounters {
    pub(super) fn from_record(record: &[u8]) -> Self {
        let flags = word(record, FLAGS);
        Self {
            erases: word(record, ERASES),
            by_cause: std::array::from_fn(|cause| word(record, PROGRAMS + cause)),
            reprograms: word(record, REPROGRAMS),
            slot_writes: word(record, SLOT_WRITES),
            pages_used: word(record, TOP).min((record.len() - RECORD_COUNTERS) as u32),
            code: word(record, CODE) as u8,
            native: word(record, FLAGS) & RAISED != 0,
            factory_bad: flags & FACTORY_BAD != 0,
            bad: flags & (FACTORY_BAD | FAILED) != 0,
        }
    }
}
