//! How a chip's blocks are budgeted between the journal, the reserves and logical pages.
//!
//! The label stores the result, so a later release may budget new images otherwise. Version 1
//! stored nothing, and its formula is in `frozen`.

use crate::bytes::Reader;
use crate::error::Damage;
use crate::ftl::format::choices::Mapping;
use crate::ftl::format::frozen::skipped_pages;
use crate::ftl::table::MAP_BYTES;
use crate::nand::ChipSpec;
use crate::slot::{FrameCodec, LabelPages, Slots};

/// The most that a checkpoint spends on one block.
const BLOCK_BYTES: usize = 10;
/// The metadata pages that one operation may change.
pub(crate) const METADATA_PAGES: u32 = 24;
/// A journal names this many blocks ahead, so that one destroyed block does not hide the rest.
pub(crate) const SUCCESSORS: usize = 2;
/// The bytes of a frame that come before its payload.
pub(crate) const FRAME_HEADER: usize = 19;

/// Says how many blocks a checkpoint takes.
#[derive(Clone, Copy)]
pub(crate) struct Sizer {
    page_bytes: usize,
    block_pages: u32,
    fixed_bytes: usize,
    fixed_pages: u32,
}

impl Sizer {
    pub fn new(spec: &ChipSpec, frames: &FrameCodec) -> Self {
        // Two more pages confirm a checkpoint, and each of the two commits may give some up.
        let ends = 2 + 2 * skipped_pages(&spec.profile).max(1);
        Self {
            page_bytes: (frames.capacity() - FRAME_HEADER) * frames.per_page(),
            block_pages: spec.profile.pages_per_block,
            fixed_bytes: spec.blocks as usize
                * (BLOCK_BYTES
                    + spec.profile.pages_per_block as usize * frames.tag_bytes_per_slot()),
            fixed_pages: LabelPages::of(&spec.profile).end + ends,
        }
    }

    pub fn blocks(&self, map_bytes: usize, patch_bytes: usize) -> u32 {
        let bytes = self.fixed_bytes + map_bytes + patch_bytes + patch_bytes / 64;
        (bytes.div_ceil(self.page_bytes) as u32 + self.fixed_pages).div_ceil(self.block_pages)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Layout {
    /// Patches beyond this many pages' worth are folded into slots.
    pub patch_budget: u32,
    /// A checkpoint always has room for this many pages' worth of patches.
    pub patch_cap: u32,
    /// The blocks that the largest checkpoint of uncompressed pages takes.
    pub checkpoint_blocks: u32,
    /// The blocks of commits that may follow it.
    pub run_blocks: u32,
    /// From three on, data, metadata and collected pages go to separate blocks.
    pub open_blocks: u32,
    /// Collection keeps this many blocks free, so that one commit frees several.
    pub watermark: u32,
    /// The pages of a long write that make one operation.
    pub step_pages: u32,
    /// The pages that C-lash treats as one block.
    pub logical_block: u32,
    /// The thousandths of the data blocks that logical pages may fill.
    pub fill: u32,
    /// The logical pages that have room even if none compresses.
    pub backed: u32,
}

impl Layout {
    fn tuned(
        spec: &ChipSpec,
        mapping: Mapping,
        slots: &Slots,
        frames: &FrameCodec,
        backed: u32,
    ) -> Self {
        let (blocks, per_block) = (spec.blocks, slots.per_block());
        let (pages, slot_count) = (blocks * spec.profile.pages_per_block, blocks * per_block);
        let step_pages = (slot_count / 256).clamp(8, 64);
        // Where a slot is dear or uncertain, more of the work goes through the journal.
        let (patch_budget, headroom) = match mapping {
            Mapping::Page if !slots.rewritable() => ((pages / 512).clamp(8, 512), 0),
            _ => ((pages / 128).clamp(8, 512), (pages / 128).min(512)),
        };
        let patch_cap = patch_budget + headroom.max(step_pages + METADATA_PAGES);
        let checkpoint_blocks = Sizer::new(spec, frames).blocks(
            slot_count as usize * MAP_BYTES,
            patch_cap as usize * spec.profile.page_size,
        );
        let fill = match (slots.rewritable(), skipped_pages(&spec.profile)) {
            // Spent slots pile up before their block is worth an erase.
            (true, _) => 875,
            (false, 0) => 950,
            // A commit gives up pages in each stream, and collection must gain more than that.
            (false, skipped) => 1000_u32
                .saturating_sub((3 * skipped + 1) * 1000 / per_block)
                .clamp(250, 950),
        };
        Self {
            patch_budget,
            patch_cap,
            checkpoint_blocks,
            run_blocks: (blocks / 64).clamp(1, checkpoint_blocks + 16),
            open_blocks: if blocks >= 128 && !slots.rewritable() {
                3
            } else {
                1
            },
            watermark: (blocks / 128).clamp(1, 32),
            step_pages,
            logical_block: per_block,
            fill,
            backed,
        }
    }

    /// For a new image with `good` blocks. Its pages stay backed after 2% of those have failed.
    pub fn new(
        spec: &ChipSpec,
        mapping: Mapping,
        codes: &[Slots],
        frames: &FrameCodec,
        good: u32,
    ) -> Self {
        let per_block = codes[0].per_block();
        let mut layout = Self::tuned(spec, mapping, &codes[0], frames, 0);
        // Hot and warm pages have blocks of their own.
        layout.open_blocks += 2 * u32::from(codes.len() > 1);
        if mapping == Mapping::Page {
            // A flush should fill runs and keep every core encoding, but not fill the memory.
            layout.logical_block = per_block.clamp(layout.step_pages, 256);
        }
        let data = good.saturating_sub(layout.overhead() + good.div_ceil(50));
        layout.backed = (u64::from(data) * u64::from(layout.fill) / 1000) as u32 * per_block;
        layout
    }

    pub fn separate_streams(&self) -> bool {
        self.open_blocks >= 3
    }

    /// The most blocks that journals hold at once: an old one, and the checkpoint of the next.
    pub fn journal_blocks(&self) -> u32 {
        2 * self.checkpoint_blocks + self.run_blocks + SUCCESSORS as u32
    }

    fn overhead(&self) -> u32 {
        self.journal_blocks() + self.open_blocks + self.watermark + 1
    }

    /// The good blocks that back the pages.
    pub fn blocks_needed(&self, per_block: u32) -> u32 {
        let data = (u64::from(self.backed.div_ceil(per_block)) * 1000).div_ceil(self.fill.into());
        self.overhead()
            .saturating_add(data.try_into().unwrap_or(u32::MAX))
    }

    pub fn to_words(self) -> [u32; 10] {
        [
            self.patch_budget,
            self.patch_cap,
            self.checkpoint_blocks,
            self.run_blocks,
            self.open_blocks,
            self.watermark,
            self.step_pages,
            self.logical_block,
            self.fill,
            self.backed,
        ]
    }

    pub fn parse(fields: &mut Reader<'_>) -> Result<Self, Damage> {
        let mut word = |most| match fields.u32()? {
            value if (1..=most).contains(&value) => Ok(value),
            _ => Err(fields.malformed()),
        };
        Ok(Self {
            patch_budget: word(2048)?,
            patch_cap: word(2048)?,
            checkpoint_blocks: word(1 << 21)?,
            run_blocks: word(1 << 21)?,
            open_blocks: word(8)?,
            watermark: word(1024)?,
            step_pages: word(64)?,
            logical_block: word(4096)?,
            fill: word(1000)?,
            backed: word(1 << 26)?,
        })
    }
}
