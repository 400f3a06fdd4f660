//! Bundles: runs that were packed end to end and cut into slots.
//!
//! A slot lives as long as a run that touches it has a live page. The dead bytes beside those
//! are the bundle's waste, which only packing its pages again gets back.

use std::collections::BTreeSet;
use std::ops::Range;

use rustc_hash::FxHashMap;

use crate::ftl::blocks::pool::SlotId;
use crate::ftl::table::record::{BUNDLE_RUNS, BUNDLES, BundleId, Record, RunId, RunSize};

/// Bundles that are fuller than this many thousandths are not worth packing again.
const FULL: u32 = 875;

pub struct Bundle {
    /// Each run, and its live pages.
    runs: Box<[(RunSize, u8)]>,
    slots: Box<[Option<SlotId>]>,
}

impl Bundle {
    /// The bytes of each run, and its live pages.
    fn spans(&self) -> impl Iterator<Item = (Range<usize>, u8)> {
        self.runs.iter().scan(0, |end, (size, live)| {
            let start = std::mem::replace(end, *end + usize::from(size.bytes));
            Some((start..*end, *live))
        })
    }

    pub fn span(&self, run: u8) -> Option<Range<usize>> {
        self.spans().nth(run.into()).map(|(span, _)| span)
    }

    pub fn slot(&self, index: usize) -> Option<SlotId> {
        *self.slots.get(index)?
    }

    pub fn live_slots(&self) -> impl Iterator<Item = (u8, SlotId)> {
        (0..)
            .zip(&self.slots)
            .filter_map(|(index, slot)| Some((index, (*slot)?)))
    }

    pub fn live_runs(&self) -> impl Iterator<Item = u8> {
        (0..)
            .zip(&self.runs)
            .filter(|(_, run)| run.1 > 0)
            .map(|(index, _)| index)
    }

    pub fn live_pages(&self) -> u32 {
        self.runs.iter().map(|(_, live)| u32::from(*live)).sum()
    }

    /// About what its live pages would take if they were packed again.
    pub fn live_bytes(&self) -> usize {
        let share = |(size, live): &(RunSize, u8)| {
            usize::from(size.bytes) * usize::from(*live) / usize::from(size.pages)
        };
        self.runs.iter().map(share).sum()
    }

    /// The live runs that have bytes in a slot.
    pub fn runs_in(&self, index: usize, page_size: usize) -> impl Iterator<Item = u8> {
        let touches = move |(span, live): &(Range<usize>, u8)| {
            *live > 0 && span.start < (index + 1) * page_size && span.end > index * page_size
        };
        (0..)
            .zip(self.spans())
            .filter(move |(_, run)| touches(run))
            .map(|(run, _)| run)
    }

    /// The slots that its live pages would need beyond its own, without compression.
    fn saving(&self) -> i64 {
        i64::from(self.live_pages()) - self.live_slots().count() as i64
    }

    fn excess(&self) -> u32 {
        (-self.saving()).max(0) as u32
    }

    /// The thousandths of its slots that are live, if that is worth writing it again.
    fn sparse_fill(&self, page_size: usize) -> Option<u32> {
        let bytes = self.live_slots().count() * page_size;
        let fill = (self.live_bytes() * 1000).checked_div(bytes)? as u32;
        // Padding alone is won back by joining two bundles, which these could not be.
        let whole = self.runs.len() > BUNDLE_RUNS / 2
            && self.runs.iter().all(|(size, live)| size.pages == *live);
        (fill < FULL && !whole || self.excess() > 0).then_some(fill)
    }

    /// The most that a checkpoint spends on it, beside its members.
    fn record_bytes(&self) -> usize {
        6 + 4 * self.runs.len() + 4 * self.slots.len()
    }

    pub fn record(&self, id: BundleId) -> Record<'static> {
        Record::Bundle {
            id,
            runs: self.runs.iter().map(|(size, _)| *size).collect(),
            slots: self.slots.to_vec(),
        }
    }
}

pub struct Bundles {
    page_size: usize,
    all: FxHashMap<BundleId, Bundle>,
    /// Those with much waste, by the thousandths of their slots that are live.
    sparse: BTreeSet<(u32, BundleId)>,
    /// Numbers go round, so that a stale slot is not taken for one of a later bundle.
    next: u32,
    record_bytes: usize,
    /// The slots that bundles have beyond one for each of their live pages.
    excess: u32,
}

impl Bundles {
    pub fn new(page_size: usize) -> Self {
        Self {
            page_size,
            all: FxHashMap::default(),
            sparse: BTreeSet::new(),
            next: 0,
            record_bytes: 0,
            excess: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn get(&self, id: BundleId) -> Option<&Bundle> {
        self.all.get(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (BundleId, &Bundle)> {
        self.all.iter().map(|(id, bundle)| (*id, bundle))
    }

    pub fn record_bytes(&self) -> usize {
        self.record_bytes
    }

    pub fn excess(&self) -> u32 {
        self.excess
    }

    /// The emptiest first, each with its thousandths.
    pub fn sparse(&self) -> impl Iterator<Item = (u32, BundleId, &Bundle)> {
        let sparse = self.sparse.iter();
        sparse.filter_map(|&(fill, id)| Some((fill, id, self.all.get(&id)?)))
    }

    /// Takes bundles for no longer sparse until they change, as writing them again gained nothing.
    pub fn pass_over(&mut self, ids: &[BundleId]) {
        for id in ids {
            let fill = self
                .all
                .get(id)
                .and_then(|bundle| bundle.sparse_fill(self.page_size));
            fill.map(|fill| self.sparse.remove(&(fill, *id)));
        }
    }

    /// The bundle that saves the fewest slots, or wastes the most.
    pub fn least_saving(&self) -> Option<BundleId> {
        let savings = self.iter().map(|(id, bundle)| (bundle.saving(), id));
        savings.min().map(|(_, id)| id)
    }

    /// Gives numbers that no bundle has.
    pub fn free_ids(&self) -> impl FnMut() -> BundleId {
        let mut next = self.next;
        move || loop {
            let id = BundleId(next % BUNDLES);
            next = id.0 + 1;
            if !self.all.contains_key(&id) {
                return id;
            }
        }
    }

    fn edit<T>(&mut self, id: BundleId, edit: impl FnOnce(&mut Bundle) -> Option<T>) -> Option<T> {
        let (bundle, page_size) = (self.all.get_mut(&id)?, self.page_size);
        let key = |bundle: &Bundle| Some((bundle.sparse_fill(page_size)?, id));
        self.excess -= bundle.excess();
        let (old, result, new) = (key(bundle), edit(bundle), key(bundle));
        self.excess += bundle.excess();
        if old != new {
            old.map(|key| self.sparse.remove(&key));
            self.sparse.extend(new);
        }
        result
    }

    /// Adds a bundle without members. `None` if its number is taken.
    pub fn add(&mut self, id: BundleId, runs: &[RunSize], slots: &[Option<SlotId>]) -> Option<()> {
        if self.all.contains_key(&id) {
            return None;
        }
        let bundle = Bundle {
            runs: runs.iter().map(|size| (*size, 0)).collect(),
            slots: slots.into(),
        };
        self.record_bytes += bundle.record_bytes();
        self.excess += bundle.excess();
        self.next = id.0 + 1;
        self.all.insert(id, bundle);
        Some(())
    }

    /// `None` if the run cannot have so many more members.
    pub fn join(&mut self, run: RunId, count: u32) -> Option<()> {
        self.edit(run.bundle, |bundle| {
            let (size, live) = bundle.runs.get_mut(usize::from(run.index))?;
            *live = live
                .checked_add(count.try_into().ok()?)
                .filter(|live| *live <= size.pages)?;
            Some(())
        })
    }

    /// Takes a member from a run, and adds the slots that die with it to `freed`.
    pub fn leave(&mut self, run: RunId, freed: &mut Vec<SlotId>) {
        let page_size = self.page_size;
        let empty = self.edit(run.bundle, |bundle| {
            let (_, live) = bundle.runs.get_mut(usize::from(run.index))?;
            *live = live.checked_sub(1)?;
            if *live > 0 {
                return None;
            }
            for index in 0..bundle.slots.len() {
                if bundle.runs_in(index, page_size).next().is_none() {
                    freed.extend(bundle.slots[index].take());
                }
            }
            bundle.live_runs().next().is_none().then_some(())
        });
        if let Some(bundle) = empty.and_then(|()| self.all.remove(&run.bundle)) {
            self.record_bytes -= bundle.record_bytes();
            self.excess -= bundle.excess();
        }
    }

    /// Gives the slot that it was in.
    pub fn relocate(&mut self, id: BundleId, index: u8, slot: SlotId) -> Option<SlotId> {
        let place = self.all.get_mut(&id)?.slots.get_mut(usize::from(index))?;
        Some(std::mem::replace(place.as_mut()?, slot))
    }

    /// Whether every bundle has members, and just the slots that they need.
    pub fn are_whole(&self) -> bool {
        self.all.values().all(|bundle| {
            let needed = |index| bundle.runs_in(index, self.page_size).next().is_some();
            let mut slots = bundle.slots.iter().enumerate();
            bundle.live_pages() > 0 && slots.all(|(index, slot)| slot.is_some() == needed(index))
        })
    }
}
