//! Keeps room for writes: garbage collection, folding of patches, wear levelling, and the
//! rescue of pages from failing cells.
//!
//! All of it runs between the host's operations, a little before each, so that no single one
//! waits for long.

use super::blocks::Slot;
use super::map::Entry;
use super::place::Move;
use super::{Ftl, LogicalPage, Mapping, Store, patch};
use crate::nand::{BlockId, Cause, Counter};
use crate::slot::{Page, SlotAddr};
use crate::{Error, Result};

/// Uncommitted records beyond this many bytes ask for a commit.
const LOG_LIMIT: usize = 1 << 20;
/// Levelling moves one block for at most this many erases.
const LEVELLING_PACE: u32 = 4;
/// The most pages that wait to be moved off failing cells.
pub const STRAINED_LIMIT: usize = 4096;
const ANYWHERE: Option<Move> = Some(Move { target: None });

impl Ftl {
    fn spare_blocks(&self) -> u32 {
        self.blocks.free().saturating_sub(self.host_floor())
    }

    /// The pages that slots will probably take before the next commit.
    fn slot_room(&self) -> u32 {
        match self.label.mapping {
            Mapping::Page => self.spare_blocks() * self.block_pages() + self.blocks.writable,
            // Each page may need a block of its own.
            Mapping::Block => self.spare_blocks(),
        }
    }

    /// The pages that are sure to fit into the next commit, in slots or as patches.
    pub fn room(&self) -> u32 {
        let may_refuse = self.slots.rewritable() && self.label.mapping == Mapping::Page;
        let patches = self.layout.patch_cap.saturating_sub(self.patches.cost()) / self.page_size();
        self.slot_room() - if may_refuse { self.blocks.writable } else { 0 } + patches as u32
    }

    /// Whether `pending` pages would lack slots, or the reserve lacks blocks.
    fn short_of(&self, pending: u32) -> bool {
        let wanted = if self.label.mapping == Mapping::Page {
            pending
        } else {
            1
        };
        self.slot_room() < wanted || self.blocks.free() < self.host_floor()
    }

    /// Whether a commit should come before `pending` more pages are written.
    pub fn wants_commit(&self, pending: u32) -> bool {
        self.room() < pending || self.short_of(pending) || self.log.len() > LOG_LIMIT
    }

    /// Whether a commit, and with it a flush of the host's disk, is not far off.
    pub fn commit_is_near(&self, pending: u32) -> bool {
        self.wants_commit(pending + 2 * self.layout.step_pages)
    }

    /// Does a bounded amount of upkeep before an operation of `incoming` pages. `pending`
    /// counts those, and all others that the next commit will bring.
    pub fn tidy(&mut self, pending: u32, incoming: u32) -> Result<()> {
        self.try_tidy(pending, incoming)
            .inspect_err(|error| self.drain(error))
    }

    fn try_tidy(&mut self, pending: u32, incoming: u32) -> Result<()> {
        let mut gained = 0;
        while gained < 2 * incoming && self.wants_collection(pending) {
            let Some(gain) = self.collect()? else { break };
            gained += gain.max(1);
        }
        if self.short_of(pending + self.block_pages()) {
            return Ok(());
        }
        if self.patches_over_budget() {
            self.fold()?;
        } else if let Some(&block) = self.blocks.retired.last() {
            if self.evacuate(block, None, Cause::Collection)? {
                self.blocks.retired.retain(|&retired| retired != block);
            }
        } else if let Some(block) = self.blocks.head_victim() {
            self.evacuate(block, None, Cause::Collection)?;
        } else if !self.strained.get_mut().is_empty() {
            self.scrub()?;
        } else if self.blocks.erases_since_levelling >= LEVELLING_PACE
            && let Some((cold, target)) = self.blocks.levelling_pair()
        {
            self.evacuate(cold, Some(target), Cause::Levelling)?;
            self.blocks.erases_since_levelling = 0;
        }
        Ok(())
    }

    /// Whether upkeep is waiting that no write will prompt.
    pub fn has_chores(&self) -> bool {
        !self.blocks.retired.is_empty() || !self.strained.lock().is_empty()
    }

    /// Collects and commits until `incoming` pages fit. The caller has nothing uncommitted.
    pub fn reclaim(&mut self, incoming: u32) -> Result<()> {
        self.try_reclaim(incoming)
            .inspect_err(|error| self.drain(error))?;
        self.check_writable()?;
        if self.room() < incoming {
            Err(Error::Posix(libc::ENOSPC))
        } else {
            Ok(())
        }
    }

    fn try_reclaim(&mut self, incoming: u32) -> Result<()> {
        // Every round gains room, so the bound only matters on a chip that is falling apart.
        for _ in 0..4 * self.chip.spec().blocks {
            let cramped = self.room() < incoming;
            if self.worn_out() || !cramped && !self.short_of(incoming) {
                break;
            }
            let progress =
                cramped && self.fold()? || self.blocks.promised == 0 && self.collect()?.is_some();
            if !progress {
                if self.log.is_empty() {
                    break;
                }
                self.commit(Vec::new())?;
            }
        }
        Ok(())
    }

    /// Whether room would be short even after a commit.
    fn wants_collection(&self, pending: u32) -> bool {
        let (free, floor) = (self.blocks.free() + self.blocks.promised, self.host_floor());
        let (per_block, watermark) = (self.block_pages(), self.layout.watermark);
        // Held slots under a rewrite code come back without their block being free.
        let returning = if self.slots.rewritable() {
            self.blocks.held.len() as u32
        } else {
            0
        };
        let slots = free.saturating_sub(floor) * per_block + self.blocks.writable + returning;
        free < floor
            || slots
                < pending
                    + if self.slots.rewritable() {
                        0
                    } else {
                        watermark * per_block
                    }
    }

    /// Empties the best victim, and gives the slots that this gains.
    fn collect(&mut self) -> Result<Option<u32>> {
        let Some(victim) = self
            .blocks
            .victim()
            .filter(|_| self.label.mapping == Mapping::Page)
        else {
            return Ok(None);
        };
        let live = self.blocks.live(victim);
        // The reserve lends one block at a time, or all that it can spare if none is on its way back.
        let floor = if self.blocks.promised > 0 {
            self.host_floor() - 1
        } else {
            self.layout.checkpoint_blocks
        };
        if self.blocks.free() <= floor && (self.slots.rewritable() || self.blocks.writable < live) {
            return Ok(None);
        }
        let worth_an_erase = self.blocks.has_spent_slots(victim);
        if !self.evacuate(victim, None, Cause::Collection)? {
            return Ok(None);
        }
        if worth_an_erase {
            self.blocks.spend(victim);
        }
        Ok(Some(self.block_pages() - live))
    }

    /// Moves a block's live pages away, and says whether all found room.
    fn evacuate(&mut self, block: BlockId, target: Option<BlockId>, cause: Cause) -> Result<bool> {
        let mut pages = Vec::new();
        let mut unreadable = false;
        for at in (0..self.block_pages()).map(|index| SlotAddr { block, index }) {
            if !self.blocks.is(at, Slot::Live) {
                continue;
            }
            let mut bytes: Page = std::iter::repeat_n(0, self.page_size()).collect();
            let tag = self
                .slots
                .read(&self.chip, at, Page::make_mut(&mut bytes))?
                .map(|found| found.tag);
            match tag.map(|tag| (LogicalPage(tag.address), tag.kind)) {
                Some((page, kind)) if self.map.get(page) == Entry::Slot(self.blocks.id(at)) => {
                    match self.is_patched(page) {
                        true => pages.extend(self.fetch(page, cause)?),
                        false => pages.push(Store {
                            page,
                            bytes,
                            kind,
                            cause,
                        }),
                    }
                }
                _ => unreadable = true,
            }
        }
        if unreadable {
            // Without a tag, only the map knows whose slot it is.
            let here =
                |entry| matches!(entry, Entry::Slot(slot) if self.blocks.addr(slot).block == block);
            let owners: Vec<LogicalPage> = self
                .map
                .iter()
                .filter(|(_, entry)| here(*entry))
                .map(|(page, _)| page)
                .collect();
            pages.clear();
            for page in owners {
                pages.extend(self.fetch(page, cause)?);
            }
        }
        // An open block is in no index, so its own stale slots are not chosen for its pages.
        self.blocks.open(block);
        let stored = self.store(&mut pages, Some(Move { target }));
        self.blocks.release(block);
        stored.map(|()| pages.is_empty())
    }

    fn patches_over_budget(&self) -> bool {
        self.patches.cost() > self.layout.patch_budget || self.patches.len() > patch::USUAL_PAGES
    }

    /// Writes some patched pages to slots, and says whether any patch went.
    fn fold(&mut self) -> Result<bool> {
        let before = self.patches.len();
        let (chosen, moving) = match self.label.mapping {
            Mapping::Page => (
                self.patches
                    .oldest(before.div_ceil(4).min(self.slot_room() as usize)),
                None,
            ),
            // The merge frees the old block at the next commit, so it may borrow from the reserve.
            Mapping::Block => (
                self.patches.fullest_block(self.block_pages()),
                ANYWHERE.filter(|_| self.blocks.promised == 0),
            ),
        };
        self.rewrite(chosen, moving)?;
        Ok(self.patches.len() < before)
    }

    fn rewrite(&mut self, pages: Vec<LogicalPage>, moving: Option<Move>) -> Result<()> {
        let mut stores = Vec::new();
        for page in pages {
            if self.is_written(page) {
                stores.extend(self.fetch(page, Cause::Collection)?);
            }
        }
        self.store(&mut stores, moving)
    }

    /// Folds every patch that there is room for. The caller has nothing uncommitted.
    pub(super) fn fold_all(&mut self) -> Result<()> {
        while self.patches.len() > 0 && !self.worn_out() {
            if !self.fold()? {
                self.commit(Vec::new())?;
                self.try_reclaim(1)?;
                if !self.fold()? {
                    break;
                }
            }
        }
        Ok(())
    }

    pub(super) fn note_strained(&self, page: LogicalPage) {
        let mut strained = self.strained.lock();
        if self.chip.writable() && strained.len() < STRAINED_LIMIT && !strained.contains(&page) {
            strained.push(page);
        }
    }

    /// Moves pages that needed much correction, before they get worse.
    fn scrub(&mut self) -> Result<()> {
        let Some(&first) = self.strained.get_mut().first() else {
            return Ok(());
        };
        let per_block = self.block_pages();
        let beside = |page: &LogicalPage| page.0 / per_block == first.0 / per_block;
        let pages: Vec<LogicalPage> = self
            .strained
            .get_mut()
            .iter()
            .copied()
            .filter(beside)
            .collect();
        self.chip.add(Counter::Scrubs, pages.len() as u64);
        self.rewrite(pages, None)?;
        // Moving them read them again, which noted them again.
        self.strained.get_mut().retain(|page| !beside(page));
        Ok(())
    }
}
