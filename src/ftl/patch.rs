//! Patches: the bytes of a page that are in the journal and not yet in its slot.

use std::collections::BTreeMap;
use std::ops::Range;

use super::LogicalPage;
use crate::slot::{Kind, Page};

/// What a record spends on a range beside its bytes. Ranges this close are cheaper as one.
const RANGE_COST: usize = 8;
/// Each patch keeps a page in memory, so patches are folded beyond this number...
pub(super) const USUAL_PAGES: usize = 1024;
/// ...and no journal has more than this.
pub(super) const MAX_PAGES: usize = 8192;

pub(super) type Ranges = Vec<Range<usize>>;

pub(super) fn whole(page_size: usize) -> Ranges {
    std::iter::once(0..page_size).collect()
}

pub(super) fn cost(ranges: &[Range<usize>]) -> usize {
    ranges.iter().map(|range| range.len() + RANGE_COST).sum()
}

/// Adds a range that starts no earlier than the last.
fn push(ranges: &mut Ranges, range: Range<usize>) {
    match ranges.last_mut() {
        Some(last) if range.start <= last.end + RANGE_COST => last.end = last.end.max(range.end),
        _ => ranges.push(range),
    }
}

/// Where two pages differ, unless logging that would cost more than `limit`.
pub(super) fn diff(old: &[u8], new: &[u8], limit: usize) -> Option<Ranges> {
    let (mut ranges, mut spent) = (Ranges::new(), 0);
    for (index, (old, new)) in old.as_chunks().0.iter().zip(new.as_chunks().0).enumerate() {
        let changed = u128::from_le_bytes(*old) ^ u128::from_le_bytes(*new);
        if changed != 0 {
            let (first, end) = (
                changed.trailing_zeros() as usize / 8,
                16 - changed.leading_zeros() as usize / 8,
            );
            push(&mut ranges, index * 16 + first..index * 16 + end);
            spent += end - first;
            if spent > limit {
                return None;
            }
        }
    }
    (cost(&ranges) <= limit).then_some(ranges)
}

pub(super) struct Patch {
    pub bytes: Page,
    pub kind: Kind,
    /// The logged parts of `bytes`: sorted, and apart.
    pub ranges: Ranges,
    /// The rest of `bytes` is right too, so a read needs no slot.
    pub complete: bool,
    /// When it last changed.
    stamp: u64,
}

impl Patch {
    /// Lays the patch over the slot's content.
    pub fn apply(&self, page: &mut [u8]) -> Kind {
        for range in &self.ranges {
            page[range.clone()].copy_from_slice(&self.bytes[range.clone()]);
        }
        self.kind
    }

    /// Adds to the logged parts. Gaps may be bridged only where their bytes are known.
    fn cover(&mut self, more: &[Range<usize>]) {
        let mut all = std::mem::take(&mut self.ranges);
        all.extend_from_slice(more);
        all.sort_by_key(|range| range.start);
        let bridge = if self.complete { RANGE_COST } else { 0 };
        all.dedup_by(|next, last| {
            let joins = next.start <= last.end + bridge;
            if joins {
                last.end = last.end.max(next.end);
            }
            joins
        });
        self.complete |= all
            .first()
            .is_some_and(|range| range.len() == self.bytes.len());
        self.ranges = all;
    }
}

#[derive(Default)]
pub(super) struct Patches {
    pages: BTreeMap<LogicalPage, Patch>,
    /// What a checkpoint would spend on them.
    cost: usize,
    clock: u64,
}

impl Patches {
    pub fn get(&self, page: LogicalPage) -> Option<&Patch> {
        self.pages.get(&page)
    }

    pub fn iter(&self) -> impl Iterator<Item = (LogicalPage, &Patch)> {
        self.pages.iter().map(|(page, patch)| (*page, patch))
    }

    pub fn len(&self) -> usize {
        self.pages.len()
    }

    pub fn cost(&self) -> usize {
        self.cost
    }

    fn update(
        &mut self,
        page: LogicalPage,
        kind: Kind,
        fresh: impl FnOnce() -> Page,
        change: impl FnOnce(&mut Patch),
    ) {
        self.clock += 1;
        let new = || Patch {
            bytes: fresh(),
            kind,
            ranges: Ranges::new(),
            complete: false,
            stamp: 0,
        };
        let patch = self.pages.entry(page).or_insert_with(new);
        self.cost -= cost(&patch.ranges);
        (patch.kind, patch.stamp) = (kind, self.clock);
        change(patch);
        self.cost += cost(&patch.ranges);
    }

    /// Notes a page's whole new content, of which `changed` is being logged.
    pub fn set(&mut self, page: LogicalPage, bytes: Page, kind: Kind, changed: &[Range<usize>]) {
        self.update(
            page,
            kind,
            || bytes.clone(),
            |patch| {
                (patch.bytes, patch.complete) = (bytes.clone(), true);
                patch.cover(changed);
            },
        );
    }

    /// Notes bytes that recovery found in the journal.
    pub fn replay(
        &mut self,
        page: LogicalPage,
        kind: Kind,
        page_size: usize,
        offset: usize,
        bytes: &[u8],
    ) {
        self.update(
            page,
            kind,
            || vec![0; page_size].into(),
            |patch| {
                let range = offset..offset + bytes.len();
                Page::make_mut(&mut patch.bytes)[range.clone()].copy_from_slice(bytes);
                patch.cover(&[range]);
            },
        );
    }

    pub fn remove(&mut self, page: LogicalPage) -> bool {
        let removed = self.pages.remove(&page);
        self.cost -= removed.as_ref().map_or(0, |patch| cost(&patch.ranges));
        removed.is_some()
    }

    pub fn remove_all(&mut self, pages: Range<u32>) {
        let range = LogicalPage(pages.start)..LogicalPage(pages.end);
        while let Some((&page, _)) = self.pages.range(range.clone()).next() {
            self.remove(page);
        }
    }

    /// Up to `count` pages, those that changed longest ago.
    pub fn oldest(&self, count: usize) -> Vec<LogicalPage> {
        let mut all: Vec<(u64, LogicalPage)> = self
            .iter()
            .map(|(page, patch)| (patch.stamp, page))
            .collect();
        all.sort_unstable();
        all.into_iter().take(count).map(|(_, page)| page).collect()
    }

    /// The patched pages of the logical block that has the most patched bytes.
    pub fn fullest_block(&self, block_pages: u32) -> Vec<LogicalPage> {
        let all: Vec<(LogicalPage, &Patch)> = self.iter().collect();
        let blocks = all.chunk_by(|a, b| a.0.0 / block_pages == b.0.0 / block_pages);
        let fullest = blocks.max_by_key(|block| {
            block
                .iter()
                .map(|(_, patch)| cost(&patch.ranges))
                .sum::<usize>()
        });
        fullest
            .unwrap_or_default()
            .iter()
            .map(|(page, _)| *page)
            .collect()
    }
}
