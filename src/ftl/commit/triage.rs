//! Decides for each page of a commit whether the journal or a slot is the cheaper place.
//!
//! A page that changed little is a patch of what changed. So is one that the journal's stream
//! will compress to little, and that patch is kept: programs that write nearly the same bytes
//! again and again mostly replace them before they ever need a slot.

use crate::compress::{Novelty, looks_compressible};
use crate::ftl::gc::fold::SMALL_SHARE;
use crate::ftl::io::storage::Storage;
use crate::ftl::page::{Payer, Store, Update};
use crate::ftl::table::patch::{self, PatchKind, Ranges};
use crate::slot::{Kind, Page};

/// Up to this many new pages of a commit would hardly fill one slot, and so go to the stream.
const FEW_PAGES: usize = 4;
/// About what zstd makes of new bytes that look compressible.
const USUAL_RATIO: usize = 3;
/// After this many pages that were nothing like their old content, only one in so many is compared.
const PATIENCE: u32 = 16;

struct Change {
    store: Store,
    ranges: Ranges,
    compressible: bool,
    /// Its patch would be a kept one.
    keepable: bool,
    /// About what it adds to a commit, before compression.
    bytes: usize,
}

#[derive(Default)]
pub(crate) struct Triage {
    novelty: Novelty,
    /// The old pages in a row that were read in vain.
    misses: u32,
}

/// Whether the patch of a node or a bitmap stays small with these ranges, and may be kept.
fn may_keep_small(storage: &Storage, store: &Store, ranges: &Ranges, owed: u32) -> bool {
    let growth = storage
        .table()
        .patches
        .growth(store.page, ranges, PatchKind::Kept);
    is_small_edit(storage, store, ranges) && storage.room(owed).may_keep(growth)
}

fn is_small_edit(storage: &Storage, store: &Store, ranges: &Ranges) -> bool {
    store.kind == Kind::Metadata
        && !storage.mapper().merges()
        && storage.compresses()
        && patch::cost(ranges) <= store.bytes.len() / SMALL_SHARE
}

impl Triage {
    /// A program that overwrites a whole page has often changed one row of it.
    fn old_content(&mut self, storage: &Storage, update: &Update) -> Option<Page> {
        if !storage.table().is_written(update.page) {
            return None;
        }
        self.misses = self.misses.wrapping_add(1);
        if self.misses > PATIENCE && !self.misses.is_multiple_of(PATIENCE) {
            return None;
        }
        let (old, _) = storage.read_page(update.page).ok()?;
        if patch::diff(&old, &update.bytes, old.len() / 2).is_some() {
            self.misses = 0;
        }
        Some(old)
    }

    fn examine(&mut self, storage: &Storage, mut update: Update, payer: Payer) -> Change {
        let page_size = update.bytes.len();
        let compressible = storage.compresses() && looks_compressible(&update.bytes);
        if compressible && update.base.is_none() {
            update.base = self.old_content(storage, &update);
        }
        // Scattered ranges would hide from the stream what it has seen before.
        let limit = if compressible || !storage.mapper().merges() {
            page_size / 2
        } else {
            page_size
        };
        let diff = update
            .base
            .and_then(|base| patch::diff(&base, &update.bytes, limit));
        let whole = diff.is_none();
        let ranges = diff.unwrap_or_else(|| patch::whole(page_size));
        let bytes = match whole && compressible {
            // New bytes make short matches, so they count double.
            true => patch::cost(&ranges).min(2 * self.novelty.of(&update.bytes)),
            false => patch::cost(&ranges),
        };
        let store = Store::changed(update.page, update.bytes, update.kind, payer);
        Change {
            keepable: compressible || is_small_edit(storage, &store, &ranges),
            store,
            ranges,
            compressible,
            bytes,
        }
    }

    /// Logs a small change to a page that is leaving the cache, and says whether it did. Scattered
    /// changes to the tree, as when many files are removed, would otherwise take a slot each.
    pub fn keep_small(storage: &mut Storage, store: &Store, base: &[u8], owed: u32) -> bool {
        let Some(ranges) = patch::diff(base, &store.bytes, base.len() / SMALL_SHARE) else {
            return false;
        };
        let keeps = may_keep_small(storage, store, &ranges, owed);
        if keeps && !ranges.is_empty() {
            storage.patch(store, &ranges, PatchKind::Kept, patch::cost(&ranges));
        }
        keeps
    }

    /// Logs the updates that become patches, and gives the others. No page comes twice.
    pub fn sort(&mut self, storage: &mut Storage, updates: Vec<(Update, Payer)>) -> Vec<Store> {
        let changes = updates
            .into_iter()
            .map(|(update, payer)| self.examine(storage, update, payer));
        let mut changes: Vec<Change> = changes.filter(|change| !change.ranges.is_empty()).collect();
        changes.sort_unstable_by_key(|change| change.store.page);
        let (unit, page_size) = (storage.mapper().unit(), storage.page_size());
        let is_new = |change: &Change| change.compressible && change.bytes > page_size / 2;
        let few = changes.iter().filter(|change| is_new(change)).count() <= FEW_PAGES;
        let same_unit = |a: &Change, b: &Change| a.store.page.0 / unit == b.store.page.0 / unit;
        let mut owed = changes.chunk_by(same_unit).count() as u32;

        let (mut stores, mut next_stored) = (Vec::new(), None);
        for group in changes.chunk_by(same_unit).rev() {
            let weight = |change: &Change| {
                if few && is_new(change) {
                    page_size / 2
                } else {
                    change.bytes
                }
            };
            // The page before a new run has been filled up, and is best off in that run.
            let leads_run = !storage.mapper().merges()
                && group[0].compressible
                && next_stored == Some(group[0].store.page.0 + 1);
            let cheap = !leads_run
                && group.iter().map(weight).sum::<usize>() <= unit as usize * page_size / 2;
            // What the patches of a kind would grow by, if these changes joined them.
            let growth = |class, joins: &dyn Fn(&Change) -> bool| -> usize {
                let patches = &storage.table().patches;
                let joining = group.iter().filter(|change| joins(change));
                joining
                    .map(|change| patches.growth(change.store.page, &change.ranges, class))
                    .sum()
            };
            let room = storage.room(owed);
            let kept_bytes = growth(PatchKind::Kept, &|change| change.keepable);
            let keeps = kept_bytes > 0 && room.may_keep(kept_bytes);
            let logged: usize = group.iter().map(|change| patch::cost(&change.ranges)).sum();
            let patched = cheap
                && (keeps || logged <= unit as usize * page_size / 2)
                && room.may_patch(growth(PatchKind::Usual, &|change| {
                    !(keeps && change.keepable)
                }));
            owed -= u32::from(patched);
            next_stored = (!patched && is_new(&group[0])).then_some(group[0].store.page.0);
            for change in group {
                if patched {
                    let ratio = if change.compressible { USUAL_RATIO } else { 1 };
                    let class = match keeps && change.keepable {
                        true => PatchKind::Kept,
                        false => PatchKind::Usual,
                    };
                    storage.patch(&change.store, &change.ranges, class, change.bytes / ratio);
                } else {
                    stores.push(change.store.clone());
                }
            }
        }
        stores
    }
}
