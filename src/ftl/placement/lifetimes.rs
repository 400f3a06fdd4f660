//! How long pages live, from a sample of the slots that they were written to.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use crate::ftl::blocks::pool::SlotId;

/// Pages are judged by the latest samples that are old enough: at most so many...
const MOST: usize = 96;
/// ...and at least so many.
const LEAST: usize = 16;

struct Sample {
    slot: SlotId,
    born: u64,
    /// `u64::MAX` while it lives, and if it had to be moved.
    lifetime: u64,
}

/// What becomes of such pages in some number of slots.
pub struct Fit {
    /// The slots that they take.
    pub live: f64,
    /// The share of them that must make way before it dies.
    pub survivors: f64,
}

pub struct Lifetimes {
    /// The slots that a sample stands for.
    weight: u64,
    /// The age at which a sample is forgotten.
    memory: u64,
    /// The oldest first.
    samples: VecDeque<Sample>,
    /// When each watched slot that is still live was written.
    watched: FxHashMap<SlotId, u64>,
}

impl Lifetimes {
    pub fn new(weight: u64, memory: u64) -> Self {
        Self {
            weight,
            memory,
            samples: VecDeque::new(),
            watched: FxHashMap::default(),
        }
    }

    pub fn watch(&mut self, slot: SlotId, born: u64) {
        let lifetime = u64::MAX;
        self.samples.push_back(Sample {
            slot,
            born,
            lifetime,
        });
        self.watched.insert(slot, born);
    }

    pub fn forget_old(&mut self, now: u64) {
        while let Some(old) = self
            .samples
            .pop_front_if(|old| old.born + self.memory < now)
        {
            if self.watched.get(&old.slot) == Some(&old.born) {
                self.watched.remove(&old.slot);
            }
        }
    }

    /// Without a time of death, its page lives on elsewhere.
    pub fn note_freed(&mut self, slot: SlotId, died: Option<u64>) {
        if let Some((born, died)) = self.watched.remove(&slot).zip(died)
            && let Ok(at) = self
                .samples
                .binary_search_by_key(&born, |sample| sample.born)
        {
            self.samples[at].lifetime = died - born;
        }
    }

    /// `None` until enough samples have had the time to tell.
    pub fn fit(&self, slots: f64, now: u64) -> Option<Fit> {
        // The youngest live pages fill the slots, and older ones have had to make way.
        let (most, longest) = (
            slots as u64 / self.weight,
            (now - self.samples.front()?.born) / 2,
        );
        let ages = self
            .samples
            .iter()
            .rev()
            .filter(|sample| sample.lifetime == u64::MAX);
        let mut ages = ages
            .map(|sample| now - sample.born)
            .take_while(|age| *age < longest);
        let live = ages.by_ref().take(most as usize).count();
        let span = ages.next().unwrap_or(longest);

        let old = self
            .samples
            .partition_point(|sample| sample.born + span <= now);
        let judged = self.samples.range(old.saturating_sub(MOST)..old);
        let (count, survived) = (
            judged.len(),
            judged.filter(|sample| sample.lifetime > span).count(),
        );
        (count >= LEAST).then(|| Fit {
            live: (live as u64 * self.weight) as f64,
            survivors: survived as f64 / count as f64,
        })
    }
}
