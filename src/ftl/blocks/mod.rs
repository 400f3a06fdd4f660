//! The state of every block and slot, and the indexes that choose among them.
//!
//! Erase counts here are the FTL's own, kept in the journal; the chip's are only instruments.

mod choose;

use std::cmp::Reverse;
use std::collections::BTreeSet;

use crate::Result;
use crate::nand::{BlockId, Chip};
use crate::slot::SlotAddr;

/// A slot, counted over the whole chip.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct SlotId(pub u32);

/// What the journal keeps about a block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Wear {
    pub erases: u32,
    pub bad: bool,
    /// Its stale slots may take more writes.
    pub reusable: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Slot {
    /// Useless until the block is erased.
    Spent,
    Writable,
    Live,
    /// Superseded, but the last commit may need it.
    Held,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Role {
    /// In the indexes, whether free or not.
    #[default]
    Data,
    /// Being filled or emptied.
    Open,
    Journal,
    Bad,
}

/// What a free block needs before it is used.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Free {
    /// Erased by this mount. An erase by an earlier one may have been torn.
    Blank,
    Reusable,
    Spent,
}

#[derive(Clone, Copy, Default)]
struct Block {
    erases: u32,
    live: u16,
    held: u16,
    writable: u16,
    /// The slots below this one are known to have been programmed since the erase.
    frontier: u16,
    role: Role,
    blank: bool,
    /// Its held slots become writable, and not spent.
    reusable: bool,
}

/// A block's place in each index.
#[derive(Clone, Copy, Default, PartialEq)]
struct Keys {
    free: Option<(Free, u32)>,
    victim: Option<(Reverse<u16>, u16)>,
    partial: Option<Reverse<u16>>,
    occupied: Option<u32>,
    promised: u32,
    writable: u32,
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

pub(super) struct Blocks {
    blocks: Vec<Block>,
    /// A `Slot` each. As bytes, so that the parts that are never used take no memory.
    slots: Vec<u8>,
    per_block: u16,
    rewritable: bool,
    head_stride: u32,
    /// Free blocks by need and wear: the others, and those that can start a journal.
    free: [BTreeSet<((Free, u32), BlockId)>; 2],
    /// Blocks with live slots and others, those with most to gain from an erase first.
    victims: BTreeSet<((Reverse<u16>, u16), BlockId)>,
    /// Blocks with live and writable slots.
    partial: BTreeSet<(Reverse<u16>, BlockId)>,
    /// Blocks with live slots, by wear.
    occupied: BTreeSet<(u32, BlockId)>,
    /// The blocks that the next commit frees.
    pub promised: u32,
    /// The writable slots outside free blocks.
    pub writable: u32,
    pub held: Vec<SlotId>,
    bad: u32,
    /// Retired blocks that may still have live slots.
    pub retired: Vec<BlockId>,
    /// Blocks whose `Wear` the journal does not have yet.
    changed: Vec<BlockId>,
    pub erases_since_levelling: u32,
    /// The most erases that a block has reached in this mount's journals.
    journal_wear: u32,
}

impl Blocks {
    /// Blocks without live slots. Recovery adds those, and then calls [`Self::build_indexes`].
    pub fn new(wear: &[Wear], per_block: u32, rewritable: bool, head_stride: u32) -> Self {
        let block = |wear: &Wear| Block {
            erases: wear.erases,
            role: if wear.bad { Role::Bad } else { Role::Data },
            reusable: wear.reusable && rewritable && !wear.bad,
            ..Block::default()
        };
        Self {
            blocks: wear.iter().map(block).collect(),
            slots: vec![0; wear.len() * per_block as usize],
            per_block: per_block as u16,
            rewritable,
            head_stride,
            free: Default::default(),
            victims: BTreeSet::new(),
            partial: BTreeSet::new(),
            occupied: BTreeSet::new(),
            promised: 0,
            writable: 0,
            held: Vec::new(),
            bad: wear.iter().filter(|wear| wear.bad).count() as u32,
            retired: Vec::new(),
            changed: Vec::new(),
            erases_since_levelling: 0,
            journal_wear: 0,
        }
    }

    pub fn restore_journal(&mut self, id: BlockId) {
        let block = &mut self.blocks[id.index()];
        if block.role == Role::Data {
            (block.role, block.reusable) = (Role::Journal, false);
        }
    }

    /// `false` if the slot cannot be live: it is already, or lies in the journal.
    pub fn restore_live(&mut self, slot: SlotId) -> bool {
        let at = self.addr(slot);
        let block = &mut self.blocks[at.block.index()];
        if block.role == Role::Journal || self.slots[slot.0 as usize] != Slot::Spent as u8 {
            return false;
        }
        self.slots[slot.0 as usize] = Slot::Live as u8;
        block.live += 1;
        block.frontier = block.frontier.max(at.index as u16 + 1);
        true
    }

    pub fn build_indexes(&mut self) {
        let mut free = [Vec::new(), Vec::new()];
        for id in (0..self.blocks.len() as u32).map(BlockId) {
            let block = self.blocks[id.index()];
            if block.reusable {
                self.replace_slots(id, Slot::Spent, Slot::Writable);
                self.blocks[id.index()].writable = self.per_block - block.live;
            }
            if block.role == Role::Bad && block.live > 0 {
                self.retired.push(id);
            }
            let keys = self.keys(id);
            match keys.free {
                // Sorted input builds a large set many times faster than inserts do.
                Some(key) => free[self.pool(id)].push((key, id)),
                None => self.move_in_indexes(id, Keys::default(), keys),
            }
        }
        self.free = free.map(BTreeSet::from_iter);
    }

    fn keys(&self, id: BlockId) -> Keys {
        let Block {
            erases,
            live,
            held,
            writable,
            role,
            blank,
            reusable,
            ..
        } = self.blocks[id.index()];
        match role {
            Role::Open => Keys {
                writable: writable.into(),
                ..Keys::default()
            },
            Role::Journal | Role::Bad => Keys::default(),
            Role::Data if live > 0 => {
                let gain = self.per_block - live - writable - if reusable { held } else { 0 };
                Keys {
                    victim: (live < self.per_block).then_some((Reverse(gain), live)),
                    partial: (writable > 0).then_some(Reverse(writable)),
                    occupied: Some(erases),
                    writable: writable.into(),
                    ..Keys::default()
                }
            }
            Role::Data if held > 0 => Keys {
                promised: 1,
                ..Keys::default()
            },
            Role::Data => {
                let need = if blank {
                    Free::Blank
                } else if writable > 0 {
                    Free::Reusable
                } else {
                    Free::Spent
                };
                Keys {
                    free: Some((need, erases)),
                    ..Keys::default()
                }
            }
        }
    }

    fn pool(&self, id: BlockId) -> usize {
        usize::from(self.head_stride > 1 && id.0.is_multiple_of(self.head_stride))
    }

    fn move_in_indexes(&mut self, id: BlockId, old: Keys, new: Keys) {
        if old.free != new.free {
            let pool = self.pool(id);
            reindex(&mut self.free[pool], id, old.free, new.free);
        }
        reindex(&mut self.victims, id, old.victim, new.victim);
        reindex(&mut self.partial, id, old.partial, new.partial);
        reindex(&mut self.occupied, id, old.occupied, new.occupied);
        self.promised = self.promised + new.promised - old.promised;
        self.writable = self.writable + new.writable - old.writable;
    }

    fn update(&mut self, id: BlockId, change: impl FnOnce(&mut Block)) {
        let old = self.keys(id);
        change(&mut self.blocks[id.index()]);
        self.move_in_indexes(id, old, self.keys(id));
    }

    fn replace_slots(&mut self, id: BlockId, from: Slot, to: Slot) {
        let slots =
            &mut self.slots[id.index() * usize::from(self.per_block)..][..self.per_block.into()];
        slots
            .iter_mut()
            .filter(|slot| **slot == from as u8)
            .for_each(|slot| *slot = to as u8);
    }

    pub fn addr(&self, slot: SlotId) -> SlotAddr {
        let per_block = u32::from(self.per_block);
        SlotAddr {
            block: BlockId(slot.0 / per_block),
            index: slot.0 % per_block,
        }
    }

    pub fn id(&self, at: SlotAddr) -> SlotId {
        SlotId(at.block.0 * u32::from(self.per_block) + at.index)
    }

    pub fn is(&self, at: SlotAddr, state: Slot) -> bool {
        self.slots[self.id(at).0 as usize] == state as u8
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

    /// To be called once a commit is durable.
    pub fn release_held(&mut self) {
        for slot in std::mem::take(&mut self.held) {
            let at = self.addr(slot);
            self.set(
                at,
                if self.blocks[at.block.index()].reusable {
                    Slot::Writable
                } else {
                    Slot::Spent
                },
            );
        }
    }

    /// Notes that a slot is programmed or passed over, and says whether it may be the first time.
    pub fn advance_frontier(&mut self, at: SlotAddr) -> bool {
        let block = &mut self.blocks[at.block.index()];
        let first_time = at.index as u16 >= block.frontier;
        (block.frontier, block.blank) = (block.frontier.max(at.index as u16 + 1), false);
        first_time
    }

    /// Notes that a block of the journal is no longer blank.
    pub fn note_programmed(&mut self, id: BlockId) {
        self.blocks[id.index()].blank = false;
    }

    /// Erases a block without live or held slots, unless it is blank.
    pub fn erase(&mut self, chip: &mut Chip, id: BlockId) -> Result<()> {
        if self.blocks[id.index()].blank {
            return Ok(());
        }
        self.changed.push(id);
        self.erases_since_levelling = self.erases_since_levelling.saturating_add(1);
        chip.erase(id)?;
        self.replace_slots(id, Slot::Spent, Slot::Writable);
        let (writable, reusable) = (self.per_block, self.rewritable);
        self.update(id, |block| {
            *block = Block {
                erases: block.erases.saturating_add(1),
                writable,
                frontier: 0,
                blank: true,
                reusable,
                ..*block
            };
        });
        Ok(())
    }

    /// Gives up the rest of a block's slots until its next erase.
    pub fn spend(&mut self, id: BlockId) {
        self.replace_slots(id, Slot::Writable, Slot::Spent);
        self.update(id, |block| {
            (block.writable, block.reusable, block.blank) = (0, false, false)
        });
    }

    pub fn open(&mut self, id: BlockId) {
        self.update(id, |block| {
            block.role = if block.role == Role::Bad {
                Role::Bad
            } else {
                Role::Open
            }
        });
    }

    /// Puts an open block, or one of the journal, back into the indexes.
    pub fn release(&mut self, id: BlockId) {
        let block = self.blocks[id.index()];
        if block.role == Role::Journal && !block.blank {
            self.spend(id);
        }
        if block.role != Role::Bad {
            self.update(id, |block| block.role = Role::Data);
        }
    }

    pub fn retire(&mut self, id: BlockId) {
        self.spend(id);
        self.bad += u32::from(self.blocks[id.index()].role != Role::Bad);
        self.update(id, |block| block.role = Role::Bad);
        self.changed.push(id);
        self.retired.push(id);
    }

    fn wear(&self, id: BlockId) -> Wear {
        let block = self.blocks[id.index()];
        let has_slots = matches!(block.role, Role::Data | Role::Open)
            && block.live + block.held + block.writable > 0;
        Wear {
            erases: block.erases,
            bad: block.role == Role::Bad,
            reusable: block.reusable && has_slots,
        }
    }

    pub fn take_changed(&mut self) -> Vec<(BlockId, Wear)> {
        std::mem::take(&mut self.changed)
            .into_iter()
            .map(|id| (id, self.wear(id)))
            .collect()
    }

    /// The blocks that are not as they came from the factory.
    pub fn used(&self) -> impl Iterator<Item = (BlockId, Wear)> {
        let all = (0..self.blocks.len() as u32).map(|id| (BlockId(id), self.wear(BlockId(id))));
        all.filter(|(_, wear)| *wear != Wear::default())
    }
}
