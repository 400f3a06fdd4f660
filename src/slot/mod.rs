//! Slots: one logical page and its tag, under a code, an ECC and a checksum.

mod tag;

pub use tag::{Decoded, Kind, TAG_BYTES, Tag};
