//! The schemes by name, and the conditions that all of them share in a comparison.

use std::fmt;

use crate::cache::CacheConfig;
use crate::code::CodeSpec;
use crate::ftl::policy::CollectorSpec;
use crate::ftl::{Mapping, Plan};
use crate::nand::ChipSpec;
use crate::units::format_size;
use crate::{Error, Result};
use clap::ValueEnum;

use super::drive::{Cflashfs, Drive, Stamped};
use crate::lab::replay::baselines::{Dftl, Fast, Flash, InPlace, PageMap};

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
    /// cflashfs's mapping, or `None` for a baseline.
    pub fn mapping(self) -> Option<Mapping> {
        match self {
            Self::Page => Some(Mapping::Page),
            Self::Block => Some(Mapping::Block),
            _ => None,
        }
    }

    /// Its own collector, if it maps pages and so has one. The baselines' papers collect greedily.
    pub fn collector(self) -> Option<CollectorSpec> {
        match self {
            Self::Page => Some(CollectorSpec::default()),
            Self::Ideal | Self::Dftl => "greedy".parse().ok(),
            Self::Block | Self::CLash | Self::Fast => None,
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
    /// In place of the scheme's own.
    pub collector: Option<CollectorSpec>,
    pub cache: CacheConfig,
    /// The cache keeps nothing from one write to the next.
    pub write_through: bool,
    /// Every logical page holds data at the start, and the spare blocks have been written too.
    pub dirty: bool,
    pub seed: u64,
}

impl Setup {
    /// A blank chip, with the defaults of `flashlab replay`.
    pub fn new(chip: ChipSpec, logical_blocks: u32) -> Self {
        Self {
            chip,
            logical_blocks,
            collector: None,
            cache: CacheConfig::default(),
            write_through: false,
            dirty: false,
            seed: 1,
        }
    }

    /// The chip without its faults, which only some schemes could survive.
    fn flawless_chip(&self) -> ChipSpec {
        let profile = self.chip.profile.flawless();
        ChipSpec {
            profile,
            ..self.chip.clone()
        }
    }

    pub fn logical_bytes(&self) -> u64 {
        u64::from(self.logical_blocks) * self.chip.profile.block_size()
    }

    pub fn plan(&self, mapping: Mapping, code: &CodeSpec) -> Result<Plan> {
        Plan::new(
            &self.flawless_chip().profile,
            self.chip.size(),
            code,
            mapping,
            &[],
        )
    }

    /// The most logical blocks that one of cflashfs's mappings offers on this chip.
    pub fn mapping_blocks(&self, mapping: Mapping, code: &CodeSpec) -> Result<u32> {
        Ok(self.plan(mapping, code)?.label.pages / self.chip.profile.pages_per_block)
    }

    /// Fails if the logical space leaves a scheme too few spare blocks.
    pub fn check_room(&self, scheme: Scheme, code: &CodeSpec) -> Result<()> {
        let Some(mapping) = scheme.mapping() else {
            return self.drive(scheme, code).map(drop);
        };
        let most = u64::from(self.mapping_blocks(mapping, code)?) * self.chip.profile.block_size();
        if self.logical_bytes() > most {
            return Err(Error::Invalid(format!(
                "{scheme} under {code} offers at most {} KiB of this chip, not {}",
                most >> 10,
                format_size(self.logical_bytes())
            )));
        }
        Ok(())
    }

    /// The same without the blocks of data that no write touches, where that changes no cost.
    /// Greedy collection and block maps never move such a block. The spare blocks stay.
    pub fn without_cold_blocks(&self, scheme: Scheme, touched_blocks: u32) -> Self {
        let is_greedy = self.collector.is_none() || self.collector == Scheme::Ideal.collector();
        let mut setup = self.clone();
        if is_greedy && matches!(scheme, Scheme::Ideal | Scheme::Fast | Scheme::CLash) {
            setup.chip.blocks -= self.logical_blocks - touched_blocks;
            setup.logical_blocks = touched_blocks;
        }
        setup
    }

    /// DFTL caches as many entries as FAST's maps have: one a data block, and one a spare page.
    pub fn dftl_entries(&self) -> usize {
        let spare = self.chip.blocks.saturating_sub(self.logical_blocks);
        (self.logical_blocks + spare * self.chip.profile.pages_per_block) as usize
    }

    /// A scheme on a blank chip. Only cflashfs's schemes use `code`.
    pub fn drive(&self, scheme: Scheme, code: &CodeSpec) -> Result<Box<dyn Drive>> {
        let page_size = self.chip.profile.page_size;
        let pages = self.logical_blocks * self.chip.profile.pages_per_block;
        let flash = || Flash::new(&self.flawless_chip());
        let collector = &self
            .collector
            .clone()
            .or(scheme.collector())
            .unwrap_or_default();
        let cflashfs = |mapping| {
            Cflashfs::new(
                &self.plan(mapping, code)?,
                self.cache.clone(),
                collector,
                self.seed,
            )
        };
        Ok(match scheme {
            Scheme::Page => Box::new(cflashfs(Mapping::Page)?),
            Scheme::Block => Box::new(cflashfs(Mapping::Block)?),
            Scheme::CLash => {
                let c_lash = InPlace::new(flash()?, pages, self.cache.clone())?;
                Box::new(Stamped::new(c_lash, page_size))
            }
            Scheme::Ideal => Box::new(Stamped::new(
                PageMap::new(flash()?, pages, collector)?,
                page_size,
            )),
            Scheme::Dftl => {
                let page_entries = (page_size / DFTL_ENTRY) as u32;
                let dftl = Dftl::new(
                    flash()?,
                    pages,
                    page_entries,
                    self.dftl_entries(),
                    collector,
                )?;
                Box::new(Stamped::new(dftl, page_size))
            }
            Scheme::Fast => Box::new(Stamped::new(Fast::new(flash()?, pages)?, page_size)),
        })
    }
}
