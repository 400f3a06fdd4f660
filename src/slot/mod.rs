//! Slots: one logical page and its tag, under a code, an ECC and a checksum.

mod coded;
mod coded_layout;
mod coded_scrambler;
#[cfg(test)]
mod coded_tests;
mod reed_solomon;
mod tag;

pub use coded::CodedCodec;
pub use tag::{Decoded, Kind, TAG_BYTES, Tag};
