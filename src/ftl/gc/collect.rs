//! Wins room back: empties blocks, packs sparse bundles again, and folds patches into slots.
//!
//! Each step is small, leaves the `owed` pages their room, and changes no page's content.

use crate::Result;
use crate::compress::RUN_BYTES;
use crate::ftl::blocks::pool::{Slot, SlotId};
use crate::ftl::io::storage::Storage;
use crate::ftl::page::{LogicalPage, zeros};
use crate::ftl::placement::{Order, Sheet};
use crate::ftl::table::Entry;
use crate::ftl::table::record::{BUNDLE_RUNS, BUNDLE_SLOTS, BundleId, Record, RunId};
use crate::nand::{BlockId, Cause};
use crate::slot::{Kind, Page, SlotAddr, Tag};

/// The record that moves the slot with this tag to another.
fn relocation(tag: Tag, slot: SlotId) -> Record<'static> {
    match tag.kind {
        Kind::Packed => Record::Moved {
            bundle: BundleId(tag.address / BUNDLE_SLOTS as u32),
            index: (tag.address % BUNDLE_SLOTS as u32) as u8,
            slot,
        },
        _ => Record::Map {
            page: LogicalPage(tag.address),
            slot,
            count: 1,
        },
    }
}

/// A live slot's content as it is, so that nothing is compressed again. `None` if it is damaged.
fn lift(storage: &Storage, slot: SlotId, mut cause: Cause) -> Result<Option<Sheet>> {
    let (table, mut bytes) = (&storage.table, zeros(storage.media.page_size()));
    let Some(mut tag) = storage
        .media
        .read(slot, Page::make_mut(&mut bytes))?
        .map(|found| found.tag)
    else {
        return Ok(None);
    };
    let owned = match relocation(tag, slot) {
        Record::Moved { bundle, index, .. } => {
            table
                .bundles
                .get(bundle)
                .and_then(|bundle| bundle.slot(index.into()))
                == Some(slot)
        }
        _ => {
            let page = LogicalPage(tag.address);
            // Its new place drops its patch, whose bytes reach a slot for the first time.
            if let Some(patch) = table.patches.get(page) {
                tag.kind = patch.apply(Page::make_mut(&mut bytes));
                cause = if tag.kind == Kind::Metadata {
                    Cause::Metadata
                } else {
                    Cause::Data
                };
            }
            table.get(page) == Entry::Slot(slot)
        }
    };
    let metadata = tag.kind == Kind::Metadata;
    Ok(owned.then_some(Sheet {
        tag,
        bytes,
        cause,
        metadata,
    }))
}

/// The pages that need these slots. Without a tag, only the table knows.
fn owners(storage: &Storage, slots: &[SlotId]) -> Vec<LogicalPage> {
    let (table, mut runs) = (&storage.table, Vec::new());
    for (id, bundle) in table.bundles.iter() {
        for (index, _) in bundle.live_slots().filter(|(_, slot)| slots.contains(slot)) {
            let touching = bundle.runs_in(index.into(), storage.media.page_size());
            runs.extend(touching.map(|index| RunId { bundle: id, index }));
        }
    }
    let needs = |entry: &Entry| match entry {
        Entry::Slot(slot) => slots.contains(slot),
        Entry::Run(run) => runs.contains(run),
        Entry::Unmapped | Entry::Lost => false,
    };
    table
        .entries()
        .filter(|(_, entry)| needs(entry))
        .map(|(page, _)| page)
        .collect()
}

/// Moves up to `most` of a block's live slots away, and says whether it is empty then.
pub(crate) fn evacuate(
    storage: &mut Storage,
    block: BlockId,
    most: u32,
    order: Order,
    cause: Cause,
) -> Result<bool> {
    storage
        .mapper
        .cursors()
        .close(&mut storage.media.pool, block);
    // An open block is in no index, so its own stale slots are not chosen for its pages.
    storage.media.pool.open(block);
    let moved = move_slots(storage, block, most, order, cause);
    storage.media.pool.release(block);
    moved.map(|()| storage.media.pool.live(block) == 0)
}

fn move_slots(
    storage: &mut Storage,
    block: BlockId,
    most: u32,
    order: Order,
    cause: Cause,
) -> Result<()> {
    let live = |storage: &Storage| -> Vec<SlotId> {
        let pool = &storage.media.pool;
        let slots = pool.find(SlotAddr { block, index: 0 }, Slot::Live);
        slots.take(most as usize).map(|at| pool.id(at)).collect()
    };
    let (mut sheets, mut damaged) = (Vec::new(), Vec::new());
    for slot in live(storage) {
        match lift(storage, slot, cause)? {
            Some(sheet) => sheets.push((slot, sheet)),
            None => damaged.push(slot),
        }
    }
    if !damaged.is_empty() {
        // Those that are whole in memory are saved, and the others are recorded as lost.
        let order = Order {
            target: None,
            ..order
        };
        storage.rewrite(owners(storage, &damaged), |_| order)?;
        let live = live(storage);
        sheets.retain(|(slot, _)| live.contains(slot));
    }
    let sheets: Vec<Sheet> = sheets.into_iter().map(|(_, sheet)| sheet).collect();
    let (placed, result) = storage.place(&sheets, order);
    for (sheet, slot) in sheets.iter().zip(placed) {
        if let Some(slot) = slot {
            storage.record(&relocation(sheet.tag, slot), true)?;
        }
    }
    result
}

/// Empties the best victim, and gives the slots that this gains.
pub(crate) fn collect(storage: &mut Storage, owed: u32) -> Result<Option<u32>> {
    let pool = &storage.media.pool;
    let Some(victim) = pool.victim().filter(|_| storage.ledger.appends) else {
        return Ok(None);
    };
    let (live, worth_an_erase) = (pool.live(victim), pool.has_spent_slots(victim));
    let Some(order) = storage.balance().for_emptying(live, owed, false) else {
        return Ok(None);
    };
    if !evacuate(storage, victim, live, order, Cause::Collection)? {
        return Ok(None);
    }
    if worth_an_erase {
        storage.media.pool.spend(victim);
    }
    Ok(Some(storage.ledger.block_slots - live))
}

fn members(storage: &Storage, id: BundleId) -> Result<Vec<LogicalPage>> {
    let (table, mut pages) = (&storage.table, Vec::new());
    let Some(bundle) = table.bundles.get(id) else {
        return Ok(pages);
    };
    for run in bundle.live_runs().map(|index| RunId { bundle: id, index }) {
        if let Some(found) = storage.reader.run(&storage.media, table, run)? {
            let all = found.numbers.iter().copied().map(LogicalPage);
            pages.extend(all.filter(|&page| table.get(page) == Entry::Run(run)));
        }
    }
    pages.sort_unstable();
    pages.dedup();
    if pages.len() == bundle.live_pages() as usize {
        return Ok(pages);
    }
    Ok(owners(
        storage,
        &bundle
            .live_slots()
            .map(|(_, slot)| slot)
            .collect::<Vec<_>>(),
    ))
}

/// Packs the live pages of the emptiest bundles again, if they are less than `below` thousandths
/// full and that should gain a slot. It gives the slots that it has gained.
pub(crate) fn compact(storage: &mut Storage, owed: u32, below: u32) -> Result<Option<u32>> {
    let (ledger, page_size) = (&storage.ledger, storage.media.page_size());
    let room = ledger.bytes(
        storage
            .balance()
            .spare_slots(owed)
            .min(ledger.layout.step_pages),
    );
    let most_pages =
        (BUNDLE_RUNS * (RUN_BYTES / page_size).min(ledger.layout.step_pages as usize)) as u32;
    let (mut chosen, mut bytes, mut pages, mut slots) = (Vec::new(), 0, 0, 0);
    for (fill, id, bundle) in storage.table.bundles.sparse().filter(|_| ledger.appends) {
        if fill >= below
            || bytes + bundle.live_bytes() > room
            || pages + bundle.live_pages() > most_pages
        {
            break;
        }
        chosen.push(id);
        (bytes, pages) = (bytes + bundle.live_bytes(), pages + bundle.live_pages());
        slots += bundle.live_slots().count();
    }
    if slots <= bytes.div_ceil(page_size) {
        return Ok(None);
    }
    let (before, mut pages) = (storage.media.pool.sums().live, Vec::new());
    for id in chosen {
        pages.extend(members(storage, id)?);
    }
    let done = storage.rewrite(pages, |balance| balance.for_moves())?;
    Ok(done.then(|| before.saturating_sub(storage.media.pool.sums().live)))
}

/// Which patches to fold.
#[derive(Clone, Copy)]
pub(crate) enum Fold {
    Usual,
    Kept,
    Idle,
}

/// Writes some patched pages to slots, and says whether any patch went.
pub(crate) fn fold(storage: &mut Storage, which: Fold, owed: u32) -> Result<bool> {
    let (patches, balance) = (&storage.table.patches, storage.balance());
    let (before, room) = (patches.len(), balance.spare_slots(owed) as usize);
    let step = room.min(storage.ledger.layout.step_pages as usize);
    let (chosen, order) = match (storage.mapper.unit(), which) {
        (1, Fold::Usual) => (
            patches.oldest(false, patches.count(false).div_ceil(4).min(room)),
            None,
        ),
        (1, Fold::Kept) => (patches.oldest(true, step), None),
        (1, Fold::Idle) => (patches.idle().take(step).collect(), None),
        // The merge frees the old block at the next commit, so it may borrow from the reserve.
        (unit, which) => match balance.for_emptying(unit, owed, true) {
            None => return Ok(false),
            order if matches!(which, Fold::Idle) => (patches.idle().take(1).collect(), order),
            order => (
                patches.fullest_block(unit, matches!(which, Fold::Kept)),
                order,
            ),
        },
    };
    storage.rewrite(chosen, |balance| {
        order.unwrap_or_else(|| balance.for_host(owed))
    })?;
    Ok(storage.table.patches.len() < before)
}
