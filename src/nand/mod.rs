//! NAND chips: what the layers above may ask of one, and the devices that answer.
//!
//! [`Device`] is all that the FTL knows of a chip. Behind it is the emulator, [`Chip`], or
//! real NAND under Linux, [`Mtd`].
//!
//! Bytes pass as charge: a 1 bit is a charged cell, and an erased page is all zeros. NAND's own
//! bit values are the complement.

mod bch;
mod counters;
mod device;
mod emulator;
pub mod lock;
mod meter;
mod mtd;
mod profile;
mod rows;
mod spec;

pub(crate) use bch::Bch;
pub use counters::IMAGE_MAGIC;
pub use device::{Access, Device, NativeLevels, Readout, Span};
#[cfg(test)]
pub(crate) use emulator::Event;
pub use emulator::{Chip, ageing};
pub use meter::{BlockCounters, Cause, Counter, Meter};
pub use mtd::Mtd;
pub use profile::{BadMark, Ecc, EccOwner, MARKER_BYTES, Profile, parse_profile};
pub use rows::{CellKind, PageSide, Rows, charge_of_level, level_of_charge};
pub use spec::{ChipSpec, FORMAT_VERSION};

pub use crate::address::{BlockId, PageAddr};
pub use crate::error::ChipError;
