//! Decides for each page of a commit whether the journal or a slot is the cheaper place.
//!
//! A page that changed little is a patch of what changed. So is one that the journal's stream
//! will compress to little, and that patch is kept: programs that write nearly the same bytes
//! again and again mostly replace them before they ever need a slot.

use crate::compress::{Novelty, looks_compressible};
use crate::ftl::io::storage::Storage;
use crate::ftl::page::{Payer, Store, Update};
use crate::ftl::table::patch::{self, Ranges};
use crate::slot::Page;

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
    /// About what it adds to a commit, before compression.
    bytes: usize,
}

#[derive(Default)]
pub(crate) struct Triage {
    novelty: Novelty,
    /// The old pages in a row that were read in vain.
    misses: u32,
}

impl Triage {
    /// A program that overwrites a whole page has often changed one row of it.
    fn old_content(&mut self, storage: &Storage, update: &Update) -> Option<Page> {
        if !storage.table.is_written(update.page) {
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
        let compressible = storage.packer.compresses() && looks_compressible(&update.bytes);
        if compressible && update.base.is_none() {
            update.base = self.old_content(storage, &update);
        }
        // Scattered ranges would hide from the stream what it has seen before.
        let limit = if compressible || storage.mapper.unit() == 1 {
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
        Change {
            store: Store::changed(update.page, update.bytes, update.kind, payer),
            ranges,
            compressible,
            bytes,
        }
    }

    /// Logs the updates that become patches, and gives the others. No page comes twice.
    pub fn sort(&mut self, storage: &mut Storage, updates: Vec<(Update, Payer)>) -> Vec<Store> {
        let changes = updates
            .into_iter()
            .map(|(update, payer)| self.examine(storage, update, payer));
        let mut changes: Vec<Change> = changes.filter(|change| !change.ranges.is_empty()).collect();
        changes.sort_unstable_by_key(|change| change.store.page);
        let (unit, page_size) = (storage.mapper.unit(), storage.media.page_size());
        let is_new = |change: &Change| change.compressible && change.bytes > page_size / 2;
        let few = changes.iter().filter(|change| is_new(change)).count() <= FEW_PAGES;
        let owed = if unit == 1 { changes.len() as u32 } else { 1 };

        let (mut stores, mut next_stored) = (Vec::new(), None);
        for group in changes
            .chunk_by(|a, b| a.store.page.0 / unit == b.store.page.0 / unit)
            .rev()
        {
            let weight = |change: &Change| {
                if few && is_new(change) {
                    page_size / 2
                } else {
                    change.bytes
                }
            };
            // The page before a new run has been filled up, and is best off in that run.
            let leads_run = unit == 1
                && group[0].compressible
                && next_stored == Some(group[0].store.page.0 + 1);
            let cheap = !leads_run
                && group.iter().map(weight).sum::<usize>() <= unit as usize * page_size / 2;
            let (balance, mut kept_bytes, mut bytes) = (storage.balance(), 0, 0);
            for change in group {
                *if change.compressible {
                    &mut kept_bytes
                } else {
                    &mut bytes
                } += patch::cost(&change.ranges);
            }
            let keeps = kept_bytes > 0 && balance.may_keep(kept_bytes + page_size, owed);
            let small = kept_bytes + bytes <= unit as usize * page_size / 2;
            let patched = cheap
                && if keeps {
                    balance.may_patch(bytes)
                } else {
                    small && balance.may_patch(bytes + kept_bytes)
                };
            next_stored = (!patched && is_new(&group[0])).then_some(group[0].store.page.0);
            for change in group {
                if patched {
                    let ratio = if change.compressible { USUAL_RATIO } else { 1 };
                    storage
                        .bill
                        .note_logged(change.store.payer, change.bytes / ratio);
                    storage.patch(&change.store, &change.ranges, keeps && change.compressible);
                } else {
                    stores.push(change.store.clone());
                }
            }
        }
        stores
    }
}
