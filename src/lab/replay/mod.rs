//! Replay: a block trace or a synthetic workload on several schemes, under equal conditions.
//! The same flags and seed give the same figures, on any number of cores.
//!
//! `job` turns the flags into configurations, `run` feeds each its requests, `row` sums up their
//! seeds, and `output` and `export` show the result.

pub(super) mod api;
mod baselines;
mod cautions;
mod drive;
mod export;
mod fit;
mod interval;
mod job;
mod output;
mod row;
mod run;
mod scheme;
mod simulation;
pub mod steady;
#[cfg(test)]
mod tests;
mod trace;
mod workload;

pub use job::Job;
pub use output::Findings;
pub use run::Source;
pub use scheme::{Scheme, Setup};
pub use simulation::{Outcome, Piece, Simulation};
pub use trace::Action;
pub use workload::Workload;
