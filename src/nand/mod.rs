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
mod marks;
mod meter;
mod native;
mod profile;
mod rows;
#[cfg(test)]
mod tests;

#[cfg(test)]
pub(crate) use chip::Event;
pub use chip::{Access, Chip, Span};
pub use header::{ChipSpec, FORMAT_VERSION, IMAGE_MAGIC};
pub use marks::MARKER_BYTES;
pub use meter::{BlockCounters, Cause, Counter};
pub use profile::{Ecc, Profile, parse_profile};
pub use rows::{CellKind, PageSide, Rows, charge_of_level, level_of_charge};

pub use crate::address::{BlockId, PageAddr};
pub use crate::error::ChipError;
