//! The terms of the accounting, which follow from the format and never change.

use crate::ftl::blocks::pool::{Pool, spare_heads};
use crate::ftl::format::choices::Mapping;
use crate::ftl::format::frozen::skipped_pages;
use crate::ftl::format::label::{Format, head_stride};
use crate::ftl::format::layout::{Layout, METADATA_PAGES, Sizer};
use crate::ftl::table::{MAP_BYTES, Table};
use crate::nand::ChipSpec;

/// The most that a checkpoint spends on a block's age.
const AGE_BYTES: usize = 10;
/// The most that a new bundle adds to a checkpoint for each of its pages: 18 bytes for two runs
/// of one page in one slot.
const BUNDLE_BYTES: usize = 9;

/// The pages that data leaves to metadata, and metadata to removals, which can make a node
/// compress worse: one operation, or on a large chip 0.2%, as it has more nodes.
pub fn margin(layout: &Layout) -> u32 {
    (layout.step_pages + METADATA_PAGES).max(layout.backed / 512)
}

#[derive(Clone, Copy)]
pub struct Budget {
    pub layout: Layout,
    sizer: Sizer,
    pub(super) page_size: usize,
    /// The logical pages.
    pages: u32,
    /// The slots of a block under the code that backs the capacity.
    pub block_slots: u32,
    /// Stale slots take further writes.
    pub(super) reuses_slots: bool,
    /// Collection wins stale slots back. Otherwise each page may need a block of its own.
    pub collects: bool,
    pub overcommitted: bool,
    /// The free blocks that are set aside for journals to begin in.
    pub(super) spare_heads: u32,
    /// The slots of a block that a commit may give up, because they share cells with its own.
    pub commit_loss: u32,
    /// The slots that may be charged beyond those that the chip backs.
    pub(super) overdraft: u32,
    /// What a checkpoint may spend on the ages of blocks.
    pub age_bytes: usize,
    /// The good blocks that back the logical pages.
    pub blocks_needed: u32,
}

impl Budget {
    pub fn new(spec: &ChipSpec, format: &Format) -> Self {
        let (layout, slots) = (format.layout, &format.codes[0]);
        let (block_slots, collects) = (slots.per_block(), format.label.mapping == Mapping::Page);
        let blocks_needed = layout.blocks_needed(block_slots);
        let spare_heads = spare_heads(head_stride(spec));
        // A coded slot shares no cells with another, and a merge fills its block at once.
        let commit_loss = match slots.rewritable() || !collects {
            true => 0,
            false => skipped_pages(&spec.profile),
        };
        // With all the failures that are allowed for, collection can fill these blocks...
        let blocks = blocks_needed.saturating_sub(layout.journal_blocks() + 1 + spare_heads);
        let usable = blocks.saturating_mul(block_slots.saturating_sub(commit_loss));
        // ...and undoing compression needs room for a merge, or for one step of folding and then
        // for the pages of a bundle.
        let working = if collects {
            2 * layout.step_pages
        } else {
            block_slots
        };
        // The layout's checkpoint has a map entry for every slot, and ages use those of the slack.
        let unbacked = spec
            .blocks
            .saturating_mul(block_slots)
            .saturating_sub(layout.backed);
        let age_bytes = spec.blocks as usize * AGE_BYTES;
        Self {
            layout,
            sizer: Sizer::new(spec, &format.frames),
            page_size: spec.profile.page_size,
            pages: format.label.pages,
            block_slots,
            reuses_slots: collects && slots.rewritable(),
            collects,
            overcommitted: format.label.pages > layout.backed,
            spare_heads,
            commit_loss,
            overdraft: usable.saturating_sub(layout.backed + working),
            age_bytes: age_bytes
                * usize::from(collects && age_bytes <= unbacked as usize * MAP_BYTES),
            blocks_needed,
        }
    }

    /// Whether so many blocks have failed that the capacity is no longer backed.
    pub fn lacks_blocks(&self, pool: &Pool) -> bool {
        pool.good() < self.blocks_needed
    }

    pub fn bytes(&self, pages: u32) -> usize {
        pages as usize * self.page_size
    }

    /// The slots that `pages` may take.
    pub(super) fn slots_for(&self, pages: u32) -> u32 {
        pages.saturating_mul(if self.collects { 1 } else { self.block_slots })
    }

    /// The slots that are charged for checkpoints of `blocks`. The journal holds two at once.
    pub(super) fn loan(&self, blocks: u32) -> u32 {
        2 * (blocks - self.layout.checkpoint_blocks) * self.block_slots
    }

    /// The most blocks of a checkpoint.
    pub(super) fn checkpoint(&self, map_bytes: usize, patch_bytes: usize) -> u32 {
        let blocks = self.sizer.blocks(map_bytes + self.age_bytes, patch_bytes);
        blocks.max(self.layout.checkpoint_blocks)
    }

    /// The most bytes of the map once `pages` more are written, without new bundles.
    pub(super) fn map_bytes(&self, table: &Table, pages: u32) -> usize {
        let entries = table.written().saturating_add(pages).min(self.pages);
        entries as usize * MAP_BYTES + table.other_bytes()
    }

    /// The most that bundles add to that, for those pages and a step's worth that move.
    pub(super) fn bundle_bytes(&self, pages: u32) -> usize {
        (pages + self.layout.step_pages) as usize * BUNDLE_BYTES
    }

    /// Whether the checkpoint can take the records of bundles for `pages` more.
    pub fn may_record_bundles(&self, table: &Table, pages: u32) -> bool {
        let layout = &self.layout;
        // Bundles save more slots than their records cost, but a loan is rounded up to blocks.
        let rounding = self.loan(layout.checkpoint_blocks + 1);
        let lends = self.overdraft >= rounding + layout.step_pages + METADATA_PAGES;
        let most = self.pages as usize * MAP_BYTES + table.other_bytes() + self.bundle_bytes(pages);
        self.overcommitted
            || lends && table.bundles.len() > 0
            || self.checkpoint(most, self.bytes(layout.patch_cap)) == layout.checkpoint_blocks
    }
}
