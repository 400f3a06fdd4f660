//! How far each writer may go: the host, collection and the journal.

use super::Room;
use crate::ftl::placement::Limits;

/// A journal is at most this many times its checkpoint, so that a mount reads little more than
/// the state, while checkpoints are a small part of the journal's wear...
const JOURNAL_RATIO: u32 = 4;
/// ...and so many blocks more, so that a small checkpoint is not written every few blocks.
const JOURNAL_EXTRA: u32 = 12;

/// What the journal may take.
#[derive(Clone, Copy)]
pub struct JournalLimits {
    /// The free blocks of the next checkpoint. A copy, which can be dropped, may take the rest.
    pub reserve: u32,
    /// The free blocks that the journal leaves as it grows: those, and collection's.
    pub floor: u32,
    /// The blocks of a checkpoint in the layout, and of the commits after it.
    layout: (u32, u32),
    /// The blocks that a journal may have without borrowing.
    pub unborrowed: u32,
    /// The blocks by which kept patches lengthen a checkpoint.
    kept: u32,
}

impl JournalLimits {
    /// The blocks that a journal with a checkpoint of so many may grow to.
    pub fn longest(&self, checkpoint: u32) -> u32 {
        let (lean, commits) = self.layout;
        // Each checkpoint copies the kept patches, so they make up for that with a longer journal.
        let borrowed = (JOURNAL_RATIO - 1) * checkpoint.min(self.kept);
        let most = checkpoint.max(lean) + commits + borrowed;
        most.min(JOURNAL_RATIO * checkpoint + JOURNAL_EXTRA)
    }
}

impl Room {
    /// The floor without collection's block.
    fn collection_floor(&self) -> u32 {
        self.floor.saturating_sub(1)
    }

    /// The terms for the host's pages, which are among the owed ones.
    pub fn for_host(&self) -> Limits {
        let budget = &self.budget;
        Limits {
            floor: self.floor,
            // Collection's block may go once another is sure to come back.
            last_floor: match self.sums.promised {
                0 => self.floor,
                _ => self.collection_floor(),
            },
            lending_floor: self.floor + self.owed.div_ceil(budget.block_slots),
            idle_blocks: budget.layout.backed.saturating_sub(self.sums.live) / budget.block_slots,
            moving: false,
            target: None,
        }
    }

    /// The slots that may be written without giving a block back, while the owed pages keep
    /// their room.
    pub fn spare_slots(&self) -> u32 {
        let likely = self.likely_slots();
        let spare = (likely + self.patch_room())
            .saturating_sub(self.owed)
            .min(likely);
        match (self.is_below_floor(), self.budget.collects) {
            (true, _) => 0,
            (false, true) => spare,
            (false, false) => self.budget.slots_for(spare.min(1)),
        }
    }

    /// The terms for moving slots within [`Self::spare_slots`].
    pub fn for_moves(&self) -> Limits {
        Limits {
            last_floor: self.floor,
            moving: true,
            ..self.for_host()
        }
    }

    /// The terms for emptying a block of `slots`, if there is room. The next commit frees it, so
    /// it may borrow collection's block, or with nothing else at stake all that the journal can spare.
    pub fn for_emptying(&self, slots: u32, into_free_block: bool) -> Option<Limits> {
        let cost = match (self.budget.collects, into_free_block) {
            (true, true) => self.budget.block_slots,
            (true, false) => slots,
            (false, _) => slots.min(1),
        };
        let fits =
            |floor| self.slots_above(floor) >= cost && (self.sums.free > floor || !into_free_block);
        let (floor, reserve) = (self.collection_floor(), self.for_journal().reserve);
        let last_floor =
            if fits(floor) && self.slots_above(floor) + self.patch_room() >= self.owed + cost {
                floor
            } else if self.owed == 0 && self.sums.promised == 0 && fits(reserve) {
                reserve
            } else {
                return None;
            };
        Some(Limits {
            last_floor,
            ..self.for_moves()
        })
    }

    pub fn for_journal(&self) -> JournalLimits {
        let (layout, reserve) = (&self.budget.layout, self.checkpoint + self.set_aside());
        JournalLimits {
            reserve,
            floor: reserve + u32::from(self.sums.promised == 0),
            unborrowed: self.checkpoint + self.commit_blocks(),
            layout: (layout.checkpoint_blocks, layout.run_blocks),
            kept: self.checkpoint - self.lean_checkpoint,
        }
    }
}
