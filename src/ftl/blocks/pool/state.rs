//! The pool's state, and every change to it.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::block::{Age, Block, Code, Free, Keys, Role, Slot, SlotId, VictimKey, Wear};
use crate::nand::BlockId;
use crate::slot::SlotAddr;

/// What the pool knows of the chip and the label.
#[derive(Clone)]
pub struct Shape {
    /// For each code: the slots of a block, and whether they take more than one write.
    pub codes: Vec<(u16, bool)>,
    /// A mount looks for journals in every nth block.
    pub head_stride: u32,
    pub endurance: u32,
}

fn reindex<K: Ord + Copy>(
    index: &mut BTreeSet<(K, BlockId)>,
    id: BlockId,
    old: Option<K>,
    new: Option<K>,
) {
    if old != new {
        old.map(|key| index.remove(&(key, id)));
        new.map(|key| index.insert((key, id)));
    }
}

/// Sums over all blocks.
#[derive(Clone, Copy, Default)]
pub struct Sums {
    pub free: u32,
    /// The free blocks that are past their rating, and so may fail at the erase that they need.
    pub doubtful: u32,
    /// The blocks that the next commit frees.
    pub promised: u32,
    pub journal: u32,
    pub bad: u32,
    pub live: u32,
    /// Outside free blocks: the slots that are sure to take a write...
    pub fresh: u32,
    /// ...those under a rewrite code, which may refuse it...
    pub stale: u32,
    /// ...and those that the next commit adds to them.
    pub returning: u32,
    /// The erases of this mount.
    pub erases: u64,
}

pub struct Pool {
    pub(super) shape: Shape,
    pub(super) blocks: Vec<Block>,
    /// A `Slot` each. As bytes, so that the parts that are never used take no memory.
    slots: Vec<u8>,
    /// The slots of a block under the first code. Slot numbers leave this many for every block.
    pub(super) most: u16,
    /// Free blocks by need and wear: the others, and those in which a mount looks for a journal.
    pub(super) free: [BTreeSet<((Free, u32), BlockId)>; 2],
    /// Blocks with live slots and others, those with most to gain from an erase first.
    pub(super) victims: BTreeSet<(VictimKey, BlockId)>,
    /// Blocks with live and writable slots.
    pub(super) partial: BTreeSet<((Code, Reverse<u16>), BlockId)>,
    /// Blocks with live slots, by wear.
    pub(super) occupied: BTreeSet<(u32, BlockId)>,
    sums: Sums,
    held: Vec<SlotId>,
    /// Retired blocks that may still have live slots.
    retired: Vec<BlockId>,
    /// Blocks whose `Wear` the journal does not have yet.
    changed: BTreeSet<BlockId>,
    /// The most erases that a block of the journal has reached.
    pub(super) journal_wear: u32,
    /// The blocks that have been opened for slots. At its limit, all blocks come to seem young.
    pub(super) clock: u32,
    /// The blocks that have failed in this mount, or after an erase in an earlier one.
    failed: u32,
}

impl Pool {
    /// A pool in which no slot is writable before an erase: after a cut, any program or erase
    /// may have been torn. It also says whether the live slots were all possible.
    pub fn restore(
        shape: Shape,
        wear: &[Wear],
        ages: &[Age],
        journal: &[BlockId],
        live: impl Iterator<Item = SlotId>,
    ) -> (Self, bool) {
        let block = |(wear, &age): (&Wear, &Age)| Block {
            erases: wear.erases,
            age,
            role: if wear.bad { Role::Bad } else { Role::Data },
            code: wear.code,
            ..Block::default()
        };
        let most = shape.codes[0].0;
        let mut pool = Self {
            blocks: wear.iter().zip(ages).map(block).collect(),
            slots: vec![0; wear.len() * usize::from(most)],
            most,
            shape,
            free: Default::default(),
            victims: BTreeSet::new(),
            partial: BTreeSet::new(),
            occupied: BTreeSet::new(),
            sums: Sums::default(),
            held: Vec::new(),
            retired: Vec::new(),
            changed: BTreeSet::new(),
            journal_wear: 0,
            clock: ages.iter().map(|age| age.written).max().unwrap_or(0),
            failed: wear
                .iter()
                .filter(|wear| wear.bad && wear.erases > 0)
                .count() as u32,
        };
        for id in journal {
            let block = &mut pool.blocks[id.index()];
            if block.role == Role::Data {
                block.role = Role::Journal;
                pool.journal_wear = pool.journal_wear.max(block.erases);
            }
        }
        let possible = live.filter(|&slot| !pool.restore_live(slot)).count() == 0;
        pool.build_indexes();
        (pool, possible)
    }

    fn restore_live(&mut self, slot: SlotId) -> bool {
        let at = self.addr(slot);
        let exists = at.index < self.slots_in(at.block);
        let block = &mut self.blocks[at.block.index()];
        if !exists
            || block.role == Role::Journal
            || self.slots[slot.0 as usize] != Slot::Spent as u8
        {
            return false;
        }
        self.slots[slot.0 as usize] = Slot::Live as u8;
        block.live += 1;
        block.frontier = block.frontier.max(at.index as u16 + 1);
        true
    }

    fn build_indexes(&mut self) {
        let mut free = [Vec::new(), Vec::new()];
        for id in (0..self.blocks.len() as u32).map(BlockId) {
            let block = self.blocks[id.index()];
            if block.role == Role::Bad {
                self.sums.bad += 1;
                self.retired.extend((block.live > 0).then_some(id));
            }
            let keys = self.keys(id);
            match keys.free {
                // Sorted input builds a large set many times faster than inserts do.
                Some(key) => {
                    free[self.free_list(id)].push((key, id));
                    self.sums.free += 1;
                    self.sums.doubtful += keys.doubtful;
                }
                None => self.move_in_indexes(id, Keys::default(), keys),
            }
        }
        self.free = free.map(BTreeSet::from_iter);
    }

    fn keys(&self, id: BlockId) -> Keys {
        self.blocks[id.index()].keys(self.most, self.shape.endurance)
    }

    fn free_list(&self, id: BlockId) -> usize {
        usize::from(self.shape.head_stride > 1 && id.0.is_multiple_of(self.shape.head_stride))
    }

    fn move_in_indexes(&mut self, id: BlockId, old: Keys, new: Keys) {
        if old.free != new.free {
            let list = self.free_list(id);
            reindex(&mut self.free[list], id, old.free, new.free);
        }
        reindex(&mut self.victims, id, old.victim, new.victim);
        reindex(&mut self.partial, id, old.partial, new.partial);
        reindex(&mut self.occupied, id, old.occupied, new.occupied);
        let sums = &mut self.sums;
        sums.free = sums.free + u32::from(new.free.is_some()) - u32::from(old.free.is_some());
        sums.doubtful = sums.doubtful + new.doubtful - old.doubtful;
        sums.promised = sums.promised + new.promised - old.promised;
        sums.journal = sums.journal + new.journal - old.journal;
        sums.live = sums.live + new.live - old.live;
        sums.fresh = sums.fresh + new.fresh - old.fresh;
        sums.stale = sums.stale + new.stale - old.stale;
        sums.returning = sums.returning + new.returning - old.returning;
    }

    fn update(&mut self, id: BlockId, change: impl FnOnce(&mut Block)) {
        let old = self.blocks[id.index()];
        change(&mut self.blocks[id.index()]);
        if old.wear() != self.blocks[id.index()].wear() {
            self.changed.insert(id);
        }
        self.move_in_indexes(id, old.keys(self.most, self.shape.endurance), self.keys(id));
    }

    /// Changes the state of a block's slots from `first` on, and counts them.
    fn replace_slots(&mut self, id: BlockId, first: u32, from: Slot, to: Slot) -> u16 {
        let (start, count) = (id.index() * usize::from(self.most), self.slots_in(id));
        let slots = self.slots[start..][..count as usize].iter_mut();
        let slots = slots
            .skip(first as usize)
            .filter(|slot| **slot == from as u8);
        slots.map(|slot| *slot = to as u8).count() as u16
    }

    pub fn sums(&self) -> Sums {
        self.sums
    }

    pub fn good(&self) -> u32 {
        self.blocks.len() as u32 - self.sums.bad
    }

    /// The blocks that have gone bad in use.
    pub fn failed(&self) -> u32 {
        self.failed
    }

    /// Whether any block has failed after it reached its rating.
    pub fn has_worn_blocks(&self) -> bool {
        let worn = |block: &Block| block.role == Role::Bad && block.erases >= self.shape.endurance;
        self.blocks.iter().any(worn)
    }

    pub fn code(&self, id: BlockId) -> Code {
        self.blocks[id.index()].code
    }

    pub fn codes(&self) -> impl DoubleEndedIterator<Item = Code> + Clone + use<> {
        (0..self.shape.codes.len() as u8).map(Code)
    }

    pub fn slots_under(&self, code: Code) -> u32 {
        self.shape.codes[usize::from(code.0)].0.into()
    }

    pub fn rewrites(&self, code: Code) -> bool {
        self.shape.codes[usize::from(code.0)].1
    }

    pub fn slots_in(&self, id: BlockId) -> u32 {
        self.slots_under(self.code(id))
    }

    pub fn live(&self, id: BlockId) -> u32 {
        self.blocks[id.index()].live.into()
    }

    pub fn is_free(&self, id: BlockId) -> bool {
        self.keys(id).free.is_some()
    }

    pub fn is_blank(&self, id: BlockId) -> bool {
        self.blocks[id.index()].blank
    }

    pub fn is_bad(&self, id: BlockId) -> bool {
        self.blocks[id.index()].role == Role::Bad
    }

    pub fn has_spent_slots(&self, id: BlockId) -> bool {
        let block = self.blocks[id.index()];
        u32::from(block.live + block.held + block.writable) < self.slots_in(id)
    }

    /// Whether it can take writes under `code` without an erase.
    pub fn is_reusable(&self, id: BlockId, code: Code) -> bool {
        let block = self.blocks[id.index()];
        block.reusable && block.writable > 0 && block.code == code
    }

    pub fn addr(&self, slot: SlotId) -> SlotAddr {
        SlotAddr {
            block: BlockId(slot.0 / u32::from(self.most)),
            index: slot.0 % u32::from(self.most),
        }
    }

    pub fn id(&self, at: SlotAddr) -> SlotId {
        SlotId(at.block.0 * u32::from(self.most) + at.index)
    }

    /// The slots of a block that are in `state`, from `from` on.
    pub fn find(&self, from: SlotAddr, state: Slot) -> impl Iterator<Item = SlotAddr> {
        let slots =
            (from.index..self.slots_in(from.block)).map(move |index| SlotAddr { index, ..from });
        slots.filter(move |&at| self.slots[self.id(at).0 as usize] == state as u8)
    }

    pub fn set(&mut self, at: SlotAddr, state: Slot) {
        let slot = self.id(at).0 as usize;
        let old = std::mem::replace(&mut self.slots[slot], state as u8);
        self.update(at.block, |block| {
            for (count, counted) in [
                (&mut block.live, Slot::Live),
                (&mut block.held, Slot::Held),
                (&mut block.writable, Slot::Writable),
            ] {
                *count = *count + u16::from(state == counted) - u16::from(old == counted as u8);
            }
        });
    }

    pub fn supersede(&mut self, slot: SlotId) {
        self.set(self.addr(slot), Slot::Held);
        self.held.push(slot);
    }

    pub fn holds_any(&self) -> bool {
        !self.held.is_empty()
    }

    /// To be called once a commit is durable.
    pub fn release_held(&mut self) {
        for slot in std::mem::take(&mut self.held) {
            let at = self.addr(slot);
            match self.blocks[at.block.index()].reusable {
                true => self.set(at, Slot::Writable),
                false => self.set(at, Slot::Spent),
            }
        }
    }

    /// Notes that a slot is programmed, and says whether it may be the first time.
    pub fn advance_frontier(&mut self, at: SlotAddr) -> bool {
        let frontier = &mut self.blocks[at.block.index()].frontier;
        std::mem::replace(frontier, (*frontier).max(at.index as u16 + 1)) <= at.index as u16
    }

    /// Notes an erase of a block without live or held slots.
    pub fn note_erased(&mut self, id: BlockId) {
        self.spend(id);
        self.sums.erases += 1;
        self.update(id, |block| {
            (block.erases, block.frontier, block.blank) = (block.erases.saturating_add(1), 0, true);
        });
    }

    /// Counts an erase that no commit has recorded.
    pub fn count_erase(&mut self, id: BlockId) {
        self.update(id, |block| block.erases = block.erases.saturating_add(1));
    }

    /// Takes it on trust that a free block is blank, as a clean unmount said.
    pub fn trust_blank(&mut self, id: BlockId) {
        self.spend(id);
        self.update(id, |block| block.blank = true);
    }

    /// Makes the slots from `from` on that hold nothing writable.
    pub fn trust_slots(&mut self, from: SlotAddr) {
        let added = self.replace_slots(from.block, from.index, Slot::Spent, Slot::Writable);
        let reusable = self.rewrites(self.code(from.block));
        self.update(from.block, |block| {
            (block.writable, block.reusable, block.blank) =
                (block.writable + added, reusable, false);
        });
    }

    /// Takes it on trust that a block's stale slots take more writes, as a clean unmount said.
    pub fn trust_reusable(&mut self, id: BlockId) {
        if self.holds_data(id) && self.rewrites(self.code(id)) && !self.is_blank(id) {
            self.trust_slots(SlotAddr {
                block: id,
                index: 0,
            });
            self.changed.remove(&id);
        }
    }

    /// Whether a block is one that could be open for slots.
    pub fn holds_data(&self, id: BlockId) -> bool {
        self.blocks[id.index()].role == Role::Data
    }

    /// Divides a blank block into the slots of `code`.
    pub fn divide(&mut self, id: BlockId, code: Code) {
        self.update(id, |block| block.code = code);
        self.trust_slots(SlotAddr {
            block: id,
            index: 0,
        });
    }

    /// Gives up the rest of a block's slots until its next erase.
    pub fn spend(&mut self, id: BlockId) {
        self.replace_slots(id, 0, Slot::Writable, Slot::Spent);
        self.update(id, |block| {
            (block.writable, block.reusable, block.blank) = (0, false, false);
        });
    }

    fn set_role(&mut self, id: BlockId, role: Role) {
        if !self.is_bad(id) {
            self.update(id, |block| block.role = role);
        }
    }

    /// Takes a block out of the indexes, to fill or to empty it.
    pub fn open(&mut self, id: BlockId) {
        self.set_role(id, Role::Open);
    }

    /// Notes that an open block begins to take pages of `class`.
    pub fn assign(&mut self, id: BlockId, class: u8) {
        self.clock = self.clock.saturating_add(1);
        let written = self.clock;
        self.update(id, |block| block.age = Age { written, class });
    }

    /// Puts a block that was being filled back into the indexes.
    pub fn close(&mut self, id: BlockId) {
        let written = self.clock;
        self.update(id, |block| block.age.written = written);
        self.release(id);
    }

    /// Unless the block holds no pages.
    pub fn age(&self, id: BlockId) -> Option<Age> {
        let block = &self.blocks[id.index()];
        (block.live > 0 || block.role == Role::Open).then_some(block.age)
    }

    pub fn ages(&self) -> impl Iterator<Item = (BlockId, Age)> {
        let blocks = (0..self.blocks.len() as u32).map(BlockId);
        blocks.filter_map(|id| Some((id, self.age(id)?)))
    }

    pub fn give_to_journal(&mut self, id: BlockId) {
        self.set_role(id, Role::Journal);
        let erases = self.blocks[id.index()].erases.saturating_add(1);
        self.journal_wear = self.journal_wear.max(erases);
    }

    /// Puts an open block, or one of the journal, back into the indexes.
    pub fn release(&mut self, id: BlockId) {
        self.set_role(id, Role::Data);
    }

    pub fn retire(&mut self, id: BlockId) {
        if !self.is_bad(id) {
            self.spend(id);
            self.set_role(id, Role::Bad);
            self.sums.bad += 1;
            self.failed += 1;
            self.retired.push(id);
        }
    }

    /// A retired block that still has live slots.
    pub fn retired(&self) -> Option<BlockId> {
        self.retired.iter().copied().rfind(|&id| self.live(id) > 0)
    }

    pub fn has_changed(&self) -> bool {
        !self.changed.is_empty()
    }

    pub fn take_changed(&mut self) -> Vec<(BlockId, Wear)> {
        self.retired.retain(|id| self.blocks[id.index()].live > 0);
        let changed = std::mem::take(&mut self.changed).into_iter();
        changed
            .map(|id| (id, self.blocks[id.index()].wear()))
            .collect()
    }

    /// The blocks that are not as they came from the factory.
    pub fn used(&self) -> impl Iterator<Item = (BlockId, Wear)> {
        let all = (0..).map(BlockId).zip(self.blocks.iter().map(Block::wear));
        all.filter(|(_, wear)| *wear != Wear::default())
    }
}
