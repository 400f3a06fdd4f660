//! The textbook FTLs that cflashfs is compared with, on the emulated chip and under all its rules.
//!
//! Each returns what was last written to a page. None survives a power cut or a bad block, and
//! none spends anything on that.

mod dftl;
mod fast;
mod flash;
mod in_place;
mod log;
mod page_map;
#[cfg(test)]
mod tests;

use crate::Result;
use crate::ftl::LogicalPage;

pub use dftl::Dftl;
pub use fast::Fast;
pub use flash::{Flash, Stamp};
pub use in_place::InPlace;
pub use page_map::PageMap;

/// Logical pages on a chip. The caller keeps below the number of pages that it asked for.
pub trait Baseline {
    fn flash(&self) -> &Flash;

    /// `None` for a page that was never written, or trimmed.
    fn read(&mut self, page: LogicalPage) -> Result<Option<Stamp>>;

    fn write(&mut self, page: LogicalPage, stamp: Stamp) -> Result<()>;

    fn trim(&mut self, page: LogicalPage) -> Result<()>;

    /// Puts cached data on the flash.
    fn flush(&mut self) -> Result<()> {
        Ok(())
    }

    /// Fills with stale pages the spare blocks that sequential writes never reach.
    fn dirty_spare_blocks(&mut self) -> Result<()> {
        Ok(())
    }
}
