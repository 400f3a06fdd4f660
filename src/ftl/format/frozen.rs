//! What released images depend on and do not store. Nothing here may ever change, and so it
//! shares no constant with the tuning of new images.

use crate::ftl::format::choices::Mapping;
use crate::ftl::format::layout::Layout;
use crate::nand::{ChipSpec, Profile};
use crate::slot::{FrameCodec, LabelPages, Slots};

/// A mount looks for journals in every nth block first, so that it need not look into all.
pub(crate) fn head_stride(spec: &ChipSpec) -> u32 {
    1 << (spec.blocks / 512).clamp(1, 16).ilog2()
}

/// The most pages that a commit gives up in one block, because they share cells with its own.
pub(crate) fn skipped_pages(profile: &Profile) -> u32 {
    let lost = |end| {
        (end..profile.pages_per_block)
            .filter(|&page| profile.first_sharer(page) < end)
            .count()
    };
    (1..profile.pages_per_block.min(256))
        .map(lost)
        .max()
        .unwrap_or(0) as u32
}

/// The blocks that version 1 set aside for a checkpoint.
fn checkpoint_blocks(spec: &ChipSpec, frames: &FrameCodec, slots: u32, patch_cap: u32) -> u32 {
    let profile = &spec.profile;
    // 10 bytes for each block, 7 for each slot, and a 64th of the patches for their records.
    let patches = patch_cap as usize * profile.page_size;
    let bytes = 10 * spec.blocks as usize + 7 * slots as usize + patches + patches / 64;
    // A frame's header has 19 bytes.
    let pages = bytes.div_ceil((frames.capacity() - 19) * frames.per_page()) as u32;
    let ends = 2 + 2 * skipped_pages(profile).max(1);
    (pages + LabelPages::of(profile).end + ends).div_ceil(profile.pages_per_block)
}

impl Layout {
    /// The budget of blocks of every image of version 1.
    pub fn version_1(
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
        let patch_cap = patch_budget + headroom.max(step_pages + 24);
        let checkpoint_blocks = checkpoint_blocks(spec, frames, slot_count, patch_cap);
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
}
