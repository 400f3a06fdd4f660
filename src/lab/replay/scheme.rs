//! The schemes by name, and the conditions that all of them share in a comparison.

use std::fmt;

use crate::Result;
use crate::cache::CacheConfig;
use crate::code::CodeSpec;
use crate::ftl::{Mapping, Plan};
use crate::nand::ChipSpec;
use clap::ValueEnum;

use super::drive::{Drive, Product, Stamped};
use crate::lab::replay::rivals::{Dftl, Fast, Flash, InPlace, PageMap};

/// The bytes of an entry in one of DFTL's translation pages.
const DFTL_ENTRY: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Scheme {
    /// cflashfs: C-lash over a page-mapped log
    Page,
    /// cflashfs: C-lash over whole blocks, written out of place
    Block,
    /// The paper's C-lash, which erases in place
    #[value(aliases = ["clash", "in-place"])]
    CLash,
    /// An ideal page map, wholly in RAM
    #[value(aliases = ["pagemap", "page-map"])]
    Ideal,
    /// A page map on the flash, cached on demand
    Dftl,
    /// A block map with shared log blocks
    Fast,
}

impl Scheme {
    /// The product's mapping, or `None` for a rival.
    pub fn mapping(self) -> Option<Mapping> {
        match self {
            Self::Page => Some(Mapping::Page),
            Self::Block => Some(Mapping::Block),
            _ => None,
        }
    }

    /// Whether its writes pass through C-lash.
    pub fn has_cache(self) -> bool {
        matches!(self, Self::Page | Self::Block | Self::CLash)
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_possible_value()
            .map_or(Ok(()), |value| f.write_str(value.get_name()))
    }
}

/// The same chip and the same logical space for every scheme. The rest of the chip is its spare.
#[derive(Clone)]
pub struct Setup {
    pub chip: ChipSpec,
    /// The logical space, in erase blocks' worth of data.
    pub logical_blocks: u32,
    pub cache: CacheConfig,
    /// Every logical page holds data at the start, and the spare blocks have been written too.
    pub dirty: bool,
    pub seed: u64,
}

impl Setup {
    pub fn logical_bytes(&self) -> u64 {
        u64::from(self.logical_blocks) * self.chip.profile.block_size()
    }

    pub fn plan(&self, mapping: Mapping, code: &CodeSpec) -> Result<Plan> {
        Plan::new(&self.chip.profile, self.chip.size(), code, mapping, &[])
    }

    /// DFTL caches as many entries as FAST's maps have: one a data block, and one a spare page.
    pub fn dftl_entries(&self) -> usize {
        let spare = self.chip.blocks.saturating_sub(self.logical_blocks);
        (self.logical_blocks + spare * self.chip.profile.pages_per_block) as usize
    }

    /// A scheme on a blank chip. Only the product's schemes use `code`.
    pub fn drive(&self, scheme: Scheme, code: &CodeSpec) -> Result<Box<dyn Drive>> {
        let page_size = self.chip.profile.page_size;
        let pages = self.logical_blocks * self.chip.profile.pages_per_block;
        let flash = || Flash::new(&self.chip);
        let product =
            |mapping| Product::new(&self.plan(mapping, code)?, self.cache.clone(), self.seed);
        Ok(match scheme {
            Scheme::Page => Box::new(product(Mapping::Page)?),
            Scheme::Block => Box::new(product(Mapping::Block)?),
            Scheme::CLash => {
                let c_lash = InPlace::new(flash()?, pages, self.cache.clone())?;
                Box::new(Stamped::new(c_lash, page_size))
            }
            Scheme::Ideal => Box::new(Stamped::new(PageMap::new(flash()?, pages)?, page_size)),
            Scheme::Dftl => {
                let page_entries = (page_size / DFTL_ENTRY) as u32;
                let dftl = Dftl::new(flash()?, pages, page_entries, self.dftl_entries())?;
                Box::new(Stamped::new(dftl, page_size))
            }
            Scheme::Fast => Box::new(Stamped::new(Fast::new(flash()?, pages)?, page_size)),
        })
    }
}
