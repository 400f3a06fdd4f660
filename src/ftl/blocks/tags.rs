//! The tags of slots that have no spare bytes for them. They are in memory, and in the journal.
//!
//! A slot's tag is logged with the first commit after its program, and so no later than any
//! record that points to the slot. On a chip whose slots hold their tags, all this does nothing.

use crate::ftl::blocks::pool::SlotId;
use crate::ftl::table::record::{BUNDLE_SLOTS, Log, Record};
use crate::ftl::table::{Entry, Table};
use crate::slot::DetachedTag;

#[derive(Default)]
pub(crate) struct Tags {
    /// Each slot's address and word. As plain numbers, so that the unused ones take no memory.
    slots: Vec<[u32; 2]>,
    unlogged: Vec<SlotId>,
}

impl Tags {
    pub fn new(slots: u32) -> Self {
        Self {
            slots: vec![[0; 2]; slots as usize],
            unlogged: Vec::new(),
        }
    }

    pub fn get(&self, slot: SlotId) -> DetachedTag {
        let [address, word] = self.slots.get(slot.0 as usize).copied().unwrap_or_default();
        DetachedTag { address, word }
    }

    /// Notes the tag of a slot that has just been programmed.
    pub fn set(&mut self, slot: SlotId, tag: DetachedTag) {
        self.slots[slot.0 as usize] = [tag.address, tag.word];
        self.unlogged.push(slot);
    }

    /// Applies a record of the journal.
    pub fn replay(&mut self, first: SlotId, words: &[[u8; 4]]) {
        for (tag, word) in self.slots.iter_mut().skip(first.0 as usize).zip(words) {
            tag[1] = u32::from_le_bytes(*word);
        }
    }

    /// Ends recovery: the journal has no addresses, since they follow from the table.
    pub fn fill_addresses(&mut self, table: &Table) {
        if self.slots.is_empty() {
            return;
        }
        for (page, entry) in table.entries() {
            if let Entry::Slot(slot) = entry {
                self.slots[slot.0 as usize][0] = page.0;
            }
        }
        for (id, bundle) in table.bundles.iter() {
            for (index, slot) in bundle.live_slots() {
                self.slots[slot.0 as usize][0] = id.0 * BUNDLE_SLOTS as u32 + u32::from(index);
            }
        }
    }

    fn log(&self, mut slots: Vec<SlotId>, log: &mut Log) {
        slots.sort_unstable_by_key(|slot| slot.0);
        for run in slots.chunk_by(|a, b| a.0 + 1 == b.0) {
            let words = run.iter().map(|&slot| self.get(slot).word.to_le_bytes());
            log.push(&Record::Tags(run[0], &words.collect::<Vec<_>>()));
        }
    }

    /// Logs the tags that were set since the last call.
    pub fn log_new(&mut self, log: &mut Log) {
        let slots = std::mem::take(&mut self.unlogged);
        self.log(slots, log);
    }

    /// Logs the tags of all live slots, for a checkpoint.
    pub fn snapshot(&self, table: &Table, log: &mut Log) {
        if !self.slots.is_empty() {
            self.log(table.live_slots().collect(), log);
        }
    }
}
