//! Patches: the bytes of a page that are in the journal and not yet in its slot.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::ftl::page::{LogicalPage, Payer, Store};
use crate::slot::{Kind, Page};

/// What a record spends on a range beside its bytes. Ranges this close are cheaper as one.
pub const RANGE_COST: usize = 8;
/// Each patch keeps a page in memory, so no journal has more than this.
pub const MAX_PAGES: usize = 8192;

pub type Ranges = Vec<Range<usize>>;

pub fn whole(page_size: usize) -> Ranges {
    std::iter::once(0..page_size).collect()
}

pub fn cost(ranges: &[Range<usize>]) -> usize {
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
pub fn diff(old: &[u8], new: &[u8], limit: usize) -> Option<Ranges> {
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

/// Whose room a patch takes in the checkpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PatchKind {
    /// That which the layout sets aside.
    Usual,
    /// Borrowed room. Its page compresses, and will hopefully die before it needs a slot.
    Kept,
}

/// Patched pages, and what a checkpoint would spend on them before compression.
#[derive(Clone, Copy, Default)]
pub struct Totals {
    pub pages: usize,
    pub bytes: usize,
}

/// The patches of one kind.
#[derive(Default)]
struct Queue {
    /// By the time of their last change.
    by_age: BTreeMap<u64, LogicalPage>,
    bytes: usize,
}

#[derive(Default)]
struct Queues {
    usual: Queue,
    kept: Queue,
}

impl Queues {
    fn of(&self, class: PatchKind) -> &Queue {
        match class {
            PatchKind::Usual => &self.usual,
            PatchKind::Kept => &self.kept,
        }
    }

    fn of_mut(&mut self, class: PatchKind) -> &mut Queue {
        match class {
            PatchKind::Usual => &mut self.usual,
            PatchKind::Kept => &mut self.kept,
        }
    }

    fn add(&mut self, page: LogicalPage, patch: &Patch) {
        let queue = self.of_mut(patch.class);
        queue.bytes += cost(&patch.ranges);
        queue.by_age.insert(patch.stamp, page);
    }

    fn remove(&mut self, patch: &Patch) {
        let queue = self.of_mut(patch.class);
        queue.bytes -= cost(&patch.ranges);
        queue.by_age.remove(&patch.stamp);
    }
}

pub struct Patch {
    pub bytes: Page,
    pub kind: Kind,
    /// The logged parts of `bytes`: sorted, and apart.
    pub ranges: Ranges,
    /// The rest of `bytes` is right too, so a read needs no slot.
    pub complete: bool,
    pub class: PatchKind,
    pub payer: Payer,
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
pub struct Patches {
    pages: BTreeMap<LogicalPage, Patch>,
    queues: Queues,
    clock: u64,
    /// The clock at the last two checkpoints.
    checkpoints: [u64; 2],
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

    pub fn totals(&self, class: PatchKind) -> Totals {
        let queue = self.queues.of(class);
        Totals {
            pages: queue.by_age.len(),
            bytes: queue.bytes,
        }
    }

    /// The most that the patches of `class` grow by if these ranges of a page join them.
    pub fn growth(&self, page: LogicalPage, ranges: &[Range<usize>], class: PatchKind) -> usize {
        let other = self.get(page).filter(|patch| patch.class != class);
        cost(ranges) + other.map_or(0, |patch| cost(&patch.ranges))
    }

    fn update(
        &mut self,
        page: LogicalPage,
        fresh: impl FnOnce() -> Page,
        change: impl FnOnce(&mut Patch),
    ) {
        let patch = self.pages.entry(page).or_insert_with(|| Patch {
            bytes: fresh(),
            kind: Kind::Data,
            ranges: Ranges::new(),
            complete: false,
            class: PatchKind::Usual,
            payer: Payer::default(),
            stamp: 0,
        });
        self.queues.remove(patch);
        change(patch);
        self.clock += 1;
        patch.stamp = self.clock;
        self.queues.add(page, patch);
    }

    /// Notes a page's whole new content, of which `changed` is being logged.
    pub fn set(&mut self, store: &Store, changed: &[Range<usize>], class: PatchKind) {
        self.update(
            store.page,
            || store.bytes.clone(),
            |patch| {
                (patch.bytes, patch.complete) = (store.bytes.clone(), true);
                (patch.kind, patch.payer, patch.class) = (store.kind, store.payer, class);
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
            || vec![0; page_size].into(),
            |patch| {
                let range = offset..offset + bytes.len();
                Page::make_mut(&mut patch.bytes)[range.clone()].copy_from_slice(bytes);
                patch.kind = kind;
                patch.cover(&[range]);
            },
        );
    }

    /// After recovery: what exceeds `cap` must have been kept. The usual ones stay above the cap,
    /// so that the checkpoint is reckoned no larger than it was before.
    pub fn keep_beyond(&mut self, cap: usize) {
        for page in self.oldest(PatchKind::Usual, usize::MAX) {
            if self.queues.usual.bytes >= cap + self.growth(page, &[], PatchKind::Kept) {
                self.update(page, Page::default, |patch| patch.class = PatchKind::Kept);
            }
        }
    }

    /// Says whether the page had a patch.
    pub fn remove(&mut self, page: LogicalPage) -> bool {
        let patch = self.pages.remove(&page);
        patch.inspect(|patch| self.queues.remove(patch)).is_some()
    }

    pub fn first_in(&self, pages: Range<u32>) -> Option<LogicalPage> {
        let range = LogicalPage(pages.start)..LogicalPage(pages.end);
        self.pages.range(range).next().map(|(page, _)| *page)
    }

    /// Up to `count` pages, those that changed longest ago.
    pub fn oldest(&self, class: PatchKind, count: usize) -> Vec<LogicalPage> {
        let pages = self.queues.of(class).by_age.values();
        pages.copied().take(count).collect()
    }

    pub fn note_checkpoint(&mut self) {
        self.checkpoints = [self.checkpoints[1], self.clock];
    }

    /// Kept pages that have outlived a whole journal unchanged. More checkpoints would only copy them.
    pub fn idle(&self) -> impl Iterator<Item = LogicalPage> {
        self.queues
            .kept
            .by_age
            .range(..=self.checkpoints[0])
            .map(|(_, page)| *page)
    }

    /// The patched pages of the logical block that has the most patched bytes.
    pub fn fullest_block(&self, block_pages: u32, class: PatchKind) -> Vec<LogicalPage> {
        let all = self.iter().filter(|(_, patch)| patch.class == class);
        let all: Vec<(LogicalPage, &Patch)> = all.collect();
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
