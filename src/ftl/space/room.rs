//! The room at one moment, and whether an operation fits into it.

use super::{Budget, Claim, Demand, margin};
use crate::ftl::blocks::pool::{Pool, Sums};
use crate::ftl::format::layout::SUCCESSORS;
use crate::ftl::table::Table;
use crate::ftl::table::patch::{PatchKind, RANGE_COST, Totals};

/// Patches keep their pages in memory: the usual ones up to this number, and twice that between
/// two foldings...
const USUAL_PATCHES: usize = 1024;
/// ...and kept ones up to this many bytes, which holds SQLite's log of 1,000 pages...
const KEPT_BYTES: usize = 6 << 20;
/// ...or this number, so that all patches together stay below what a mount accepts.
const KEPT_PATCHES: usize = 3072;
/// Kept patches take one part in so many of the idle room. Two checkpoints and a journal of four
/// times their compressed size then leave about a third of it to collection.
const KEPT_SHARE: usize = 5;
/// One page in so many goes to the tree and the map of data that is written anywhere: an extent
/// of 28 bytes in a half-full node, and twice 7 bytes of map, for pages of 4 KiB.
const OVERHEAD_SHARE: u32 = 48;

/// The room that is left once the `owed` pages of the next commit have been set aside.
#[derive(Clone, Copy)]
pub struct Room {
    pub(super) budget: Budget,
    pub(super) sums: Sums,
    pub(super) owed: u32,
    /// The most bytes of the map, with the owed pages.
    map_bytes: usize,
    usual: Totals,
    kept: Totals,
    /// The most blocks of the next checkpoint, and of one without kept patches.
    pub(super) checkpoint: u32,
    pub(super) lean_checkpoint: u32,
    /// The free blocks that writes must leave to the journal and to collection.
    pub(super) floor: u32,
    /// The slots that the pages have, or would take if their patches were folded.
    occupied: u32,
    /// The most slots that they take at any moment while compression is undone.
    peak: u32,
    has_bundles: bool,
}

impl std::fmt::Display for Room {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Sums {
            free,
            promised,
            journal,
            live,
            fresh,
            stale,
            ..
        } = self.sums;
        let (floor, checkpoint, usual) = (
            self.floor,
            self.checkpoint,
            self.budget.layout.checkpoint_blocks,
        );
        write!(
            f,
            "blocks: {free} free (floor {floor}), {promised} promised, {journal} journal, checkpoint {checkpoint} (layout {usual}); \
             slots: {live} live ({} backed), {fresh} fresh, {stale} stale, {} charged (limit {}); \
             patches: {} usual, {} kept; {} pages owed",
            self.budget.layout.backed,
            self.charged(self.owed),
            self.limit(),
            self.usual.pages,
            self.kept.pages,
            self.owed
        )
    }
}

impl Budget {
    pub fn room(&self, pool: &Pool, table: &Table, owed: u32) -> Room {
        let (sums, map_bytes) = (pool.sums(), self.map_bytes(table, owed));
        let occupied = match self.collects {
            true => sums.live + table.slotless_patches() + table.unfilled(),
            false => table.written_units() * self.block_slots,
        };
        let peak = match (self.collects, self.overcommitted) {
            (false, _) => occupied,
            // A page that leaves its bundle takes a slot, but the bundle's excess is then won back.
            (true, false) => occupied.min(table.written() + table.bundles.excess()),
            // Such a capacity counts on pages that compressed once to do so again.
            (true, true) => sums.live + table.unmapped_patches() + table.unfilled(),
        };
        let mut room = Room {
            budget: *self,
            sums,
            owed,
            map_bytes,
            usual: table.patches.totals(PatchKind::Usual),
            kept: table.patches.totals(PatchKind::Kept),
            checkpoint: 0,
            lean_checkpoint: 0,
            floor: 0,
            occupied,
            peak,
            has_bundles: table.bundles.len() > 0,
        };
        room.lean_checkpoint = room.checkpoint_with(0);
        room.keeping(0)
    }
}

impl Room {
    pub fn owed(&self) -> u32 {
        self.owed
    }

    fn checkpoint_with(&self, kept_bytes: usize) -> u32 {
        let usual = self
            .usual
            .bytes
            .max(self.budget.bytes(self.budget.layout.patch_cap));
        // Without any loan, the first bundle is made only if the layout's checkpoint has room for it.
        let borrows = self.has_bundles || self.budget.overcommitted || kept_bytes > 0;
        let bundles = self.budget.bundle_bytes(self.owed) * usize::from(borrows);
        self.budget
            .checkpoint(self.map_bytes + bundles, usual + kept_bytes)
    }

    /// The room with so many more bytes of kept patches.
    fn keeping(mut self, bytes: usize) -> Self {
        self.kept.bytes += bytes;
        self.checkpoint = match self.kept.bytes {
            0 => self.lean_checkpoint,
            bytes => self.checkpoint_with(bytes),
        };
        let unused = self.journal_budget().saturating_sub(self.sums.journal);
        self.floor = unused.max(self.checkpoint) + 1 + self.set_aside();
        self
    }

    /// The blocks of commits that a journal is sure of: as many as its checkpoint, so that those
    /// are at most half of its wear. The rest of the layout's serve collection until it needs them.
    pub(super) fn commit_blocks(&self) -> u32 {
        let layout = &self.budget.layout;
        layout.run_blocks.min(layout.checkpoint_blocks)
    }

    /// The blocks that journals may hold at once without borrowing: an old one, and the checkpoint
    /// of the next.
    fn journal_budget(&self) -> u32 {
        2 * self.checkpoint + self.commit_blocks() + SUCCESSORS as u32
    }

    /// The free blocks that nothing counts on: those for journals to begin in, and those that
    /// may fail at their next erase.
    pub(super) fn set_aside(&self) -> u32 {
        self.budget.spare_heads + self.sums.doubtful
    }

    /// For a chip whose invariant does not hold, after failures or in an image of an earlier
    /// release. With nothing owed, the last commit stands whatever becomes of the free blocks.
    pub fn without_reserve(self) -> Self {
        Self { floor: 0, ..self }
    }

    /// The pages that slots are sure to take, if `floor` blocks stay free.
    pub(super) fn slots_above(&self, floor: u32) -> u32 {
        let blocks = self.sums.free.saturating_sub(floor);
        match self.budget.collects {
            true => blocks * self.budget.block_slots + self.sums.fresh,
            false => blocks,
        }
    }

    /// The pages that slots will probably take.
    pub(super) fn likely_slots(&self) -> u32 {
        self.slots_above(self.floor) + self.sums.stale * u32::from(self.budget.reuses_slots)
    }

    pub(super) fn patch_room(&self) -> u32 {
        let (budget, usual) = (&self.budget, self.usual.bytes);
        let left = budget.bytes(budget.layout.patch_cap).saturating_sub(usual);
        (left / (budget.page_size + RANGE_COST)) as u32
    }

    /// Whether the owed pages are sure to fit into the next commit, in slots or as patches.
    pub fn fits(&self) -> bool {
        self.slots_above(self.floor) + self.patch_room() >= self.owed
    }

    pub fn is_below_floor(&self) -> bool {
        self.sums.free < self.floor
    }

    /// Whether the owed pages and `more` would lack slots, or the reserve lacks blocks.
    pub fn short_of(&self, more: u32) -> bool {
        let pages = if self.budget.collects {
            self.owed + more
        } else {
            1
        };
        self.likely_slots() < pages.max(1) || self.is_below_floor()
    }

    /// Whether the blocks of the next checkpoint are missing.
    pub fn lacks_reserve(&self) -> bool {
        self.sums.free < self.checkpoint + self.sums.doubtful
    }

    /// The room once kept patches have grown by a step's worth, if there are any and they may.
    pub fn expecting_patches(self) -> Self {
        let after = self.keeping(self.budget.bytes(self.budget.layout.step_pages));
        let may = self.kept.pages > 0 && !after.is_tight() && self.kept_may_reach(after.kept.bytes);
        if may { after } else { self }
    }

    /// Whether room for the owed pages would be short even after a commit.
    pub fn wants_blocks(&self) -> bool {
        let (budget, sums) = (&self.budget, self.sums);
        let free = sums.free + sums.promised;
        let slots = free.saturating_sub(self.floor) * budget.block_slots + sums.fresh;
        // Under a rewrite code, held slots come back without their block being free.
        let enough = match budget.reuses_slots {
            true => slots + sums.stale + sums.returning >= self.owed,
            false => {
                slots >= budget.slots_for(self.owed) + budget.layout.watermark * budget.block_slots
            }
        };
        free < self.floor || !enough
    }

    /// The most slots that are charged once so many more pages are written.
    fn charged(&self, pages: u32) -> u32 {
        let budget = &self.budget;
        let mut slots = self.peak.saturating_add(budget.slots_for(pages));
        if !budget.collects {
            // No logical block lies in two blocks, compressed or not.
            slots = slots.min(budget.layout.backed);
        }
        slots.saturating_add(budget.loan(self.checkpoint))
    }

    fn limit(&self) -> u32 {
        self.budget.layout.backed + self.budget.overdraft
    }

    /// Whether the owed pages keep the invariant on slots, whatever bundles they leave or form.
    pub fn is_within_overdraft(&self) -> bool {
        self.charged(self.owed) <= self.limit()
    }

    /// Whether half of the overdraft is used. Compression then borrows no more and pays some back,
    /// so that the other half is there for the owed pages, and operations seldom wait.
    pub fn is_tight(&self) -> bool {
        self.charged(0) > self.limit() - self.budget.overdraft.div_ceil(2)
    }

    /// The patches that may be folded before the waste that this leaves in bundles is won back.
    pub fn foldable(&self) -> u32 {
        let limit = self.limit() + self.budget.layout.step_pages;
        match self.peak == self.occupied {
            true => u32::MAX,
            false => limit.saturating_sub(self.charged(self.owed)),
        }
    }

    /// Whether compression must be undone before the owed pages are taken. Without any, the
    /// pages charge no more than the chip backs.
    pub fn is_crowded(&self) -> bool {
        let borrows = self.has_bundles || self.kept.pages > 0;
        borrows && !self.is_within_overdraft()
    }

    /// Whether bundles waste so much that it makes collection dearer.
    pub fn wants_compaction(&self) -> bool {
        self.sums.live + self.owed > self.budget.layout.backed || self.is_tight()
    }

    /// The backed slots that nothing needs. Kept patches borrow from these.
    fn unclaimed(&self) -> u32 {
        let claimed = self.occupied + self.budget.loan(self.lean_checkpoint);
        self.budget.layout.backed.saturating_sub(claimed)
    }

    /// Whether an operation, whose pages are among the owed ones, must be refused unless room is
    /// won back.
    pub fn refuses(&self, demand: Demand) -> bool {
        let margins = match demand.claim {
            Claim::Data => 2,
            Claim::Metadata => 1,
            Claim::Assured => return false,
        };
        let left = self
            .unclaimed()
            .saturating_sub(margins * margin(&self.budget.layout));
        self.budget.overcommitted && left < self.owed.saturating_add(demand.reserved)
    }

    /// The pages of any data that are sure not to be refused, with their metadata.
    pub fn certain(&self, reserved: u32) -> u32 {
        let budget = &self.budget;
        // The two margins that data must leave, and one for the operation that meets them.
        let taken = self.owed + reserved + 3 * margin(&budget.layout);
        let pages = self.unclaimed().saturating_sub(taken);
        let rounding = budget.loan(budget.layout.checkpoint_blocks + 1);
        pages.saturating_sub(pages / OVERHEAD_SHARE + rounding)
    }

    /// Whether usual patches of so many more bytes are within the layout's bounds.
    pub fn may_patch(&self, bytes: usize) -> bool {
        self.usual.bytes + bytes <= self.budget.bytes(self.budget.layout.patch_cap)
            && self.usual.pages < 2 * USUAL_PATCHES
    }

    /// The kept patches beyond which they are folded.
    fn kept_budget(&self) -> Totals {
        // Each of them, and the next, saves a slot from being written.
        let idle =
            self.unclaimed() + (self.kept.pages as u32 + 1) * u32::from(self.budget.collects);
        Totals {
            pages: KEPT_PATCHES.min(KEPT_BYTES / self.budget.page_size),
            bytes: KEPT_BYTES.min(self.budget.bytes(idle) / KEPT_SHARE),
        }
    }

    /// The kind of patches that are over their budget, if any.
    pub fn overdue_patches(&self) -> Option<PatchKind> {
        let usual = Totals {
            pages: USUAL_PATCHES,
            bytes: self.budget.bytes(self.budget.layout.patch_budget),
        };
        let over =
            |found: Totals, most: Totals| found.pages > most.pages || found.bytes > most.bytes;
        match (over(self.usual, usual), over(self.kept, self.kept_budget())) {
            (true, _) => Some(PatchKind::Usual),
            (false, kept) => {
                (kept || self.kept.pages > 0 && self.is_tight()).then_some(PatchKind::Kept)
            }
        }
    }

    /// It allows a quarter more than the budget, since folding comes only after the commit.
    fn kept_may_reach(&self, bytes: usize) -> bool {
        let budget = self.kept_budget();
        self.kept.pages < budget.pages / 4 * 5 && bytes <= budget.bytes / 4 * 5
    }

    /// Whether a patch of `bytes` may be kept, and the owed pages still find slots.
    pub fn may_keep(&self, bytes: usize) -> bool {
        let after = self.keeping(bytes);
        self.kept_may_reach(after.kept.bytes)
            && after.is_within_overdraft()
            && !after.is_tight()
            // Moves since the last operation may have raised the floor, before any block was freed.
            && self.sums.free + self.sums.promised >= after.floor
            && (after.checkpoint == self.checkpoint
                || !after.is_below_floor() && after.slots_above(after.floor) >= self.owed)
    }

    /// The figures, if the invariant does not hold. Each of the `failed` blocks, which
    /// collection has had no time to make up for, excuses a missing one.
    #[cfg(test)]
    pub fn breach(&self, failed: u32) -> Option<String> {
        let blocks = self.sums.free + self.sums.promised + self.sums.journal + failed;
        let holds = blocks > self.journal_budget() + self.budget.spare_heads
            && self.charged(0) <= self.limit();
        (!holds).then(|| self.to_string())
    }
}
