//! Blame: which files and programs cause a mount's wear, and how that wear grows over time.
//!
//! A file's share is that of the flash bytes used, after compression and with its commits. The
//! memory for this is bounded, however many files come and go.

mod accounts;
mod channel;
mod files;
mod history;
mod ledger;
mod place;
mod programs;
mod report;
#[cfg(test)]
mod tests;
mod tracker;

pub use channel::{Server, ask, serve};
pub use history::{History, Moment, Odometer};
pub use ledger::{Blamed, Ledger};
pub use report::{Culprit, Ranking, Report, Session, Tally, Unsynced, clock_ms};
pub use tracker::{Blame, FileOp, Holder, Name, Thread};
