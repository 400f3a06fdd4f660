//! The table: where each logical page is, in memory.
//!
//! A page is the content of its slot or its run, or zeros, under its patch. The table changes
//! only by records, and the same code applies them in a mount and in recovery. So replaying the
//! journal gives exactly the table that wrote it.

mod bundle;
mod map;
pub(crate) mod patch;
pub(super) mod record;
mod snapshot;

use std::ops::Range;

use rangemap::RangeSet;

use crate::error::Damage;
use crate::ftl::blocks::pool::SlotId;
use crate::ftl::page::{LogicalPage, Store};
use crate::ftl::table::record::{Log, Record, RunId};
use bundle::Bundles;
pub(crate) use map::Entry;
use map::Map;
use patch::{PatchKind, Patches};
pub(crate) use snapshot::Snapshot;

/// The most that a checkpoint spends on one logical page.
pub(crate) const MAP_BYTES: usize = 7;
const RESERVE_BYTES: usize = 10;

/// Counts the written pages of each group that the mapping writes together, if it has such groups.
struct Units {
    pages: u32,
    written: Vec<u16>,
    in_use: u32,
}

pub(crate) struct Table {
    page_size: usize,
    map: Map,
    /// The pages that hold anything.
    written: u32,
    /// Those of them that are in a slot or a run, or were.
    mapped: u32,
    /// The patched pages that have no slot of their own.
    slotless_patches: u32,
    units: Units,
    pub bundles: Bundles,
    pub patches: Patches,
    reserved: RangeSet<u32>,
    /// The reserved pages that have no slot of their own yet.
    unfilled: u32,
    /// The slots that records have superseded. Whoever applies them takes these.
    pub freed: Vec<SlotId>,
}

impl Table {
    pub fn new(pages: u32, page_size: usize, unit: u32) -> Self {
        Self {
            page_size,
            map: Map::new(pages),
            written: 0,
            mapped: 0,
            slotless_patches: 0,
            units: Units {
                pages: unit,
                written: vec![
                    0;
                    if unit > 1 {
                        pages.div_ceil(unit) as usize
                    } else {
                        0
                    }
                ],
                in_use: 0,
            },
            bundles: Bundles::new(page_size),
            patches: Patches::default(),
            reserved: RangeSet::default(),
            unfilled: 0,
            freed: Vec::new(),
        }
    }

    pub fn get(&self, page: LogicalPage) -> Entry {
        self.map.get(page)
    }

    pub fn entries(&self) -> impl Iterator<Item = (LogicalPage, Entry)> {
        self.map.iter()
    }

    pub fn is_patched(&self, page: LogicalPage) -> bool {
        self.patches.get(page).is_some()
    }

    /// Whether the page holds anything.
    pub fn is_written(&self, page: LogicalPage) -> bool {
        self.map.get(page) != Entry::Unmapped || self.is_patched(page)
    }

    pub fn is_reserved(&self, page: LogicalPage) -> bool {
        self.reserved.contains(&page.0)
    }

    /// Whether trimming these pages would change anything.
    pub fn knows_any(&self, pages: Range<u32>) -> bool {
        self.reserved_in(pages.clone()).next().is_some()
            || self.map.range(pages.clone()).next().is_some()
            || self.patches.first_in(pages).is_some()
    }

    /// A slot that holds the page, or other pages of its bundle.
    pub fn slot_of(&self, page: LogicalPage) -> Option<SlotId> {
        match self.get(page) {
            Entry::Slot(slot) => Some(slot),
            Entry::Run(run) => Some(self.bundles.get(run.bundle)?.live_slots().next()?.1),
            Entry::Unmapped | Entry::Lost => None,
        }
    }

    pub fn written(&self) -> u32 {
        self.written
    }

    /// The groups of pages that hold anything, under a mapping that writes groups.
    pub fn written_units(&self) -> u32 {
        self.units.in_use
    }

    /// The pages that are nothing but a patch.
    pub fn unmapped_patches(&self) -> u32 {
        self.written - self.mapped
    }

    pub fn slotless_patches(&self) -> u32 {
        self.slotless_patches
    }

    pub fn unfilled(&self) -> u32 {
        self.unfilled
    }

    fn without_slots(&self, pages: Range<u32>) -> u32 {
        let entries = self.map.range(pages.clone());
        (pages.len()
            - entries
                .filter(|(_, entry)| matches!(entry, Entry::Slot(_)))
                .count()) as u32
    }

    fn reserved_in(&self, pages: Range<u32>) -> impl Iterator<Item = Range<u32>> {
        let parts = self.reserved.overlapping(pages.clone());
        let parts = parts.map(move |part| part.start.max(pages.start)..part.end.min(pages.end));
        parts.filter(|part| !part.is_empty())
    }

    fn unfilled_in(&self, pages: Range<u32>) -> u32 {
        self.reserved_in(pages)
            .map(|part| self.without_slots(part))
            .sum()
    }

    /// The slots that reserving these pages would set aside.
    pub fn cost_of_reserving(&self, pages: Range<u32>) -> u32 {
        self.without_slots(pages.clone()) - self.unfilled_in(pages)
    }

    fn count_written(&mut self, page: LogicalPage, was: bool, is: bool) {
        self.written = self.written + u32::from(is) - u32::from(was);
        let Units {
            pages,
            written,
            in_use,
        } = &mut self.units;
        if let Some(count) = written.get_mut((page.0 / *pages) as usize) {
            *in_use -= u32::from(*count > 0);
            *count = *count + u16::from(is) - u16::from(was);
            *in_use += u32::from(*count > 0);
        }
    }

    /// Comes before a page is patched.
    fn count_patch(&mut self, page: LogicalPage) {
        let entry = self.get(page);
        if !self.is_patched(page) && !matches!(entry, Entry::Slot(_)) {
            self.slotless_patches += 1;
            self.count_written(page, entry != Entry::Unmapped, true);
        }
    }

    /// It drops the page's patch.
    fn set(&mut self, page: LogicalPage, entry: Entry) {
        let (old, patched) = (self.map.set(page, entry), self.patches.remove(page));
        self.slotless_patches -= u32::from(patched && !matches!(old, Entry::Slot(_)));
        self.mapped =
            self.mapped + u32::from(entry != Entry::Unmapped) - u32::from(old != Entry::Unmapped);
        self.count_written(
            page,
            patched || old != Entry::Unmapped,
            entry != Entry::Unmapped,
        );
        match old {
            Entry::Slot(slot) => self.freed.push(slot),
            Entry::Run(run) => self.bundles.leave(run, &mut self.freed),
            Entry::Unmapped | Entry::Lost => {}
        }
        if self.is_reserved(page) {
            let filled = |entry| u32::from(matches!(entry, Entry::Slot(_)));
            self.unfilled = self.unfilled + filled(old) - filled(entry);
        }
    }

    fn set_all(&mut self, first: LogicalPage, count: u32, entry: impl Fn(u32) -> Entry) {
        (0..count).for_each(|n| self.set(LogicalPage(first.0 + n), entry(n)));
    }

    /// Records that are not about pages are ignored.
    pub fn apply(&mut self, record: &Record<'_>) -> Result<(), Damage> {
        let wrong = Damage::Malformed("a commit");
        match *record {
            Record::Map { page, slot, count } => {
                self.set_all(page, count, |n| Entry::Slot(SlotId(slot.0 + n)))
            }
            Record::Lost(page) => self.set_all(page, 1, |_| Entry::Lost),
            Record::Trim { page, count } => {
                let pages = page.0..page.0 + count;
                self.unfilled -= self.unfilled_in(pages.clone());
                if count > 0 {
                    self.reserved.remove(pages.clone());
                }
                let mut rest = pages.clone();
                while let Some((page, _)) = { self.map.range(rest.clone()).next() } {
                    self.set(page, Entry::Unmapped);
                    rest.start = page.0 + 1;
                }
                while let Some(page) = self.patches.first_in(pages.clone()) {
                    self.set(page, Entry::Unmapped);
                }
            }
            Record::Patch { .. } if self.patches.len() > patch::MAX_PAGES => return Err(wrong),
            Record::Patch {
                page,
                kind,
                offset,
                bytes,
            } => {
                self.count_patch(page);
                self.patches
                    .replay(page, kind, self.page_size, offset, bytes);
            }
            // Each has a page, or else a few compressed bytes could ask for any amount of memory.
            Record::Bundle { .. } if self.bundles.len() > self.mapped as usize => {
                return Err(wrong);
            }
            Record::Bundle {
                id,
                ref runs,
                ref slots,
            } => self.bundles.add(id, runs, slots).ok_or(wrong)?,
            Record::Members { run, page, count } => {
                self.bundles.join(run, count).ok_or(wrong)?;
                self.set_all(page, count, |_| Entry::Run(run));
            }
            Record::Moved {
                bundle,
                index,
                slot,
            } => {
                self.freed
                    .push(self.bundles.relocate(bundle, index, slot).ok_or(wrong)?);
            }
            Record::Reserve { page, count } if count > 0 => {
                self.unfilled += self.cost_of_reserving(page.0..page.0 + count);
                self.reserved.insert(page.0..page.0 + count);
            }
            _ => {}
        }
        Ok(())
    }

    /// Logs the `changed` parts of a page, and keeps all of it in memory.
    pub fn patch(
        &mut self,
        store: &Store,
        changed: &[Range<usize>],
        class: PatchKind,
        log: &mut Log,
    ) {
        patch_records(store.page, store.kind, &store.bytes, changed).for_each(|it| log.push(&it));
        self.count_patch(store.page);
        self.patches.set(store, changed, class);
    }

    pub fn live_slots(&self) -> impl Iterator<Item = SlotId> {
        let own = self.map.iter().filter_map(|(_, entry)| match entry {
            Entry::Slot(slot) => Some(slot),
            _ => None,
        });
        let bundled = self
            .bundles
            .iter()
            .flat_map(|(_, bundle)| bundle.live_slots());
        own.chain(bundled.map(|(_, slot)| slot))
    }

    /// The most that a checkpoint spends on bundles and reservations.
    pub fn other_bytes(&self) -> usize {
        self.bundles.record_bytes() + self.reserved.len() * RESERVE_BYTES
    }

    /// Logs the records that make this table from an empty one.
    pub fn snapshot<'a>(&'a self, log: &mut Snapshot<'a>) {
        let mut members: Vec<(RunId, LogicalPage, u32)> = Vec::new();
        for (page, entry) in self.map.iter() {
            match (entry, members.last_mut()) {
                (Entry::Slot(slot), _) => log.push(&Record::Map {
                    page,
                    slot,
                    count: 1,
                }),
                (Entry::Run(run), Some((last, first, count)))
                    if (*last, first.0 + *count) == (run, page.0) =>
                {
                    *count += 1
                }
                (Entry::Run(run), _) => members.push((run, page, 1)),
                (Entry::Lost | Entry::Unmapped, _) => log.push(&Record::Lost(page)),
            }
        }
        members.sort_unstable();
        for members in members.chunk_by(|a, b| a.0.bundle == b.0.bundle) {
            let id = members[0].0.bundle;
            self.bundles
                .get(id)
                .inspect(|bundle| log.push(&bundle.record(id)));
            for &(run, page, count) in members {
                log.push(&Record::Members { run, page, count });
            }
        }
        for pages in self.reserved.iter() {
            let (page, count) = (LogicalPage(pages.start), pages.len() as u32);
            log.push(&Record::Reserve { page, count });
        }
        for (page, patch) in self.patches.iter() {
            patch_records(page, patch.kind, &patch.bytes, &patch.ranges)
                .for_each(|it| log.push(&it));
        }
    }
}

fn patch_records<'a>(
    page: LogicalPage,
    kind: crate::slot::Kind,
    all: &'a [u8],
    ranges: &[Range<usize>],
) -> impl Iterator<Item = Record<'a>> {
    ranges.iter().map(move |range| Record::Patch {
        page,
        kind,
        offset: range.start,
        bytes: &all[range.clone()],
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ftl::table::record::{BundleId, RunSize};

    #[test]
    fn bundles_without_pages_do_not_pile_up() {
        let mut table = Table::new(100, 1024, 1);
        let mut add = |id| {
            table.apply(&Record::Bundle {
                id: BundleId(id),
                runs: vec![RunSize { bytes: 1, pages: 1 }],
                slots: vec![None],
            })
        };
        assert!(add(0).is_ok() && add(1).is_err());
    }
}
