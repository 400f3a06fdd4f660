//! A chip's pages in nanddump's layout: in order, each perhaps followed by its spare area.
//!
//! A dump has NAND's bit values, where erased is 0xFF. The chip stores the complement, charge.

use super::Observer;
use crate::Result;
use crate::nand::{BlockId, Chip, Device};

/// What a dump has for a bad block, in nanddump's words.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum), value(rename_all = "lower"))]
pub enum BadBlocks {
    /// Its cells, with the mark
    #[default]
    DumpBad,
    /// Nothing, so later blocks move up
    SkipBad,
    /// 0xFF, and so no mark
    PadBad,
}

/// Gives `write` the dump of `chip`, a block at a time, and returns the bad blocks.
pub fn dump(
    chip: &Chip,
    spare_areas: bool,
    mode: BadBlocks,
    write: &mut dyn FnMut(&[u8]) -> Result<()>,
    observer: &mut dyn Observer,
) -> Result<Vec<BlockId>> {
    let (profile, mut bytes, mut bad_blocks) = (chip.profile(), Vec::new(), Vec::new());
    let kept = profile.page_size + if spare_areas { profile.spare_size } else { 0 };
    for (block, record) in (0..).map(BlockId).zip(chip.block_counters()?) {
        observer.progress(
            u64::from(block.0) * profile.block_size(),
            chip.spec().size(),
        )?;
        // Not by the mark, which may be a flipped bit, and which version 1 does not have.
        let bad = record.factory_bad || record.bad;
        bad_blocks.extend(bad.then_some(block));
        bytes.clear();
        match mode {
            BadBlocks::SkipBad if bad => continue,
            BadBlocks::PadBad if bad => bytes.resize(kept * profile.pages_per_block as usize, 0xFF),
            _ => {
                let cells = chip.peek(block, 0..profile.raw_block())?;
                for page in cells.chunks(profile.raw_page()) {
                    bytes.extend(page[..kept].iter().map(|charge| !charge));
                }
            }
        }
        write(&bytes)?;
    }
    Ok(bad_blocks)
}

/// Gives `write` what `nandwrite` should put on a chip with any bad blocks, and returns the number
/// of blocks in it.
pub fn dump_for_nandwrite(
    chip: &dyn Device,
    write: &mut dyn FnMut(&[u8]) -> Result<()>,
) -> Result<usize> {
    let mut bits = |cells: &[u8]| write(&cells.iter().map(|charge| !charge).collect::<Vec<_>>());
    crate::ftl::export(chip, &mut bits)
}
