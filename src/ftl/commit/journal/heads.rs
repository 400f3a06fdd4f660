//! The labels on the chip: where the next journal begins, and which old ones must go.

use rustc_hash::FxHashMap;

use super::recover::Found;
use crate::Result;
use crate::ftl::blocks::media::Media;
use crate::ftl::blocks::pool::Heads;
use crate::ftl::format::label::{Head, head_stride};
use crate::nand::BlockId;
use crate::slot::{FrameCodec, LabelPages};

#[derive(Default)]
pub struct Labels {
    /// The highest number that a journal has had.
    pub epoch: u32,
    /// The block and number of each journal that a mount might take for a state.
    standing: Vec<(BlockId, u32)>,
    /// After a cut: the blocks in which checkpoints were begun since the last one that finished.
    tried: Option<FxHashMap<BlockId, u32>>,
    scanned_all: bool,
}

impl Labels {
    pub fn found(found: &Found) -> Self {
        let (aborted, after_cut) = (&found.aborted, !found.resumable);
        let all = found.heads.iter().map(|head| (head.block, head.epoch));
        Self {
            epoch: found.last_epoch,
            standing: all.filter(|head| !aborted.contains(head)).collect(),
            tried: after_cut.then(|| aborted.iter().copied().collect()),
            scanned_all: false,
        }
    }

    pub fn add(&mut self, block: BlockId) {
        self.standing.retain(|(old, _)| *old != block);
        self.standing.push((block, self.epoch));
    }

    /// Whether a mount's first look would find an older journal than the one in `block`.
    pub fn hide(&self, media: &Media, block: BlockId) -> bool {
        !is_usual(media, block) && self.standing.iter().any(|(old, _)| is_usual(media, *old))
    }

    /// A free block for the next journal. One of the others is found only once every label in
    /// the usual blocks is erased, which a failed block may make impossible.
    pub fn choose(
        &mut self,
        media: &Media,
        frames: &FrameCodec,
        mut only_usual: bool,
    ) -> Result<Option<BlockId>> {
        for &(block, epoch) in &self.standing {
            only_usual |= media.pool.is_bad(block)
                && is_usual(media, block)
                && holds_state(media, frames, block, epoch)?;
        }
        let heads = if only_usual {
            Heads::Usual
        } else {
            media.pool.fittest_heads()
        };
        if heads == Heads::Other && !std::mem::replace(&mut self.scanned_all, true) {
            // A cut may have left one there whose number must not be used again.
            for head in Head::scan(&*media.chip, 1) {
                let Head { block, epoch, .. } = head?;
                self.epoch = self.epoch.max(epoch);
                if !self.standing.contains(&(block, epoch)) {
                    self.standing.push((block, epoch));
                }
            }
        }
        let Some(tried) = &self.tried else {
            return Ok(media.pool.head(heads));
        };
        // An erase that no commit has recorded still happened, so a device that is cut again and
        // again must not choose one block each time. An early cut leaves no trace to go by.
        let mut blocks = media.pool.possible_heads(heads);
        fastrand::shuffle(&mut blocks);
        Ok(blocks.into_iter().min_by_key(|block| tried.get(block)))
    }

    pub fn note_finished(&mut self) {
        self.tried = None;
    }

    /// Erases the labels of all journals but these, so that no damage can make a mount fall back
    /// on an old state. The blank blocks are used next, so few of those erases are lost.
    pub fn purge(
        &mut self,
        media: &mut Media,
        frames: &FrameCodec,
        keep: &[BlockId],
    ) -> Result<()> {
        for (block, epoch) in std::mem::take(&mut self.standing) {
            let stays = keep.contains(&block)
                || holds_state(media, frames, block, epoch)?
                    && !media.erase(block)?
                    && Head::read(&*media.chip, block)?.is_some();
            self.standing.extend(stays.then_some((block, epoch)));
        }
        Ok(())
    }
}

fn is_usual(media: &Media, block: BlockId) -> bool {
    block.0.is_multiple_of(head_stride(media.chip.spec()))
}

/// Whether a block still has that label, and anything after it.
fn holds_state(media: &Media, frames: &FrameCodec, block: BlockId, epoch: u32) -> Result<bool> {
    if Head::read(&*media.chip, block)?.is_none_or(|head| head.epoch != epoch)
        || media.pool.live(block) > 0
    {
        return Ok(false);
    }
    let profile = media.chip.profile();
    for page in LabelPages::of(profile).end..profile.pages_per_block {
        if frames
            .read(
                &media.chip.read(block.page(page))?,
                0,
                &epoch.to_le_bytes(),
                &mut Vec::new(),
            )
            .is_some()
        {
            return Ok(true);
        }
    }
    Ok(false)
}
