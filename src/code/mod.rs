//! Codes: pure functions between data and cells.

mod bit_update;
pub mod floating;
mod spec;

pub use bit_update::BitUpdate;
pub use spec::{Absorption, CodeSpec, IndexlessSpec, MfcSpec, Scheme};
