//! Codes: pure functions between data and the charge of flash cells. They know no chip.
//!
//! A cell can only rise until its block is erased. WPFA picks patterns that are kinder to the
//! cells. The others are *rewrite codes*: they spend extra cells, so that new data can be written
//! over old without lowering one.

mod bit_update;
mod catalogue;
mod cells;
pub mod contract;
pub mod floating;
mod indexless;
mod mfc;
mod parameters;
pub mod pattern;
mod rewrite;
pub(crate) mod simd;
mod spec;
#[cfg(test)]
mod tests;
mod waterfall;
mod wom;
mod words;
mod wpfa;

pub use bit_update::BitUpdate;
pub use catalogue::{names, register};
pub use cells::Cells;
pub use indexless::{Absorption, Indexless, IndexlessSpec, Variant};
pub use mfc::{Mfc, MfcSpec, Search};
pub use parameters::{MAX_NATIVE_LEVELS, Parameters};
pub use rewrite::{Attempt, RewriteCode, Wear, planes_of};
pub use spec::{CodeSpec, RewriteSpec};
pub use wpfa::Wpfa;
