//! What is done between the host's operations, a little before each, so that no single one
//! waits for long: collection, folding, wear levelling, and the rescue of pages from failing cells.
//!
//! Whether a chore is due follows from the state on the chip, so short mounts do them all.

use crate::Result;
use crate::ftl::gc::collect::{Fold, collect, compact, evacuate, fold};
use crate::ftl::io::storage::Storage;
use crate::ftl::placement::Order;
use crate::nand::{BlockId, Cause, Counter};

/// Levelling moves one block for at most this many erases.
const LEVELLING_PACE: u64 = 4;

#[derive(Default)]
pub(crate) struct Upkeep {
    /// The erases of this mount after which levelling is considered again.
    next_levelling: u64,
}

/// Empties a block into any others, if there is room, and says whether it did.
fn empty(storage: &mut Storage, block: BlockId, owed: u32) -> Result<bool> {
    let live = storage.media.pool.live(block);
    match storage.balance().for_emptying(live, owed, false) {
        Some(order) => evacuate(storage, block, live, order, Cause::Collection),
        None => Ok(false),
    }
}

/// Moves pages off a retired block, or off cells that needed much correction. Says whether it did.
pub(crate) fn rescue(storage: &mut Storage, owed: u32) -> Result<bool> {
    if let Some(block) = storage.media.pool.retired() {
        // No block comes back for these, so they move in whatever room is spare.
        let (balance, live) = (storage.balance(), storage.media.pool.live(block));
        if balance.spare_slots(owed) > 0 {
            evacuate(
                storage,
                block,
                balance.spare_slots(owed),
                balance.for_moves(),
                Cause::Collection,
            )?;
            return Ok(storage.media.pool.live(block) < live);
        }
    }
    let pool = &storage.media.pool;
    let strained = storage.media.strained.get_mut();
    while strained
        .pop_if(|block| pool.live(*block) == 0 || pool.is_bad(*block))
        .is_some()
    {}
    let Some(&block) = strained.last() else {
        return Ok(false);
    };
    let live = pool.live(block);
    if !empty(storage, block, owed)? {
        return Ok(false);
    }
    storage.media.pool.spend(block);
    storage.media.chip.add(Counter::Scrubs, live.into());
    Ok(true)
}

/// Whether [`rescue`] has work.
pub(crate) fn needs_rescue(storage: &Storage) -> bool {
    let (pool, strained) = (&storage.media.pool, storage.media.strained.lock());
    pool.retired().is_some() || strained.iter().any(|&block| pool.live(block) > 0)
}

/// Collects a block, or packs bundles again where that moves less for each slot that it gains.
fn gain(storage: &mut Storage, owed: u32) -> Result<Option<u32>> {
    let (pool, slots) = (&storage.media.pool, storage.ledger.block_slots);
    let fill = pool
        .victim()
        .map_or(1000, |block| pool.live(block) * 1000 / slots);
    // What compaction gains must still be collected, so it has to be clearly cheaper.
    match compact(storage, owed, fill * 3 / 4)? {
        None => collect(storage, owed),
        gained => Ok(gained),
    }
}

impl Upkeep {
    fn level(&mut self, storage: &mut Storage, owed: u32) -> Result<()> {
        let erases = storage.media.pool.sums().erases;
        if erases < self.next_levelling {
            return Ok(());
        }
        let Some((cold, target)) = storage.media.pool.levelling_pair() else {
            self.next_levelling = erases + 1;
            return Ok(());
        };
        let live = storage.media.pool.live(cold);
        if let Some(order) = storage.balance().for_emptying(live, owed, true) {
            let target = Some(target);
            evacuate(
                storage,
                cold,
                live,
                Order { target, ..order },
                Cause::Levelling,
            )?;
            // Under a rewrite code it would go on without the erase that it is behind with.
            storage.media.pool.spend(cold);
            self.next_levelling = storage.media.pool.sums().erases + LEVELLING_PACE;
        }
        Ok(())
    }

    /// Does a bounded amount of upkeep before an operation of `incoming` pages. `owed` counts
    /// the others that the next commit will bring.
    pub fn tidy(&mut self, storage: &mut Storage, owed: u32, incoming: u32) -> Result<()> {
        // These come first, since on a full chip collection leaves no room.
        if !rescue(storage, owed)? {
            match storage.media.pool.head_victim() {
                Some(block) => drop(empty(storage, block, owed)?),
                None => self.level(storage, owed)?,
            }
        }
        let (pending, mut gained) = (owed + incoming, 0);
        while gained < 2 * incoming && storage.balance().wants_collection(pending) {
            let Some(gain) = gain(storage, owed)? else {
                break;
            };
            gained += gain.max(1);
        }
        let balance = storage.balance();
        if balance.exceeds_backing(pending) {
            compact(storage, pending, 1000)?;
        } else if let Some(which) = due_patches(storage)
            && !balance.short_of(pending + storage.ledger.block_slots)
        {
            fold(storage, which, pending)?;
        }
        Ok(())
    }
}

fn due_patches(storage: &Storage) -> Option<Fold> {
    let (balance, step) = (storage.balance(), storage.ledger.layout.step_pages);
    if balance.patches_over_budget() {
        Some(Fold::Usual)
    } else if balance.kept_over_budget() {
        Some(Fold::Kept)
    } else {
        let many = storage.table.patches.idle().nth(step as usize / 4);
        many.map(|_| Fold::Idle)
    }
}
