//! Which block to fill or to level next.

use std::cmp::Reverse;

use super::block::{Code, Free};
use super::state::Pool;
use crate::nand::BlockId;

/// Free blocks in which a mount looks for a journal are withheld from other uses up to this number.
const SPARE_HEADS: usize = 3;

/// The free blocks that are withheld so, where a mount looks into every nth block.
pub fn spare_heads(head_stride: u32) -> u32 {
    SPARE_HEADS as u32 * u32::from(head_stride > 1)
}

/// The blocks in which a journal may begin.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Heads {
    /// Those that a mount looks into first.
    Usual,
    /// The rest.
    Other,
}

/// A swap itself puts two blocks one erase apart.
const LEAST_GAP: u32 = 2;

/// How far a block may fall behind one with this many erases. Each swap of levelling costs
/// an erase, so the gap keeps that to about 2% of all erases on a chip that lasts. It closes
/// towards the rating, since the erases that a block is then behind with are lost.
fn gap(endurance: u32, erases: u32) -> u32 {
    let usual = (endurance / 8).clamp(LEAST_GAP, 20) + erases / 64;
    match endurance.saturating_sub(erases) {
        0 => usual,
        left => usual.min((left / 2).max(LEAST_GAP)),
    }
}

/// About how many erases a block of data that never changes takes from a chip's life: it moves
/// whenever it has fallen behind, and is still half a gap behind at the end.
pub fn levelling_loss(endurance: u32) -> f64 {
    let next = |&erases: &u32| erases.checked_add(gap(endurance, erases) + 1);
    let moves = std::iter::successors(Some(0), next).take_while(|&erases| erases < endurance);
    moves.count() as f64 + f64::from(LEAST_GAP) / 2.0
}

impl Pool {
    pub fn free(&self) -> u32 {
        self.sums().free
    }

    fn free_up_to(
        &self,
        list: usize,
        need: Free,
        erases: u32,
    ) -> impl DoubleEndedIterator<Item = (u32, BlockId)> {
        let range = ((need, 0), BlockId(0))..=((need, erases), BlockId(u32::MAX));
        let found = self.free[list].range(range);
        found.map(|((_, erases), id)| (*erases, *id))
    }

    fn free_in(&self, list: usize, need: Free) -> impl DoubleEndedIterator<Item = (u32, BlockId)> {
        self.free_up_to(list, need, u32::MAX)
    }

    /// The least worn free block with the first of `needs` that any has. One that may fail at its
    /// erase, or that is withheld for journals to begin in, comes only after all the others.
    fn least_worn(&self, needs: impl Iterator<Item = Free> + Clone) -> Option<BlockId> {
        let heads = self.free[1].len();
        let best = |need, most| {
            let mut free_heads = self.free_up_to(1, need, most);
            let head = match heads.checked_sub(SPARE_HEADS + 1) {
                None => None,
                // Checkpoints wear the withheld blocks fastest, so data gets the most worn one.
                Some(0) => free_heads.next_back(),
                Some(_) => free_heads.next(),
            };
            self.free_up_to(0, need, most)
                .next()
                .into_iter()
                .chain(head)
                .min()
        };
        let sure = |need| match need {
            Free::Blank => u32::MAX,
            _ => self.shape.endurance.saturating_sub(1),
        };
        let first = |find: &dyn Fn(Free) -> Option<(u32, BlockId)>| needs.clone().find_map(find);
        let found = first(&|need| best(need, sure(need)))
            .or_else(|| first(&|need| best(need, u32::MAX)))
            .or_else(|| first(&|need| self.free_in(1, need).next()));
        found.map(|(_, id)| id)
    }

    /// The least worn free block that is past its rating, and not yet erased.
    pub fn doubtful(&self) -> Option<BlockId> {
        let first = |(list, need): (usize, Free)| {
            let range =
                ((need, self.shape.endurance), BlockId(0))..=((need, u32::MAX), BlockId(u32::MAX));
            self.free[list]
                .range(range)
                .next()
                .map(|&((_, erases), id)| (erases, id))
        };
        let places = (0..2).flat_map(|list| self.needs().skip(1).map(move |need| (list, need)));
        places.filter_map(first).min().map(|(_, id)| id)
    }

    /// Every need, by what an erase would lose.
    fn needs(&self) -> impl Iterator<Item = Free> + Clone + use<> {
        [Free::Blank, Free::Spent]
            .into_iter()
            .chain(self.codes().map(Free::Reusable))
    }

    /// A free block for slots of `code`: one that needs no erase, if there is any.
    pub fn free_for_slots(&self, code: Code) -> Option<BlockId> {
        self.least_worn(std::iter::once(Free::Reusable(code)).chain(self.needs()))
    }

    /// A free block that loses least by being erased.
    pub fn free_for_erase(&self) -> Option<BlockId> {
        self.least_worn(self.needs())
    }

    /// Every free block, withheld or not.
    pub fn free_blocks(&self) -> impl Iterator<Item = BlockId> {
        self.free.iter().rev().flatten().map(|(_, id)| *id)
    }

    pub fn blank_blocks(&self) -> impl Iterator<Item = BlockId> {
        (0..2)
            .flat_map(|list| self.free_in(list, Free::Blank))
            .map(|(_, id)| id)
    }

    fn gap(&self, erases: u32) -> u32 {
        gap(self.shape.endurance, erases)
    }

    fn list_of(&self, heads: Heads) -> Option<usize> {
        match (heads, self.shape.head_stride) {
            (Heads::Other, 1) => None,
            (Heads::Usual, 2..) => Some(1),
            _ => Some(0),
        }
    }

    fn least_erases(&self, list: usize) -> Option<u32> {
        let firsts = self
            .needs()
            .filter_map(|need| self.free_in(list, need).next());
        firsts.map(|(erases, _)| erases).min()
    }

    /// The usual heads, unless none is free or they have run ahead of the other blocks.
    pub fn fittest_heads(&self) -> Heads {
        let least = |heads| self.least_erases(self.list_of(heads)?);
        match (least(Heads::Usual), least(Heads::Other)) {
            (None, Some(_)) => Heads::Other,
            (Some(usual), Some(other)) if usual.saturating_sub(other) > self.gap(other) => {
                Heads::Other
            }
            _ => Heads::Usual,
        }
    }

    /// The best block to begin a journal in. A blank one is most likely the previous head, which
    /// should not take every other turn.
    pub fn head(&self, heads: Heads) -> Option<BlockId> {
        let list = self.list_of(heads)?;
        let least = self.least_erases(list)?;
        let most = least.saturating_add(self.gap(least) / 2);
        let mut needs = std::iter::once(Free::Spent).chain(self.needs());
        let (_, id) = needs.find_map(|need| self.free_up_to(list, need, most).next())?;
        Some(id)
    }

    /// All the blocks that would do as well.
    pub fn possible_heads(&self, heads: Heads) -> Vec<BlockId> {
        let within = |list| {
            let least = self.least_erases(list)?;
            let most = least.saturating_add(self.gap(least));
            let found = self
                .needs()
                .flat_map(|need| self.free_up_to(list, need, most));
            Some(found.map(|(_, id)| id).collect())
        };
        self.list_of(heads).and_then(within).unwrap_or_default()
    }

    /// The block in use that has the most writable slots of `code`.
    pub fn most_writable(&self, code: Code) -> Option<BlockId> {
        let from = ((code, Reverse(u16::MAX)), BlockId(0));
        let ((found, _), id) = *self.partial.range(from..).next()?;
        (found == code).then_some(id)
    }

    /// A block to empty because too few of the usual heads are free.
    pub fn head_victim(&self) -> Option<BlockId> {
        if self.shape.head_stride == 1 || self.free[1].len() >= SPARE_HEADS - 1 {
            return None;
        }
        let candidates = (0..self.blocks.len() as u32)
            .step_by(self.shape.head_stride as usize)
            .map(BlockId);
        let in_use = candidates.filter(|&id| self.holds_data(id) && !self.is_free(id));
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
        let lists = 0..1 + usize::from(self.free[1].len() > SPARE_HEADS);
        let spent =
            |most| (lists.clone()).map(move |list| self.free_up_to(list, Free::Spent, most));
        let tired = spent(self.journal_wear).filter_map(|mut free| free.next_back());
        let next = spent(u32::MAX).filter_map(|mut free| free.next());
        let (old, target) = tired.max().or_else(|| next.min())?;
        (old.saturating_sub(young) > self.gap(young)).then_some((cold, target))
    }
}
