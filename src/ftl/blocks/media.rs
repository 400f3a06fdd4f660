//! The chip and its pool, kept in step. Every erase, and every program of a slot, passes here.
//!
//! A block that fails is retired on the spot. To the caller that is no error, only a `false`.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::ftl::blocks::pool::{Code, Pool, Slot, SlotId};
use crate::nand::{BlockId, Cause, ChipError, Device};
use crate::slot::{Decoded, SlotAddr, Slots};
use crate::{Error, Result};

pub(crate) struct Media {
    pub chip: Box<dyn Device>,
    pub pool: Pool,
    codes: Vec<Slots>,
    /// No slot covers the bad-block marker.
    may_mark: bool,
    /// Slots were programmed since the last flush.
    unflushed: AtomicBool,
    /// The host reports a failed flush only once, so it is kept for the commit.
    flush_failure: Mutex<Option<Error>>,
    /// Blocks in which a read needed much correction.
    pub strained: Mutex<Vec<BlockId>>,
}

/// The most blocks that wait for their pages to be moved off failing cells.
pub const STRAINED_LIMIT: usize = 4096;

impl Media {
    pub fn new(chip: Box<dyn Device>, pool: Pool, codes: Vec<Slots>, may_mark: bool) -> Self {
        Self {
            chip,
            pool,
            codes,
            may_mark,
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
    pub fn survive<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(Error::Chip(ChipError::Failed(block) | ChipError::FactoryBad(block))) => {
                log::info!("block {} failed and is retired", block.0);
                self.pool.retire(block);
                if self.may_mark {
                    self.chip.mark_bad(block)?;
                }
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    /// Retires a block that carries the mark, which a failure that no commit recorded has left.
    pub fn heed_mark(&mut self, block: BlockId) -> Result<bool> {
        let marked = self.may_mark && self.chip.is_marked_bad(block)?;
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
        if self.pool.is_bad(block) || self.heed_mark(block)? {
            return Ok(false);
        }
        let erased = self.chip.erase(block);
        if self.survive(erased)?.is_none() {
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
            if !crate::bytes::is_zero(&self.chip.read(block.page(page))?) {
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
        let done = self.survive(result)?.is_some();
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
        let decoded = self.slots(at.block).read(&*self.chip, at, out)?;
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
