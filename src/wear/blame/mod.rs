//! Blame: which files and programs cause a mount's wear, and how that wear grows over time.
//!
//! A share follows the bytes of flash that the FTL charges, after compression and with commits.
//! Its memory is bounded, however many names pass.

mod accounts;
mod books;
mod channel;
mod files;
mod history;
mod ledger;
mod place;
mod programs;
mod report;
#[cfg(test)]
mod tests;

pub use books::{Blame, FileOp, Holder, Name, Thread};
pub use channel::{Offer, ask, offer};
pub use history::{History, Moment, Odometer};
pub use ledger::{Blamed, Ledger};
pub use report::{Culprit, Ranking, Report, Session, Tally, Unsynced, clock_ms};
