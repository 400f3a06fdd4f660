//! The emulated chip with short pages, for schemes that only need to tell one write from another.
//!
//! Blocks, pages, timings and rules are the profile's, and a page takes just one program. A page
//! holds a stamp and its owner, so a simulated gigabyte costs a few megabytes.

use crate::ftl::LogicalPage;
use crate::nand::{BlockId, Cause, Chip, ChipSpec, EccOwner, PageAddr, Profile};
use crate::{Error, Result};

/// Stands for the data of one write.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp(pub u64);

/// What a page holds.
#[derive(Clone, Copy)]
pub struct Content {
    pub stamp: Stamp,
    /// The spare area's note of whose page this is.
    pub owner: LogicalPage,
}

pub struct Flash {
    chip: Chip,
}

impl Flash {
    pub fn new(spec: &ChipSpec) -> Result<Self> {
        let profile = Profile {
            page_size: size_of::<Stamp>(),
            spare_size: size_of::<LogicalPage>(),
            program_limit: 1,
            ecc: EccOwner::Host,
            free_spare: 0,
            ..spec.profile.clone()
        };
        let chip = Chip::in_memory(ChipSpec {
            profile,
            blocks: spec.blocks,
            limit_lifted: false,
        })?;
        Ok(Self { chip })
    }

    pub fn chip(&self) -> &Chip {
        &self.chip
    }

    pub fn blocks(&self) -> u32 {
        self.chip.spec().blocks
    }

    pub fn block_pages(&self) -> u32 {
        self.chip.profile().pages_per_block
    }

    /// The blocks beyond those that `pages` fill. Fails if `scheme` needs more.
    pub fn spare_blocks(&self, scheme: &str, pages: u32, needed: u32) -> Result<u32> {
        let (blocks, filled) = (self.blocks(), pages.div_ceil(self.block_pages()));
        match blocks.checked_sub(filled) {
            Some(spare) if spare >= needed => Ok(spare),
            _ => Err(Error::Invalid(format!(
                "{scheme} needs {needed} spare blocks, and the logical space fills {filled} of \
                 {blocks}; raise --size or lower --capacity"
            ))),
        }
    }

    pub fn read(&self, at: PageAddr) -> Result<Content> {
        let cells = self.chip.read(at)?;
        let (mut stamp, mut owner) = ([0; 8], [0; 4]);
        stamp.copy_from_slice(&cells[..8]);
        owner.copy_from_slice(&cells[8..]);
        Ok(Content {
            stamp: Stamp(u64::from_le_bytes(stamp)),
            owner: LogicalPage(u32::from_le_bytes(owner)),
        })
    }

    /// The stamp at a page's place, if it has one.
    pub fn stamp(&self, at: Option<PageAddr>) -> Result<Option<Stamp>> {
        at.map(|at| Ok(self.read(at)?.stamp)).transpose()
    }

    pub fn program(&mut self, at: PageAddr, content: Content, cause: Cause) -> Result<()> {
        let mut cells = [0; 12];
        cells[..8].copy_from_slice(&content.stamp.0.to_le_bytes());
        cells[8..].copy_from_slice(&content.owner.0.to_le_bytes());
        self.chip.program(at, &cells, cause)
    }

    pub fn erase(&mut self, block: BlockId) -> Result<()> {
        self.chip.erase(block)
    }
}
