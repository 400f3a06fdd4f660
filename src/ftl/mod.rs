//! The flash translation layer: logical pages on slots, with atomic commit.
//!
//! Nothing that the last commit needs is programmed over or erased. A write goes to another
//! slot, and the slot that it supersedes is held until the next commit is durable. So after a
//! cut, every logical page is as of one commit. A page that was never written reads as zeros.
//!
//! Each part has its own state, and knows only those in the rows below it:
//!
//! ```text
//! layer              what the cache sees
//! gc, commit         winning room back; the journal, and the order of a commit
//! io                 reading and writing pages between commits
//! space, placement   whether there is room; which slot a page gets
//! blocks, table      what each block is used for; where each page is
//! format             how the chip is divided, and the label that says so
//! page, bill         the types that they share
//! ```
//!
//! Two things reach upwards: the policy's types in `gc::policy`, and the journal's records, which
//! name slots and ages.

mod bill;
mod blocks;
mod commit;
mod format;
mod gc;
mod io;
mod layer;
mod page;
mod placement;
mod space;
mod table;

pub use bill::Charge;
pub use blocks::media::STRAINED_LIMIT;
pub use blocks::pool::levelling_loss;
pub use commit::durable::{Recovery, WearOut};
pub(crate) use commit::export::export;
pub(crate) use commit::state::{recorded_bad_blocks, recorded_wear};
pub use format::choices::{Capacity, Coding, Mapping};
pub use format::label::Label;
pub use format::plan::{Choices, Plan};
pub use gc::policy;
pub use layer::Ftl;
pub use page::{LogicalPage, Payer, Store, Update};
pub use space::{Claim, Demand};
