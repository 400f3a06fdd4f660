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
use crate::ftl::space::{Balance, Claim, Demand};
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
        let (balance, ledger) = (storage.balance(demand.pages), storage.ledger());
        let charge = balance.is_crowded() || balance.refuses(demand);
        // Writing bundles or patches again needs some room of its own.
        let cramped = charge && storage.balance(0).short_of(ledger.layout.step_pages);
        Self {
            blocks: !balance.fits() || balance.is_below_floor() || cramped,
            slots: balance.short_of(0),
            charge,
            plain: charge && !ledger.overcommitted,
        }
    }
}

/// Collects the block that gains most, if that is more than `least` slots.
fn collect_above(storage: &mut Storage, least: u32, balance: Balance) -> Result<bool> {
    let pool = storage.pool();
    let gains = |block: &_| storage.ledger().collects && pool.gain(*block) > least;
    // Pages can die in an open block, too.
    let open = || {
        let blocks = storage.mapper().open_blocks().blocks();
        blocks.max_by_key(|&block| pool.gain(block))
    };
    let closed = pool.victim(&mut Greedy).filter(gains);
    match closed.or_else(|| open().filter(gains)) {
        Some(victim) => Ok(collect(storage, victim, balance)?.is_some()),
        None => Ok(false),
    }
}

/// Lowers the slots that are charged, or says that it cannot.
fn undo_compression(storage: &mut Storage, needs: Needs, balance: Balance) -> Result<bool> {
    Ok(compact(storage, balance, ANY_WASTE)?.is_some()
        || storage.table().bundles.excess() > 0 && unbundle(storage, balance)?
        || fold(storage, Fold::Oldest(PatchKind::Kept), balance)?
        || match needs.plain {
            true => unbundle(storage, balance)?,
            // Pages that are charged a slot each may come to share one.
            false => fold(storage, Fold::Oldest(PatchKind::Usual), balance)?,
        })
}

/// Takes the cheapest step towards more free blocks, or says that there is none.
fn free_blocks(durable: &mut Durable, needs: Needs) -> Result<bool> {
    let storage = &mut durable.storage;
    let (balance, ledger) = (storage.balance(0), *storage.ledger());
    // The layout's slack leaves some block this much, unless compression or the journal has borrowed it.
    let usual_gain = ledger.block_slots * (1000 - ledger.layout.fill) / 1000;
    let cheap = usual_gain.saturating_sub(1).max(ledger.commit_loss);
    if prove_block(storage)?
        || storage.pool().sums().promised == 0 && collect_above(storage, cheap, balance)?
    {
        return Ok(true);
    }
    if storage.has_uncommitted() {
        return durable.commit(Payer::default()).map(|()| true);
    }
    Ok(durable.shrink_journal()?
        || needs.blocks && collect_above(&mut durable.storage, ledger.commit_loss, balance)?)
}

/// Takes one step, or says that none is needed or possible.
fn advance(durable: &mut Durable, demand: Demand) -> Result<bool> {
    let storage = &mut durable.storage;
    let (needs, balance) = (Needs::of(storage, demand), storage.balance(0));
    log::trace!("making room: {balance}");
    let lacks_patch_room = !storage.balance(demand.pages).fits();
    if lacks_patch_room && fold(storage, Fold::Oldest(PatchKind::Usual), balance)?
        || (needs.blocks || needs.slots) && free_blocks(durable, needs)?
    {
        return Ok(true);
    }
    let storage = &mut durable.storage;
    if (needs.blocks || needs.charge) && undo_compression(storage, needs, balance)? {
        return Ok(true);
    }
    if !balance.is_below_floor() {
        return Ok(false);
    }
    let (balance, loss) = (balance.without_reserve(), storage.ledger().commit_loss);
    Ok(collect_above(storage, loss, balance)? || undo_compression(storage, needs, balance)?)
}

/// Collects and commits until `demand` fits, or fails with the reason why it cannot.
pub fn reclaim(durable: &mut Durable, demand: Demand) -> Result<()> {
    // No step gains less than a slot. Slots that refuse writes can undo that, hence a bound.
    let most_steps = u64::from(durable.label.blocks * durable.storage.ledger().block_slots);
    durable.careful(|durable| {
        for _ in 0..4 * most_steps {
            if durable.worn_out() || !advance(durable, demand)? {
                break;
            }
        }
        if durable.storage.balance(0).lacks_reserve() {
            durable.give_up();
            durable.commit(Payer::default())?;
        }
        Ok(())
    })?;
    durable.check_writable()?;
    let balance = durable.storage.balance(demand.pages);
    let keeps_invariant = !balance.is_below_floor() && !balance.is_crowded();
    // Removing is the way out of a state that is past the invariant.
    let admitted = (keeps_invariant || demand.claim == Claim::Assured) && !balance.refuses(demand);
    let taken = admitted && balance.fits() && !balance.lacks_reserve();
    if !taken && !durable.storage.ledger().overcommitted {
        log::error!("a healthy chip has run short of room, which is a bug; {balance}");
    }
    match taken {
        true => Ok(()),
        false => Err(Error::Posix(libc::ENOSPC)),
    }
}

/// Folds the kept patches before an unmount, as every later mount would have to read them.
pub fn fold_kept(storage: &mut Storage) -> Result<()> {
    let most = storage.ledger().bytes(storage.ledger().layout.patch_budget);
    while storage.table().patches.totals(PatchKind::Kept).bytes > most
        && fold(storage, Fold::Oldest(PatchKind::Kept), storage.balance(0))?
    {}
    Ok(())
}
