//! Garbage collection and wear levelling: winning room back, without changing any page's content.
//!
//! Each step is small, and leaves the pages that the next commit owes their room.

pub(super) mod background;
mod collect;
mod compact;
pub(super) mod fold;
pub mod policy;
pub(super) mod reclaim;
