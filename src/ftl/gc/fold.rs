//! Folds patches: writes their pages to slots, so that the journal need not carry them on.

use crate::Result;
use crate::ftl::io::storage::{Form, Storage};
use crate::ftl::space::Room;
use crate::ftl::table::patch::PatchKind;

/// Usual patches are folded one part in so many at a time. The younger ones may still grow.
const USUAL_SHARE: usize = 4;

/// A patch of less than one part in so many of a page is small: checkpoints can copy it so many
/// times before that costs as much as its slot.
pub const SMALL_SHARE: usize = 4;

/// Which patches to fold.
#[derive(Clone, Copy)]
pub enum Fold {
    Oldest(PatchKind),
    /// Kept ones that have stopped changing.
    Idle,
}

/// Writes some patched pages to slots, and says whether any patch went.
pub fn fold(storage: &mut Storage, which: Fold, room: Room) -> Result<bool> {
    let (patches, unit) = (&storage.table().patches, storage.mapper().unit());
    let (before, allowed) = (
        patches.len(),
        room.spare_slots().min(room.foldable()) as usize,
    );
    let step = allowed.min(storage.budget().layout.step_pages as usize);
    let (chosen, limits) = if !storage.mapper().merges() {
        let chosen = match which {
            Fold::Oldest(kind @ PatchKind::Usual) => {
                let share = patches.totals(kind).pages.div_ceil(USUAL_SHARE);
                patches.oldest(kind, share.min(allowed))
            }
            Fold::Oldest(kind) => patches.oldest(kind, step),
            Fold::Idle => patches.idle().take(step).collect(),
        };
        (chosen, room.for_host())
    } else {
        // The merge frees the old block at the next commit, so it may borrow from the reserve.
        let Some(limits) = room.for_emptying(unit, true) else {
            return Ok(false);
        };
        match which {
            Fold::Oldest(kind) => (patches.fullest_block(unit, kind), limits),
            Fold::Idle => (patches.idle().take(1).collect(), limits),
        }
    };
    storage.rewrite(chosen, Form::Smallest(room.owed()), |_| limits)?;
    Ok(storage.table().patches.len() < before)
}
