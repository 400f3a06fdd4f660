//! The chip: cells in a mapped file, the rules of NAND, counters, a clock and faults.
//!
//! Cells are stored as charge: a 1 bit is a charged cell, and an erased page is all zeros.
//! NAND's own bit values are the complement. The chip refuses whatever a real one forbids,
//! so every wear figure is that of a legal sequence of operations.

pub mod ageing;
mod backing;
mod chip;
mod faults;
mod header;
pub mod lock;
mod meter;
mod profile;
#[cfg(test)]
mod tests;

#[cfg(test)]
pub(crate) use chip::Event;
pub use chip::{Access, Chip, Span};
pub use header::{ChipSpec, FORMAT_VERSION, IMAGE_MAGIC};
pub use meter::{BlockCounters, Cause, Counter};
pub use profile::{CellKind, PageSide, Profile};

/// An erase block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockId(pub u32);

/// A physical page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageAddr {
    pub block: BlockId,
    pub page: u32,
}

impl BlockId {
    pub fn page(self, page: u32) -> PageAddr {
        PageAddr { block: self, page }
    }

    pub fn index(self) -> usize {
        self.0 as usize
    }
}

impl std::fmt::Display for PageAddr {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "page {} of block {}", self.page, self.block.0)
    }
}

/// Why the chip did not carry out an operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ChipError {
    #[error("the address is outside the chip")]
    OutOfRange,
    #[error("a program of {0} would lower a cell's charge")]
    LowersCharge(PageAddr),
    #[error("the first program of {0} comes after that of a higher page")]
    OutOfOrder(PageAddr),
    #[error("{0} has had all the programs that the chip allows between erases")]
    TooManyPrograms(PageAddr),
    #[error("block {} is bad from the factory", .0.0)]
    FactoryBad(BlockId),
    /// The operation was legal, and the block failed it.
    #[error("block {} failed a program or an erase", .0.0)]
    Failed(BlockId),
    #[error("the chip has lost power")]
    PowerCut,
    #[error("the chip is open for reading only")]
    ReadOnly,
}
