//! Makes room for an operation that has to wait for it. Nothing is uncommitted but these steps.
//!
//! While the invariant of `space` holds, some step can always be taken, and each one either frees
//! slots or undoes some compression. So this ends, with room for any one operation.

use super::collect::{collect, prove_block};
use super::compact::{ANY_WASTE, compact, unbundle};
use super::fold::{Fold, fold};
use super::policy::Greedy;
use crate::ftl::commit::durable::Durable;
use crate::ftl::io::storage::Storage;
use crate::ftl::page::Payer;
use crate::ftl::space::{Claim, Demand, Room};
use crate::ftl::table::patch::PatchKind;
use crate::{Error, Result};

/// What an operation is waiting for.
#[derive(Clone, Copy)]
struct Needs {
    /// It cannot be taken without more free blocks.
    blocks: bool,
    /// It would find slots for all its pages with more, and need no patches.
    slots: bool,
    /// Too many slots are charged...
    charge: bool,
    /// ...and the chip has room for the pages as they are.
    plain: bool,
}

impl Needs {
    fn of(storage: &Storage, demand: Demand) -> Self {
        let (room, budget) = (storage.room(demand.pages), storage.budget());
        let charge = room.is_crowded() || room.refuses(demand);
        // Writing bundles or patches again needs some room of its own.
        let cramped = charge && storage.room(0).short_of(budget.layout.step_pages);
        Self {
            blocks: !room.fits() || room.is_below_floor() || cramped,
            slots: room.short_of(0),
            charge,
            plain: charge && !budget.overcommitted,
        }
    }
}

/// Collects the block that gains most, if that is more than `least` slots.
fn collect_above(storage: &mut Storage, least: u32, room: Room) -> Result<bool> {
    let pool = storage.pool();
    let gains = |block: &_| storage.budget().collects && pool.gain(*block) > least;
    // Pages can die in an open block, too.
    let open = || {
        let blocks = storage.mapper().open_blocks().blocks();
        blocks.max_by_key(|&block| pool.gain(block))
    };
    let closed = pool.victim(&mut Greedy).filter(gains);
    match closed.or_else(|| open().filter(gains)) {
        Some(victim) => Ok(collect(storage, victim, room)?.is_some()),
        None => Ok(false),
    }
}

/// Lowers the slots that are charged, or says that it cannot.
fn undo_compression(storage: &mut Storage, needs: Needs, room: Room) -> Result<bool> {
    Ok(compact(storage, room, ANY_WASTE)?.is_some()
        || storage.table().bundles.excess() > 0 && unbundle(storage, room)?
        || fold(storage, Fold::Oldest(PatchKind::Kept), room)?
        || match needs.plain {
            true => unbundle(storage, room)?,
            // Pages that are charged a slot each may come to share one.
            false => fold(storage, Fold::Oldest(PatchKind::Usual), room)?,
        })
}

/// Takes the cheapest step towards more free blocks, or says that there is none.
fn free_blocks(durable: &mut Durable, needs: Needs) -> Result<bool> {
    let storage = &mut durable.storage;
    let (room, budget) = (storage.room(0), *storage.budget());
    // The layout's slack leaves some block this much, unless compression or the journal has borrowed it.
    let usual_gain = budget.block_slots * (1000 - budget.layout.fill) / 1000;
    let cheap = usual_gain.saturating_sub(1).max(budget.commit_loss);
    if prove_block(storage)?
        || storage.pool().sums().promised == 0 && collect_above(storage, cheap, room)?
    {
        return Ok(true);
    }
    if storage.has_uncommitted() {
        return durable.commit(Payer::default()).map(|()| true);
    }
    Ok(durable.shrink_journal()?
        || needs.blocks && collect_above(&mut durable.storage, budget.commit_loss, room)?)
}

/// Takes one step, or says that none is needed or possible.
fn advance(durable: &mut Durable, demand: Demand) -> Result<bool> {
    let storage = &mut durable.storage;
    let (needs, room) = (Needs::of(storage, demand), storage.room(0));
    log::trace!("making room: {room}");
    let lacks_patch_room = !storage.room(demand.pages).fits();
    if lacks_patch_room && fold(storage, Fold::Oldest(PatchKind::Usual), room)?
        || (needs.blocks || needs.slots) && free_blocks(durable, needs)?
    {
        return Ok(true);
    }
    let storage = &mut durable.storage;
    if (needs.blocks || needs.charge) && undo_compression(storage, needs, room)? {
        return Ok(true);
    }
    if !room.is_below_floor() {
        return Ok(false);
    }
    let (room, loss) = (room.without_reserve(), storage.budget().commit_loss);
    Ok(collect_above(storage, loss, room)? || undo_compression(storage, needs, room)?)
}

/// Collects and commits until `demand` fits, or fails with the reason why it cannot.
pub fn reclaim(durable: &mut Durable, demand: Demand) -> Result<()> {
    // No step gains less than a slot. Slots that refuse writes can undo that, hence a bound.
    let most_steps = u64::from(durable.label.blocks * durable.storage.budget().block_slots);
    durable.careful(|durable| {
        for _ in 0..4 * most_steps {
            let failed = durable.storage.pool().failed();
            // A step that a failing block has spoilt says nothing about the next one.
            if durable.worn_out()
                || !advance(durable, demand)? && durable.storage.pool().failed() == failed
            {
                break;
            }
        }
        if durable.storage.room(0).lacks_reserve() {
            durable.give_up();
            durable.commit(Payer::default())?;
        }
        Ok(())
    })?;
    durable.check_writable()?;
    let room = durable.storage.room(demand.pages);
    let keeps_invariant = !room.is_below_floor() && !room.is_crowded();
    // Removing is the way out of a state that is past the invariant.
    let admitted = (keeps_invariant || demand.claim == Claim::Assured) && !room.refuses(demand);
    let taken = admitted && room.fits() && !room.lacks_reserve();
    if !taken && !durable.storage.budget().overcommitted {
        log::error!("a healthy chip has run short of room, which is a bug; {room}");
    }
    match taken {
        true => Ok(()),
        false => Err(Error::Posix(libc::ENOSPC)),
    }
}

/// Folds the kept patches before an unmount, as every later mount would have to read them.
pub fn fold_kept(storage: &mut Storage) -> Result<()> {
    let most = storage.budget().bytes(storage.budget().layout.patch_budget);
    while storage.table().patches.totals(PatchKind::Kept).bytes > most
        && fold(storage, Fold::Oldest(PatchKind::Kept), storage.room(0))?
    {}
    Ok(())
}
