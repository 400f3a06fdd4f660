//! Garbage collection and wear levelling: moving live data, so that blocks can be erased.

pub(super) mod collect;
pub mod policy;
pub(super) mod upkeep;
