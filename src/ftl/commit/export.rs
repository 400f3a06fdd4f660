//! Gives a filesystem as the blocks that `nandwrite` should write. `journal/manifest.rs` has the idea.

use std::collections::BTreeSet;

use crate::code::CodeSpec;
use crate::ftl::commit::journal::{Manifest, recover};
use crate::ftl::commit::state::State;
use crate::nand::{BlockId, Device};
use crate::{Error, Result};

/// Gives `write` the data areas of one block after another, as charge, and says how many there were.
pub fn export(chip: &dyn Device, write: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<usize> {
    let profile = chip.profile();
    let refuse = |why: &str| {
        Err(Error::Invalid(format!(
            "nandwrite cannot write this image: {why}"
        )))
    };
    if !profile.has_controller() {
        return refuse(
            "it has its own ECC in the spare areas, which Linux keeps for itself; make one with --chip mtd-2k, or another profile with ecc = \"controller\"",
        );
    }
    let recovered = recover(chip, |format| State::new(format, profile.page_size))?;
    if let Some(damage) = recovered.damage.first() {
        return Err(damage.clone().into());
    }
    if recovered.format.label.code != CodeSpec::None {
        return refuse("WPFA's flags are in its spare areas; make one with --code none");
    }
    if recovered.found.relocated {
        return refuse("it was itself written that way, and has not changed since; use that dump");
    }
    let (chain, slots) = (&recovered.found.chain, recovered.sink.table.live_slots());
    let data: BTreeSet<BlockId> = slots
        .map(|slot| BlockId(slot.0 / profile.pages_per_block))
        .collect();
    let manifest = Manifest {
        epoch: chain.epoch,
        journal: chain.blocks.len(),
        blocks: chain.blocks.iter().copied().chain(data).collect(),
    };
    write(&manifest.to_cells(chip, &recovered.format.frames)?)?;
    for block in &manifest.blocks {
        for page in 0..profile.pages_per_block {
            write(&chip.read(block.page(page))?[..profile.page_size])?;
        }
    }
    Ok(1 + manifest.blocks.len())
}
