//! The chip and its pool, kept in step. Every erase, and every program of a slot, passes here.
//!
//! A block that fails is retired on the spot. To the caller that is no error, only a `false`.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::ftl::blocks::pool::{Code, Pool, Slot, SlotId};
use crate::ftl::blocks::tags::Tags;
use crate::nand::{BlockId, Cause, ChipError, Device};
use crate::slot::{Decoded, Recipe, SlotAddr, Slots};
use crate::{Error, Result};

pub(crate) struct Media {
    pub chip: Box<dyn Device>,
    pub pool: Pool,
    codes: Vec<Slots>,
    pub tags: Tags,
    marking: Marking,
    /// Where reads disturb a block: how many it has had in this mount.
    reads: Vec<AtomicU32>,
    /// Slots were programmed since the last flush.
    unflushed: AtomicBool,
    /// The host reports a failed flush only once, so it is kept for the commit.
    flush_failure: Mutex<Option<Error>>,
    /// Blocks in which a read needed much correction.
    pub strained: Mutex<Vec<BlockId>>,
}

/// The most blocks that wait for their pages to be moved off failing cells.
pub const STRAINED_LIMIT: usize = 4096;

/// One read of a block in this many also looks at another of its slots. Disturbance may ruin
/// those first, and a block of 64 is then seen whole once in 16,384 reads, where datasheets allow
/// 100,000 or more.
const PATROL_INTERVAL: u32 = 256;

/// When a block that has failed gets its bad-block mark.
enum Marking {
    /// Format version 1 has its tags in that place.
    Never,
    AtOnce,
    /// Marking erases the block, so these wait until nothing needs them.
    WhenEmpty(Vec<BlockId>),
}

impl Media {
    pub fn new(
        chip: Box<dyn Device>,
        pool: Pool,
        codes: Vec<Slots>,
        tags: Tags,
        recipe: Recipe,
    ) -> Self {
        let bad = pool.used().filter(|(_, wear)| wear.bad);
        let bad = bad.map(|(block, _)| block).collect();
        let disturbed = chip.profile().has_controller() || chip.profile().disturb_reads.is_some();
        let reads = 0..if disturbed { chip.spec().blocks } else { 0 };
        Self {
            marking: match recipe {
                Recipe::Version1 => Marking::Never,
                Recipe::Host(_) => Marking::AtOnce,
                Recipe::Controller => Marking::WhenEmpty(bad),
            },
            reads: reads.map(|_| AtomicU32::new(0)).collect(),
            chip,
            pool,
            codes,
            tags,
            unflushed: false.into(),
            flush_failure: Mutex::default(),
            strained: Mutex::default(),
        }
    }

    pub fn page_size(&self) -> usize {
        self.chip.profile().page_size
    }

    pub fn slots(&self, block: BlockId) -> &Slots {
        &self.codes[usize::from(self.pool.code(block).0)]
    }

    /// Retires the block that failed, if that is what went wrong, and gives `None`.
    pub fn retire_on_failure<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(Error::Chip(ChipError::Failed(block) | ChipError::FactoryBad(block))) => {
                log::info!("block {} failed and is retired", block.0);
                self.pool.retire(block);
                match &mut self.marking {
                    Marking::Never => {}
                    Marking::AtOnce => self.chip.mark_bad(block)?,
                    Marking::WhenEmpty(waiting) => waiting.push(block),
                }
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    /// Marks the failed blocks that the commit which has just been made does not need.
    pub fn mark_emptied(&mut self, in_journal: impl Fn(BlockId) -> bool) -> Result<()> {
        let Marking::WhenEmpty(waiting) = &mut self.marking else {
            return Ok(());
        };
        for block in waiting.extract_if(.., |block| {
            self.pool.live(*block) == 0 && !in_journal(*block)
        }) {
            if !self.chip.is_marked_bad(block)? {
                self.chip.mark_bad(block)?;
            }
        }
        Ok(())
    }

    /// Retires a block that carries the mark, which a failure that no commit recorded has left.
    pub fn retire_if_marked(&mut self, block: BlockId) -> Result<bool> {
        let marked = !matches!(self.marking, Marking::Never) && self.chip.is_marked_bad(block)?;
        if marked {
            self.pool.retire(block);
        }
        Ok(marked)
    }

    /// Erases a block without live or held slots, unless it is blank.
    pub fn erase(&mut self, block: BlockId) -> Result<bool> {
        if self.pool.is_blank(block) {
            return Ok(true);
        }
        if self.pool.is_bad(block) || self.retire_if_marked(block)? {
            return Ok(false);
        }
        let erased = self.chip.erase(block);
        if self.retire_on_failure(erased)?.is_none() {
            return Ok(false);
        }
        self.pool.note_erased(block);
        self.chip.note_code(block, 0).map(|()| true)
    }

    /// Erases a block, and divides it into the slots of `code`.
    pub fn divide(&mut self, block: BlockId, code: Code) -> Result<bool> {
        if !self.erase(block)? {
            return Ok(false);
        }
        self.pool.divide(block, code);
        self.chip.note_code(block, code.0).map(|()| true)
    }

    /// Whether no cell of a block is charged from page `first` on.
    pub fn is_blank_from(&self, block: BlockId, first: u32) -> Result<bool> {
        for page in first..self.chip.profile().pages_per_block {
            if !self.chip.is_blank(block.page(page))? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Programs a slot and makes it live, or passes it over if there are no cells. `false` if
    /// its block failed.
    pub fn program(&mut self, at: SlotAddr, cells: Option<&[u8]>, cause: Cause) -> Result<bool> {
        let first = self.pool.advance_frontier(at);
        let slots = &self.codes[usize::from(self.pool.code(at.block).0)];
        *self.unflushed.get_mut() = true;
        let result = match cells {
            Some(cells) => slots.program(&mut *self.chip, at, cells, first, cause),
            None if first => slots.pass_over(&mut *self.chip, at, cause),
            None => Ok(()),
        };
        if let Some(tag) = cells.and_then(|cells| slots.detached_tag(cells)) {
            self.tags.set(self.pool.id(at), tag);
        }
        let done = self.retire_on_failure(result)?.is_some();
        if done && cells.is_some() {
            self.pool.set(at, Slot::Live);
        }
        Ok(done)
    }

    /// `None` if the slot is beyond repair.
    pub fn read(&self, slot: SlotId, out: &mut [u8]) -> Result<Option<Decoded>> {
        let at = self.pool.addr(slot);
        if at.index >= self.pool.slots_in(at.block) {
            return Ok(None);
        }
        if let Some(other) = self.due_for_patrol(at.block) {
            self.read_slot(other, out)?;
        }
        self.read_slot(at, out)
    }

    /// Counts a read of a block. Now and then, it gives the next of its live slots.
    fn due_for_patrol(&self, block: BlockId) -> Option<SlotAddr> {
        let (reads, slots) = (self.reads.get(block.index())?, self.pool.slots_in(block));
        // Where the profile says how fast errors double, a round takes no longer than that.
        let doubling = self.chip.profile().disturb_reads.unwrap_or(u32::MAX);
        let interval = (doubling / slots).clamp(2, PATROL_INTERVAL);
        let reads = reads.fetch_add(1, Relaxed).wrapping_add(1);
        let index = reads
            .is_multiple_of(interval)
            .then_some(reads / interval % slots)?;
        self.pool.find(SlotAddr { block, index }, Slot::Live).next()
    }

    fn read_slot(&self, at: SlotAddr, out: &mut [u8]) -> Result<Option<Decoded>> {
        let tag = self.tags.get(self.pool.id(at));
        let decoded = self.slots(at.block).read(&*self.chip, at, tag, out)?;
        if decoded.is_some_and(|found| found.strained) && self.chip.writable() {
            let mut strained = self.strained.lock();
            if strained.len() < STRAINED_LIMIT && !strained.contains(&at.block) {
                strained.push(at.block);
            }
        }
        Ok(decoded)
    }

    pub fn has_unflushed(&self) -> bool {
        self.unflushed.load(Relaxed)
    }

    /// Flushes the slots written so far. It needs no exclusive access, so readers can go on.
    pub fn flush_ahead(&self) {
        if self.unflushed.swap(false, Relaxed)
            && let Err(error) = self.chip.flush()
        {
            *self.flush_failure.lock() = Some(error);
        }
    }

    /// Returns once every slot is on the host's disk.
    pub fn flush_slots(&mut self) -> Result<()> {
        self.flush_ahead();
        self.flush_failure.get_mut().take().map_or(Ok(()), Err)
    }
}
