//! One chip: a profile, and a number of blocks.

use serde::{Deserialize, Serialize};

use super::Profile;
use crate::units::format_size;
use crate::{Error, Result};

/// The version of everything stored: the image file and the structures on the chip.
pub const FORMAT_VERSION: u32 = 3;
/// These keep the mapping table within a few hundred MiB, and its entries within 32 bits.
const MAX_PAGES: u64 = 1 << 26;
const MAX_BLOCKS: u64 = 1 << 21;

/// One chip.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ChipSpec {
    pub profile: Profile,
    pub blocks: u32,
    /// A page may be programmed any number of times, as rewrite codes assume.
    pub limit_lifted: bool,
}

impl ChipSpec {
    /// A chip with `size` bytes of data area, rounded down to whole blocks.
    pub fn new(profile: Profile, size: u64, limit_lifted: bool) -> Result<Self> {
        profile.validate().map_err(Error::Invalid)?;
        let (block, max) = (profile.block_size(), Self::max_size(&profile));
        if !(block..=max).contains(&size) {
            let [size, block, max] = [size, block, max].map(format_size);
            let name = &profile.name;
            return Err(Error::Invalid(format!(
                "a size of {size} is impossible; a {name} chip has from {block} to {max}"
            )));
        }
        Ok(Self {
            blocks: (size / block) as u32,
            profile,
            limit_lifted,
        })
    }

    /// The largest data area that a chip of this profile may have.
    pub fn max_size(profile: &Profile) -> u64 {
        (MAX_PAGES / u64::from(profile.pages_per_block)).min(MAX_BLOCKS) * profile.block_size()
    }

    /// The bytes of the data area.
    pub fn size(&self) -> u64 {
        u64::from(self.blocks) * self.profile.block_size()
    }

    /// The size of a cache or a buffer that has `most` bytes on a workstation. A small chip behind
    /// a controller is on a board with little memory: it gets an eighth at 128 MiB or less, and
    /// all at 1 GiB.
    pub fn share_of_memory(&self, most: usize) -> usize {
        match self.profile.has_controller() {
            true => most / 8 * (self.size() >> 27).clamp(1, 8) as usize,
            false => most,
        }
    }

    /// The programs that a page takes between erases, if there is a limit.
    pub fn program_limit(&self) -> Option<u8> {
        (!self.limit_lifted).then_some(self.profile.program_limit)
    }
}
