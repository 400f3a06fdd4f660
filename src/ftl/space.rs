//! The ledger: the one answer to "is there room?", for the host, collection and the journal.
//!
//! It changes nothing. Room is counted in pages that do not compress, each of which takes a slot.
//! Its promises, as long as no more blocks fail than the layout allows for:
//!
//! - the journal can always write a checkpoint, and collection always has a block to move into;
//! - pages for which [`Balance::room`] was enough can be committed, whatever they hold;
//! - live slots stay within what the chip backs, so collection can always gain some.

use crate::ftl::blocks::pool::{Pool, Sums};
use crate::ftl::format::choices::Mapping;
use crate::ftl::format::label::Format;
use crate::ftl::format::layout::{Layout, METADATA_PAGES, Sizer};
use crate::ftl::placement::Order;
use crate::ftl::table::Table;
use crate::nand::ChipSpec;

/// Patches keep their pages in memory: the usual ones up to this number, and kept ones up to
/// this many bytes.
pub(crate) const USUAL_PATCHES: usize = 1024;
const KEPT_BYTES: usize = 6 << 20;
const KEPT_PATCHES: usize = 3072;

/// How an operation stands towards a capacity that the chip does not back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Claim {
    /// It stores file data, and is refused first.
    #[default]
    Data,
    Metadata,
    /// It removes something, or writes where room was reserved, and is not refused.
    Assured,
}

/// What an operation asks for.
#[derive(Clone, Copy, Debug, Default)]
pub struct Demand {
    pub pages: u32,
    /// The slots to set aside for pages that come later.
    pub reserved: u32,
    pub claim: Claim,
}

/// The pages that data leaves to metadata, and metadata to removals, which can make a node
/// compress worse.
pub(crate) fn margin(layout: &Layout) -> u32 {
    (layout.step_pages + METADATA_PAGES).max(layout.backed / 512)
}

/// What the journal may take.
#[derive(Clone, Copy)]
pub(crate) struct Terms {
    /// The free blocks that it must leave for its next checkpoint.
    pub reserve: u32,
    usual: u32,
    run: u32,
    kept: u32,
}

impl Terms {
    /// The blocks that a journal may grow to. It is in proportion to the checkpoint, so that the
    /// cost for each commit is the same on any chip.
    pub fn longest(&self, checkpoint: u32) -> u32 {
        let room = checkpoint.max(self.usual) + self.run + 3 * checkpoint.min(self.kept);
        room.min(4 * checkpoint + 12)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Ledger {
    pub layout: Layout,
    sizer: Sizer,
    page_size: usize,
    /// The slots of a block under the code that backs the capacity...
    pub block_slots: u32,
    /// ...and whether it is a rewrite code.
    rewrites: bool,
    /// Pages go to open blocks, and are collected. Otherwise each may need a block of its own.
    pub appends: bool,
    pub overcommitted: bool,
    blocks_needed: u32,
}

impl Ledger {
    pub fn new(spec: &ChipSpec, format: &Format) -> Self {
        let (layout, block_slots) = (format.layout, format.codes[0].per_block());
        Self {
            layout,
            sizer: Sizer::new(spec, &format.frames),
            page_size: spec.profile.page_size,
            block_slots,
            rewrites: format.codes[0].rewritable(),
            appends: format.label.mapping == Mapping::Page,
            overcommitted: format.label.pages > layout.backed,
            blocks_needed: layout.blocks_needed(block_slots),
        }
    }

    /// Whether so many blocks have failed that the capacity is no longer backed.
    pub fn lacks_blocks(&self, pool: &Pool) -> bool {
        pool.good() < self.blocks_needed
    }

    pub fn bytes(&self, pages: u32) -> usize {
        pages as usize * self.page_size
    }

    /// The blocks of the largest checkpoint with this map and these kept patches.
    fn checkpoint(&self, map_bytes: usize, kept_bytes: usize) -> u32 {
        let patches = self.bytes(self.layout.patch_cap) + kept_bytes;
        self.sizer
            .blocks(map_bytes, patches)
            .max(self.layout.checkpoint_blocks)
    }

    pub fn balance(&self, pool: &Pool, table: &Table) -> Balance {
        let (layout, sums, patches) = (&self.layout, pool.sums(), &table.patches);
        let (usual, kept_bytes) = (layout.checkpoint_blocks, patches.cost(true));
        // The floor rises a little before the checkpoint does, while collection still has its block.
        let map_bytes = table.map_bytes() + 64 * layout.step_pages as usize;
        let growth = self.checkpoint(map_bytes, kept_bytes) - usual;
        let map_growth = if growth == 0 {
            0
        } else {
            self.checkpoint(map_bytes, 0) - usual
        };
        let patch_bytes = patches.cost(false);
        Balance {
            ledger: *self,
            sums,
            free: pool.free(),
            checkpoint: if growth == 0 {
                usual
            } else {
                self.checkpoint(table.map_bytes(), kept_bytes)
            },
            floor: layout
                .journal_blocks()
                .saturating_sub(sums.journal)
                .max(usual)
                + growth
                + 1,
            growth,
            map_growth,
            map_bytes,
            kept: (patches.count(true), kept_bytes),
            patches: (patches.count(false), patch_bytes),
            charged: sums.live
                + table.unfilled()
                + patches.len() as u32
                + 2 * map_growth * self.block_slots,
        }
    }
}

/// The room at one moment.
#[derive(Clone, Copy)]
pub(crate) struct Balance {
    ledger: Ledger,
    sums: Sums,
    free: u32,
    /// The blocks of the next checkpoint, at most.
    checkpoint: u32,
    /// The free blocks that the host's writes must leave to the journal and to collection.
    floor: u32,
    /// The blocks by which checkpoints exceed the layout's, and the map's part in that.
    growth: u32,
    map_growth: u32,
    map_bytes: usize,
    /// Pages and bytes.
    kept: (usize, usize),
    patches: (usize, usize),
    /// The slots that are taken or promised.
    charged: u32,
}

impl Balance {
    /// What moving or writing so many slots takes of the room.
    fn cost(&self, slots: u32) -> u32 {
        if self.ledger.appends {
            slots
        } else {
            slots.min(1)
        }
    }

    /// The pages that slots are sure to take, if `floor` blocks stay free.
    fn slots_above(&self, floor: u32) -> u32 {
        let blocks = self.free.saturating_sub(floor);
        match self.ledger.appends {
            true => blocks * self.ledger.block_slots + self.sums.fresh,
            false => blocks,
        }
    }

    /// The pages that slots will probably take.
    pub fn likely_slots(&self) -> u32 {
        let stale = self.ledger.appends && self.ledger.rewrites;
        self.slots_above(self.floor) + if stale { self.sums.stale } else { 0 }
    }

    fn patch_room(&self) -> u32 {
        let Ledger {
            layout, page_size, ..
        } = self.ledger;
        layout
            .patch_cap
            .saturating_sub(self.patches.1.div_ceil(page_size) as u32)
    }

    /// The pages that are sure to fit into the next commit, in slots or as patches.
    pub fn room(&self) -> u32 {
        self.slots_above(self.floor) + self.patch_room()
    }

    /// Whether `pages` would lack slots, or the reserve lacks blocks.
    pub fn short_of(&self, pages: u32) -> bool {
        self.likely_slots() < self.cost(pages.max(1)) || self.free < self.floor
    }

    /// Whether failures have taken the blocks of the next checkpoint.
    pub fn lacks_reserve(&self) -> bool {
        self.free < self.checkpoint
    }

    /// Whether room for `pages` would be short even after a commit.
    pub fn wants_collection(&self, pages: u32) -> bool {
        let (
            Ledger {
                block_slots,
                layout,
                ..
            },
            sums,
        ) = (self.ledger, self.sums);
        let free = self.free + sums.promised;
        let slots = free.saturating_sub(self.floor) * block_slots + sums.fresh;
        // Under a rewrite code, held slots come back without their block being free.
        let enough = match self.ledger.rewrites {
            true => slots + sums.stale + sums.returning >= pages,
            false => slots >= pages + layout.watermark * block_slots,
        };
        self.ledger.appends && (free < self.floor || !enough)
    }

    /// Whether live slots, with `pages` more, exceed what the chip backs. Only waste in bundles
    /// can make them, unless the capacity is not backed.
    pub fn exceeds_backing(&self, pages: u32) -> bool {
        self.ledger.appends && self.sums.live + pages > self.ledger.layout.backed
    }

    /// The slots that neither hold nor are promised to anything.
    pub fn unclaimed(&self) -> u32 {
        self.ledger.layout.backed.saturating_sub(self.charged)
    }

    /// Whether an operation must be refused unless room is won back, with `owed` pages to come.
    pub fn overdrawn(&self, owed: u32, demand: Demand) -> bool {
        let margins = match demand.claim {
            Claim::Data => 2,
            Claim::Metadata => 1,
            Claim::Assured => return false,
        };
        let wanted = (owed + demand.pages).saturating_add(demand.reserved);
        self.ledger.overcommitted
            && self
                .unclaimed()
                .saturating_sub(margins * margin(&self.ledger.layout))
                < wanted
    }

    /// The pages of any data that are sure not to be refused, with their metadata.
    pub fn certain(&self, owed: u32) -> u32 {
        let pages = self
            .unclaimed()
            .saturating_sub(owed + 3 * margin(&self.ledger.layout));
        // They lengthen the tree and the map, which may take a block more of each checkpoint.
        pages.saturating_sub(pages / 48 + 2 * self.ledger.block_slots)
    }

    /// Whether patches of so many more bytes are within the layout's bounds.
    pub fn may_patch(&self, bytes: usize) -> bool {
        self.patches.1 + bytes <= self.ledger.bytes(self.ledger.layout.patch_cap)
            && self.patches.0 < 2 * USUAL_PATCHES
    }

    pub fn patches_over_budget(&self) -> bool {
        self.patches.1 > self.ledger.bytes(self.ledger.layout.patch_budget)
            || self.patches.0 > USUAL_PATCHES
    }

    /// The pages and bytes of kept patches beyond which they are folded.
    fn kept_budget(&self) -> (usize, usize) {
        let room = self.ledger.bytes(self.unclaimed() + self.kept.0 as u32) / 5;
        (
            KEPT_PATCHES.min(KEPT_BYTES / self.ledger.page_size),
            room.min(KEPT_BYTES),
        )
    }

    pub fn kept_over_budget(&self) -> bool {
        let (pages, bytes) = self.kept_budget();
        self.kept.0 > pages || self.kept.1 > bytes
    }

    /// Whether a patch of `bytes` may be kept, and `owed` pages still find slots.
    pub fn may_keep(&self, bytes: usize, owed: u32) -> bool {
        let ((most_pages, most_bytes), bytes) = (self.kept_budget(), self.kept.1 + bytes);
        let growth =
            self.ledger.checkpoint(self.map_bytes, bytes) - self.ledger.layout.checkpoint_blocks;
        let floor = self.floor + growth - self.growth;
        self.kept.0 < most_pages / 4 * 5
            && bytes <= most_bytes / 4 * 5
            && (growth == self.growth || self.free >= floor && self.slots_above(floor) >= owed)
    }

    /// The terms for the host's pages, of which `owed` have been promised room.
    pub fn for_host(&self, owed: u32) -> Order {
        let Ledger {
            block_slots,
            layout,
            ..
        } = self.ledger;
        // Collection's block may go once another is sure to come back.
        let floor = self.floor - u32::from(self.sums.promised > 0);
        Order {
            floor: self.floor,
            last_floor: floor,
            lending_floor: self.floor + owed.div_ceil(block_slots),
            idle_blocks: layout.backed.saturating_sub(self.sums.live) / block_slots,
            moving: false,
            target: None,
        }
    }

    /// The slots that may move without giving a block back, while `owed` pages keep their room.
    pub fn spare_slots(&self, owed: u32) -> u32 {
        let spare = (self.likely_slots() + self.patch_room()).saturating_sub(owed);
        let spare = if self.free < self.floor {
            0
        } else {
            spare.min(self.likely_slots())
        };
        if self.ledger.appends {
            spare
        } else {
            spare.min(1) * self.ledger.block_slots
        }
    }

    /// The terms for moving slots within [`Self::spare_slots`].
    pub fn for_moves(&self) -> Order {
        Order {
            last_floor: self.floor,
            moving: true,
            ..self.for_host(0)
        }
    }

    /// The terms for emptying a block of `slots`, if there is room. The next commit frees it, so
    /// it may borrow collection's block, or with nothing else at stake all that the journal can spare.
    pub fn for_emptying(&self, slots: u32, owed: u32, into_free_block: bool) -> Option<Order> {
        let cost = self.cost(if into_free_block {
            self.ledger.block_slots
        } else {
            slots
        });
        let fits =
            |floor| self.slots_above(floor) >= cost && (self.free > floor || !into_free_block);
        let last_floor = if fits(self.floor - 1)
            && self.slots_above(self.floor - 1) + self.patch_room() >= owed + cost
        {
            self.floor - 1
        } else if owed == 0 && self.sums.promised == 0 && fits(self.checkpoint) {
            self.checkpoint
        } else {
            return None;
        };
        Some(Order {
            last_floor,
            ..self.for_moves()
        })
    }

    pub fn for_journal(&self) -> Terms {
        Terms {
            reserve: self.checkpoint,
            usual: self.ledger.layout.checkpoint_blocks,
            run: self.ledger.layout.run_blocks,
            kept: self.growth - self.map_growth,
        }
    }
}
