//! Empties blocks: copies their live slots elsewhere, so that the next commit frees them.

use crate::Result;
use crate::ftl::blocks::pool::{Slot, SlotId};
use crate::ftl::io::storage::{Form, Storage};
use crate::ftl::page::{LogicalPage, zeros};
use crate::ftl::placement::{Limits, Payload};
use crate::ftl::space::Room;
use crate::ftl::table::Entry;
use crate::ftl::table::record::{BUNDLE_SLOTS, BundleId, Record, RunId};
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
fn lift(storage: &Storage, slot: SlotId, mut cause: Cause) -> Result<Option<Payload>> {
    let (table, mut bytes) = (storage.table(), zeros(storage.page_size()));
    let Some(mut tag) = storage
        .read_slot(slot, Page::make_mut(&mut bytes))?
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
    Ok(owned.then_some(Payload {
        tag,
        bytes,
        cause,
        metadata,
        from: Some(storage.pool().addr(slot).block),
    }))
}

/// The pages that need these slots. Without a tag, only the table knows.
pub(super) fn owners(storage: &Storage, slots: &[SlotId]) -> Vec<LogicalPage> {
    let (table, mut runs) = (storage.table(), Vec::new());
    for (id, bundle) in table.bundles.iter() {
        for (index, _) in bundle.live_slots().filter(|(_, slot)| slots.contains(slot)) {
            let touching = bundle.runs_in(index.into(), storage.page_size());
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
pub(super) fn evacuate(
    storage: &mut Storage,
    block: BlockId,
    most: u32,
    limits: Limits,
    cause: Cause,
) -> Result<bool> {
    let moved = storage.emptying(block, |storage| {
        move_slots(storage, block, most, limits, cause)
    });
    moved.map(|()| storage.pool().live(block) == 0)
}

fn move_slots(
    storage: &mut Storage,
    block: BlockId,
    most: u32,
    limits: Limits,
    cause: Cause,
) -> Result<()> {
    let live = |storage: &Storage| -> Vec<SlotId> {
        let pool = storage.pool();
        let slots = pool.find(SlotAddr { block, index: 0 }, Slot::Live);
        slots.take(most as usize).map(|at| pool.id(at)).collect()
    };
    let (mut payloads, mut damaged) = (Vec::new(), Vec::new());
    for slot in live(storage) {
        match lift(storage, slot, cause)? {
            Some(payload) => payloads.push((slot, payload)),
            None => damaged.push(slot),
        }
    }
    if !damaged.is_empty() {
        // Those that are whole in memory are saved, and the others are recorded as lost.
        let limits = Limits {
            target: None,
            ..limits
        };
        storage.rewrite(owners(storage, &damaged), Form::Plain, |_| limits)?;
        let live = live(storage);
        payloads.retain(|(slot, _)| live.contains(slot));
    }
    let payloads: Vec<Payload> = payloads.into_iter().map(|(_, payload)| payload).collect();
    let (placed, result) = storage.place(&payloads, limits);
    for (payload, slot) in payloads.iter().zip(placed) {
        if let Some(slot) = slot {
            storage.record(&relocation(payload.tag, slot), true)?;
        }
    }
    result
}

/// Empties a block into any others, if there is room, and says whether it did.
pub(super) fn empty(storage: &mut Storage, block: BlockId, room: Room) -> Result<bool> {
    let live = storage.pool().live(block);
    match room.for_emptying(live, false) {
        Some(limits) => evacuate(storage, block, live, limits, Cause::Collection),
        None => Ok(false),
    }
}

/// Empties a victim if there is room, and gives the slots that this gains.
pub(super) fn collect(storage: &mut Storage, victim: BlockId, room: Room) -> Result<Option<u32>> {
    let pool = storage.pool();
    let (gain, worth_an_erase) = (pool.gain(victim), pool.has_spent_slots(victim));
    if !empty(storage, victim, room)? {
        return Ok(None);
    }
    if worth_an_erase {
        storage.spend(victim);
    }
    Ok(Some(gain))
}

/// Erases a free block that is past its rating, so that room in it can be counted on, or else it
/// fails now. Says whether there was one.
pub(super) fn prove_block(storage: &mut Storage) -> Result<bool> {
    match storage.pool().doubtful() {
        Some(block) => storage.erase(block).map(|()| true),
        None => Ok(false),
    }
}
