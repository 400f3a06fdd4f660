//! What is done between the host's operations, a little before each, so that no single one
//! waits for long: collection, folding, wear levelling, and the rescue of pages from failing cells.
//!
//! Whether a chore is due follows from the state on the chip, so short mounts do them all.

use super::collect::{collect, empty, evacuate, prove_block};
use super::compact::{ANY_WASTE, compact};
use super::fold::{Fold, SMALL_SHARE, fold};
use crate::Result;
use crate::ftl::io::storage::Storage;
use crate::ftl::placement::Limits;
use crate::ftl::table::patch::PatchKind;
use crate::nand::{Cause, Counter};

/// Levelling moves one block for at most this many erases.
const LEVELLING_PACE: u64 = 4;

#[derive(Default)]
pub(crate) struct Background {
    /// The erases of this mount after which levelling is considered again.
    next_levelling: u64,
}

/// Moves pages off a retired block, or off cells that needed much correction. Says whether it did.
pub(crate) fn rescue(storage: &mut Storage, owed: u32) -> Result<bool> {
    if let Some(block) = storage.pool().retired() {
        // No block comes back for these, so they move in whatever room is spare.
        let (room, live) = (storage.room(owed), storage.pool().live(block));
        if room.spare_slots() > 0 {
            evacuate(
                storage,
                block,
                room.spare_slots(),
                room.for_moves(),
                Cause::Collection,
            )?;
            return Ok(storage.pool().live(block) < live);
        }
    }
    let Some(block) = storage.strained_block() else {
        return Ok(false);
    };
    let live = storage.pool().live(block);
    if !empty(storage, block, storage.room(owed))? {
        return Ok(false);
    }
    storage.spend(block);
    storage.device().add(Counter::Scrubs, live.into());
    Ok(true)
}

/// Whether [`rescue`] has work.
pub(crate) fn needs_rescue(storage: &Storage) -> bool {
    storage.pool().retired().is_some() || storage.strained_block().is_some()
}

/// Collects a block, or compacts bundles where that moves less for each slot that it gains.
fn gain(storage: &mut Storage, owed: u32) -> Result<Option<u32>> {
    let (victim, room) = (storage.victim(), storage.room(owed));
    let live = |block| storage.pool().live(block) * 1000 / storage.budget().block_slots;
    // What compaction gains must still be collected, so it has to be cheaper.
    let below = victim.map_or(ANY_WASTE, live) * 7 / 8;
    match (compact(storage, room, below)?, victim) {
        (None, Some(victim)) => collect(storage, victim, room),
        (gained, _) => Ok(gained),
    }
}

/// Whether enough kept patches have stopped changing to fill a run, and are worth their slots.
fn has_idle_patches(storage: &Storage) -> bool {
    let (patches, budget) = (&storage.table().patches, storage.budget());
    let kept = patches.totals(PatchKind::Kept);
    kept.bytes * SMALL_SHARE >= budget.bytes(kept.pages as u32)
        && patches
            .idle()
            .nth(budget.layout.step_pages as usize / 4)
            .is_some()
}

impl Background {
    fn level(&mut self, storage: &mut Storage, owed: u32) -> Result<()> {
        let erases = storage.pool().sums().erases;
        if erases < self.next_levelling {
            return Ok(());
        }
        let Some((cold, target)) = storage.pool().levelling_pair() else {
            self.next_levelling = erases + 1;
            return Ok(());
        };
        let live = storage.pool().live(cold);
        if let Some(limits) = storage.room(owed).for_emptying(live, true) {
            let target = Some(target);
            evacuate(
                storage,
                cold,
                live,
                Limits { target, ..limits },
                Cause::Levelling,
            )?;
            // Under a rewrite code it would go on without the erase that it is behind with.
            storage.spend(cold);
            self.next_levelling = storage.pool().sums().erases + LEVELLING_PACE;
        }
        Ok(())
    }

    /// Does a bounded amount of background work before an operation of `incoming` pages. `owed` counts
    /// the others that the next commit will bring.
    pub fn maintain(&mut self, storage: &mut Storage, owed: u32, incoming: u32) -> Result<()> {
        let pending = owed + incoming;
        while storage.pool().sums().doubtful > 0 && storage.room(pending).wants_blocks() {
            prove_block(storage)?;
        }
        // These come first, since on a full chip collection leaves no room.
        if !rescue(storage, owed)? {
            match storage.pool().head_victim() {
                Some(block) => drop(empty(storage, block, storage.room(owed))?),
                None => self.level(storage, owed)?,
            }
        }
        // Twice what the operation takes, so that collection catches up.
        let mut gained = 0;
        while gained < 2 * incoming && storage.room(pending).expecting_patches().wants_blocks() {
            let Some(gain) = gain(storage, owed)? else {
                break;
            };
            gained += gain.max(1);
        }
        let room = storage.room(pending);
        if room.wants_compaction() && compact(storage, room, ANY_WASTE)?.is_some() {
            return Ok(());
        }
        let overdue = room.overdue_patches().map(Fold::Oldest);
        if let Some(which) = overdue.or_else(|| has_idle_patches(storage).then_some(Fold::Idle))
            && !room.short_of(storage.budget().block_slots)
        {
            fold(storage, which, room)?;
        }
        Ok(())
    }
}
