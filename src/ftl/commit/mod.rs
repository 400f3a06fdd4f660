//! Commits: what makes changes survive a power cut, and what finds them again after one.

pub(super) mod durable;
pub(super) mod export;
pub(super) mod journal;
pub(super) mod state;
pub(super) mod triage;
