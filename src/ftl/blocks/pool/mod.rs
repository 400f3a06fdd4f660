//! The pool: what every block and slot is used for, its wear, and which block is next.
//!
//! It never touches the chip. A slot that was superseded is held until [`Pool::release_held`],
//! and a block is free only without live and held slots. So whatever the pool gives out, the
//! last commit does not need. Erase counts here are the FTL's own, kept in the journal.

mod block;
mod choose;
mod state;
mod victim;

pub(crate) use block::{Age, Code, Slot, SlotId, Wear};
pub use choose::levelling_loss;
pub(crate) use choose::{Heads, spare_heads};
pub(crate) use state::{Pool, Shape, Sums};
