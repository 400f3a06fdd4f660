//! Codes: pure functions between data and cells.

mod automaton;
mod bit_update;
pub mod floating;
mod indexless;
mod mfc;
pub mod pattern;
mod rewrite;
mod spec;
#[cfg(test)]
mod tests;
mod vcell;
mod waterfall;
mod wom;
mod words;
mod wpfa;

pub use bit_update::BitUpdate;
pub use indexless::Indexless;
pub use mfc::{Mfc, Search};
pub use rewrite::{Attempt, Rewrite, Wear};
pub use spec::{Absorption, CodeSpec, IndexlessSpec, MfcSpec, Scheme};
pub use wpfa::Wpfa;
