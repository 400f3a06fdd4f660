//! Wins back the waste in bundles, by writing their live pages again.

use super::collect::owners;
use crate::Result;
use crate::compress::RUN_BYTES;
use crate::ftl::io::storage::{Form, Storage};
use crate::ftl::page::LogicalPage;
use crate::ftl::space::Room;
use crate::ftl::table::record::{BUNDLE_RUNS, BundleId, RunId};

/// No bundle that wastes anything is this many thousandths full.
pub const ANY_WASTE: u32 = 1000;

fn members(storage: &Storage, id: BundleId) -> Result<Vec<LogicalPage>> {
    let (table, mut pages) = (storage.table(), Vec::new());
    let Some(bundle) = table.bundles.get(id) else {
        return Ok(pages);
    };
    for run in bundle.live_runs().map(|index| RunId { bundle: id, index }) {
        pages.extend(storage.live_pages_of(run)?);
    }
    pages.sort_unstable();
    pages.dedup();
    if pages.len() == bundle.live_pages() as usize {
        return Ok(pages);
    }
    let slots: Vec<_> = bundle.live_slots().map(|(_, slot)| slot).collect();
    Ok(owners(storage, &slots))
}

/// Compresses the live pages of the emptiest bundles again, if those are less than `below`
/// thousandths full. It gives the slots that this gains, or `None` if there was nothing to try.
pub fn compact(storage: &mut Storage, room: Room, below: u32) -> Result<Option<u32>> {
    let (budget, page_size) = (storage.budget(), storage.page_size());
    let (spare, step) = (room.spare_slots(), budget.layout.step_pages);
    let allowed = budget.bytes(spare.min(step));
    let most_pages = (BUNDLE_RUNS * (RUN_BYTES / page_size).min(step as usize)) as u32;
    let (mut chosen, mut bytes, mut pages, mut slots) = (Vec::new(), 0, 0, 0);
    for (fill, id, bundle) in storage.table().bundles.sparse().filter(|_| budget.collects) {
        if fill >= below
            || bytes + bundle.live_bytes() > allowed
            || pages + bundle.live_pages() > most_pages
        {
            break;
        }
        chosen.push(id);
        (bytes, pages) = (bytes + bundle.live_bytes(), pages + bundle.live_pages());
        slots += bundle.live_slots().count() as u32;
    }
    if slots as usize <= bytes.div_ceil(page_size) {
        return Ok(None);
    }
    let (before, mut pages) = (storage.pool().sums().live, Vec::new());
    for &id in &chosen {
        pages.extend(members(storage, id)?);
    }
    // Fewer pages can compress worse, so only their new size tells whether this gains.
    let form = Form::Within(spare.min(slots - 1));
    if !storage.rewrite(pages, form, |_| room.for_moves())? {
        if spare < step.min(slots - 1) {
            return Ok(None);
        }
        storage.pass_over(&chosen);
    }
    Ok(Some(before.saturating_sub(storage.pool().sums().live)))
}

/// Gives pages of the bundle that saves least a slot each, and says whether it could.
pub fn unbundle(storage: &mut Storage, room: Room) -> Result<bool> {
    let Some(id) = storage.table().bundles.least_saving() else {
        return Ok(false);
    };
    let mut pages = members(storage, id)?;
    pages.truncate(room.spare_slots() as usize);
    let form = Form::Plain;
    Ok(!pages.is_empty() && storage.rewrite(pages, form, |_| room.for_moves())?)
}
