//! Space accounting: the one answer to "is there room?", for the host, collection and the journal.
//!
//! It changes nothing. It states the invariant that lets a healthy chip always go on, and each
//! of its answers keeps that true. `docs/design.md` has the argument. With C for the blocks of
//! the next checkpoint:
//!
//! 1. **Blocks.** The journal's blocks, the free ones and those that the next commit frees are
//!    together at least the journal's budget for checkpoints of C blocks, and one for collection.
//! 2. **Slots.** The slots that are charged are at most those that the chip backs, and the
//!    overdraft. Only compression can charge more than the logical pages.

mod budget;
mod limits;
mod room;

pub(crate) use budget::{Budget, margin};
pub(crate) use limits::JournalLimits;
pub(crate) use room::Room;

/// How an operation stands towards a capacity that the chip does not back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Claim {
    /// It stores file data, and is refused first.
    #[default]
    Data,
    Metadata,
    /// It removes something, or writes where room was reserved, and is not refused.
    Assured,
}

/// What an operation asks for.
#[derive(Clone, Copy, Debug, Default)]
pub struct Demand {
    pub pages: u32,
    /// The slots to set aside for pages that come later.
    pub reserved: u32,
    pub claim: Claim,
}
