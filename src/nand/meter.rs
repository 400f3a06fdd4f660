//! The meter: counters that a device keeps for reports. No layer decides anything by them.

use super::BlockId;
use crate::Result;

/// Where the layers report what they did. A device may keep none of it.
pub trait Meter {
    fn add(&self, _counter: Counter, _amount: u64) {}

    fn count(&self, _counter: Counter) -> u64 {
        0
    }

    /// A logical page was stored in a slot of the block.
    fn note_slot_write(&mut self, _block: BlockId) -> Result<()> {
        Ok(())
    }

    /// The block's slots have this place in the label's list of codes.
    fn note_code(&mut self, _block: BlockId, _code: u8) -> Result<()> {
        Ok(())
    }

    /// The journal's count of a block's erases, for a device that has no count of its own.
    fn note_wear(&mut self, _block: BlockId, _erases: u32, _bad: bool) -> Result<()> {
        Ok(())
    }

    /// The counters of every block.
    fn block_counters(&self) -> Result<Vec<BlockCounters>> {
        Ok(Vec::new())
    }
}

/// A chip-wide counter. Its number is its place in the image, so new ones go at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Counter {
    /// Pages read.
    Reads,
    /// The time that the chip has been busy.
    ClockNanos,
    HostBytesWritten,
    HostBytesRead,
    CacheReadHits,
    CacheReadMisses,
    CacheWriteHits,
    CacheWriteMisses,
    CacheSwitches,
    CacheFlushes,
    Commits,
    Checkpoints,
    /// Logical pages stored in slots.
    SlotWrites,
    /// Stale slots that could not take another write.
    SlotRefusals,
    /// Erases of blocks that held slots.
    SlotCycles,
    /// The slot writes that those blocks had taken since their previous erase.
    SlotCycleWrites,
    CorrectedErrors,
    UncorrectableReads,
    /// Pages moved because they needed much correction.
    Scrubs,
    /// The bytes of pages and commits that were offered to the compressor.
    OfferedBytes,
    /// What was left of them to store.
    PackedBytes,
    /// Not 0 once the FTL has stopped writing for lack of good blocks.
    WornOut,
    /// Blocks erased, without a walk over their records.
    Erases,
    /// Pages that can only come back by an erase: each at its first program, and those that a
    /// block left blank between two erases of one mount. It follows the erases in far smaller steps.
    PagesSpent,
    /// Those of them that were programmed for the journal.
    JournalPages,
}

/// Why a page was programmed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Data,
    Metadata,
    Commit,
    Merge,
    Collection,
    Levelling,
}

impl Cause {
    pub const ALL: [Self; 6] = [
        Self::Data,
        Self::Metadata,
        Self::Commit,
        Self::Merge,
        Self::Collection,
        Self::Levelling,
    ];
}

/// What one block has been through.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BlockCounters {
    pub erases: u32,
    /// Programs, in the order of [`Cause::ALL`].
    pub by_cause: [u32; 6],
    /// Programs over cells that already held charge.
    pub reprograms: u32,
    /// Slot writes since the last erase.
    pub slot_writes: u32,
    /// The pages up to the highest one programmed since the last erase.
    pub pages_used: u32,
    /// The code of its slots, as a place in the label's list of codes.
    pub code: u8,
    /// Its cells have been raised to native levels since the last erase.
    pub native: bool,
    pub factory_bad: bool,
    /// Bad from the factory, or it has failed an operation.
    pub bad: bool,
}

impl BlockCounters {
    pub fn programs(&self) -> u64 {
        self.by_cause.iter().copied().map(u64::from).sum()
    }
}
