//! Which block to fill, to collect or to level next.

use super::{Blocks, Free, Role};
use crate::nand::BlockId;

/// Free blocks that could start a journal are withheld from other uses up to this number.
const SPARE_HEADS: usize = 3;

impl Blocks {
    pub fn good(&self) -> u32 {
        self.blocks.len() as u32 - self.bad
    }

    /// The free blocks that may be used for anything.
    pub fn free(&self) -> u32 {
        (self.free[0].len() + self.free[1].len().saturating_sub(SPARE_HEADS)) as u32
    }

    pub fn is_free(&self, id: BlockId) -> bool {
        self.keys(id).free.is_some()
    }

    pub fn live(&self, id: BlockId) -> u32 {
        self.blocks[id.index()].live.into()
    }

    pub fn has_spent_slots(&self, id: BlockId) -> bool {
        let block = self.blocks[id.index()];
        block.live + block.held + block.writable < self.per_block
    }

    fn free_in(&self, pool: usize, need: Free) -> impl DoubleEndedIterator<Item = (u32, BlockId)> {
        self.free_up_to(pool, need, u32::MAX)
    }

    fn free_up_to(
        &self,
        pool: usize,
        need: Free,
        erases: u32,
    ) -> impl DoubleEndedIterator<Item = (u32, BlockId)> {
        let range = ((need, 0), BlockId(0))..=((need, erases), BlockId(u32::MAX));
        self.free[pool]
            .range(range)
            .map(|((_, erases), id)| (*erases, *id))
    }

    /// The least worn free block with the first of `needs` that any has.
    fn least_worn(&self, needs: [Free; 3]) -> Option<BlockId> {
        let head = |need| match self.free[1].len().checked_sub(SPARE_HEADS + 1)? {
            // The withheld ones take every checkpoint, so the most worn of them moves on.
            0 => self.free_in(1, need).next_back(),
            _ => self.free_in(1, need).next(),
        };
        let best = |need| {
            self.free_in(0, need)
                .next()
                .into_iter()
                .chain(head(need))
                .min()
        };
        needs.into_iter().find_map(best).map(|(_, id)| id)
    }

    /// A free block for slots: one that needs no erase, if there is any.
    pub fn free_for_slots(&self) -> Option<BlockId> {
        self.least_worn([Free::Reusable, Free::Blank, Free::Spent])
    }

    /// A free block that loses least by being erased.
    pub fn free_for_erase(&self) -> Option<BlockId> {
        self.least_worn([Free::Blank, Free::Spent, Free::Reusable])
    }

    fn give_to_journal(&mut self, id: BlockId) -> BlockId {
        self.update(id, |block| block.role = Role::Journal);
        let erases = self.blocks[id.index()].erases.saturating_add(1);
        self.journal_wear = self.journal_wear.max(erases);
        id
    }

    pub fn take_for_journal(&mut self) -> Option<BlockId> {
        self.free_for_erase().map(|id| self.give_to_journal(id))
    }

    /// A blank block is most likely the previous head, which should not take every other turn.
    pub fn take_for_head(&mut self) -> Option<BlockId> {
        let pool = usize::from(self.head_stride > 1);
        let needs = [Free::Spent, Free::Blank, Free::Reusable];
        let (_, id) = needs
            .into_iter()
            .find_map(|need| self.free_in(pool, need).next())?;
        Some(self.give_to_journal(id))
    }

    /// The block in use that has the most writable slots.
    pub fn most_writable(&self) -> Option<BlockId> {
        self.partial.first().map(|(_, id)| *id)
    }

    /// The block whose collection gains most.
    pub fn victim(&self) -> Option<BlockId> {
        self.victims.first().map(|(_, id)| *id)
    }

    /// A block to empty because too few free ones could start a journal.
    pub fn head_victim(&self) -> Option<BlockId> {
        if self.head_stride == 1 || self.free[1].len() >= SPARE_HEADS - 1 {
            return None;
        }
        let candidates = (0..self.blocks.len() as u32)
            .step_by(self.head_stride as usize)
            .map(BlockId);
        let in_use = candidates
            .filter(|&id| self.blocks[id.index()].role == Role::Data && !self.is_free(id));
        // One without live slots is free after the next commit, and then nothing need move.
        in_use
            .min_by_key(|&id| self.live(id))
            .filter(|&id| self.live(id) > 0)
    }

    /// The least worn block in use and a worn free one, if they have drifted apart.
    pub fn levelling_pair(&self) -> Option<(BlockId, BlockId)> {
        let &(young, cold) = self.occupied.first()?;
        // Only a block that would be erased anyway gains by taking the data: the next in turn, or
        // one that the journal needs at its longest. The most worn of all would be chosen again
        // whenever the data proved hot, until it wore out.
        let pools = 0..1 + usize::from(self.free[1].len() > SPARE_HEADS);
        let spent = |most| {
            pools
                .clone()
                .map(move |pool| self.free_up_to(pool, Free::Spent, most))
        };
        let tired = spent(self.journal_wear).filter_map(|mut free| free.next_back());
        let next = spent(u32::MAX).filter_map(|mut free| free.next());
        let (old, target) = tired.max().or_else(|| next.min())?;
        // Each swap costs an erase, so this gap keeps levelling to about 2% of all erases.
        (old.saturating_sub(young) > 20 + young / 64).then_some((cold, target))
    }
}
