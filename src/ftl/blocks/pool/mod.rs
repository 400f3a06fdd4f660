//! The pool: what every block and slot is used for, its wear, and which block is next.
//!
//! It never touches the chip. A slot that was superseded is held until [`Pool::release_held`],
//! and a block is free only without live and held slots. So whatever the pool gives out, the
//! last commit does not need. Erase counts here are the FTL's own, kept in the journal.

mod block;
mod choose;
mod state;

pub(crate) use block::{Code, Slot, SlotId, Wear};
pub(crate) use choose::Heads;
pub use choose::levelling_loss;
pub(crate) use state::{Pool, Shape, Sums};
