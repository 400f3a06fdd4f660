//! What the rest of the FTL may see of the storage, and do to it, beside reading and writing pages.

use super::Storage;
use crate::Result;
use crate::ftl::bill::{Bill, Charge};
use crate::ftl::blocks::media::Media;
use crate::ftl::blocks::pool::{Pool, SlotId};
use crate::ftl::gc::policy::Collector;
use crate::ftl::page::{LogicalPage, Store};
use crate::ftl::placement::Mapper;
use crate::ftl::space::{Budget, Room};
use crate::ftl::table::record::{BundleId, Log, RunId};
use crate::ftl::table::{Entry, Table};
use crate::nand::{BlockId, Device};
use crate::slot::Decoded;

/// The parts that a commit changes together.
pub struct Committable<'a> {
    pub media: &'a mut Media,
    pub table: &'a mut Table,
    pub mapper: &'a mut dyn Mapper,
    pub budget: &'a Budget,
    pub log: &'a mut Log,
    pub bill: &'a mut Bill,
}

impl Storage {
    pub fn device(&self) -> &dyn Device {
        &*self.media.chip
    }

    pub fn device_mut(&mut self) -> &mut dyn Device {
        &mut *self.media.chip
    }

    pub fn into_device(self) -> Box<dyn Device> {
        self.media.chip
    }

    pub fn page_size(&self) -> usize {
        self.media.page_size()
    }

    pub fn pool(&self) -> &Pool {
        &self.media.pool
    }

    pub fn table(&self) -> &Table {
        &self.table
    }

    pub fn mapper(&self) -> &dyn Mapper {
        &*self.mapper
    }

    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    /// The room that is left beside the pages that the next commit owes.
    pub fn room(&self, owed: u32) -> Room {
        self.budget.room(self.pool(), &self.table, owed)
    }

    pub fn compresses(&self) -> bool {
        self.bundler.compresses()
    }

    /// Has another core begin on pages that will probably be stored next.
    pub fn compress_ahead(&mut self, stores: &[&Store]) {
        self.bundler.expect(stores);
    }

    /// The bytes of flash that each payer has used since the last call.
    pub fn take_costs(&mut self) -> Vec<(Charge, u64)> {
        self.bill.take()
    }

    /// The patched pages that have reached a slot since the last call.
    pub fn take_folded(&mut self) -> Vec<LogicalPage> {
        std::mem::take(&mut self.folded)
    }
}

/// For commits.
impl Storage {
    pub fn committable(&mut self) -> Committable<'_> {
        Committable {
            media: &mut self.media,
            table: &mut self.table,
            mapper: &mut *self.mapper,
            budget: &self.budget,
            log: &mut self.log,
            bill: &mut self.bill,
        }
    }

    /// The changes since the last commit.
    pub fn log(&self) -> &Log {
        &self.log
    }

    /// Whether a commit would record anything, or free any slot.
    pub fn has_uncommitted(&self) -> bool {
        !self.log.is_empty() || self.pool().holds_any()
    }

    pub fn has_unflushed(&self) -> bool {
        self.media.has_unflushed()
    }

    pub fn flush_ahead(&self) {
        self.media.flush_ahead();
    }
}

/// For collection.
impl Storage {
    pub fn set_collector(&mut self, collector: Box<dyn Collector>) {
        self.mapper.set_collector(collector);
    }

    /// The block that the mapping would have collected next.
    pub fn victim(&mut self) -> Option<BlockId> {
        self.mapper.victim(&self.media.pool)
    }

    /// `None` if the slot is beyond repair.
    pub fn read_slot(&self, slot: SlotId, out: &mut [u8]) -> Result<Option<Decoded>> {
        self.media.read(slot, out)
    }

    /// In rising order. A run that is beyond repair has none.
    pub fn live_pages_of(&self, id: RunId) -> Result<Vec<LogicalPage>> {
        let run = self.reader.run(&self.media, &self.table, id)?;
        let pages = run.iter().flat_map(|run| &run.numbers).copied();
        let is_live = |&page: &LogicalPage| self.table.get(page) == Entry::Run(id);
        Ok(pages.map(LogicalPage).filter(is_live).collect())
    }

    /// Runs `step` while no page can be placed in `block`, not even in its own stale slots.
    pub fn emptying<T>(&mut self, block: BlockId, step: impl FnOnce(&mut Self) -> T) -> T {
        self.mapper
            .open_blocks_mut()
            .close(&mut self.media.pool, block);
        self.media.pool.open(block);
        let result = step(self);
        self.media.pool.release(block);
        result
    }

    /// Gives up the rest of a block's slots until its next erase.
    pub fn spend(&mut self, block: BlockId) {
        self.media.pool.spend(block);
    }

    /// Erases a free block, or retires it.
    pub fn erase(&mut self, block: BlockId) -> Result<()> {
        self.media.erase(block).map(drop)
    }

    /// Leaves these bundles out of compaction until they change.
    pub fn pass_over(&mut self, bundles: &[BundleId]) {
        self.table.bundles.pass_over(bundles);
    }

    /// A block with live slots in which a read needed much correction.
    pub fn strained_block(&self) -> Option<BlockId> {
        let (pool, mut strained) = (self.pool(), self.media.strained.lock());
        let is_done = |block: &mut BlockId| pool.live(*block) == 0 || pool.is_bad(*block);
        while strained.pop_if(is_done).is_some() {}
        strained.last().copied()
    }
}
