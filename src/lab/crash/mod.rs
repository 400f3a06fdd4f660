//! Finds missing syncs: builds the states that a power cut may leave of a recording, has a checker
//! judge each, and explains the failures.
//!
//! `model` has the rules of what a filesystem may lose. `effects` splits the calls under those
//! rules into a `history`, of which `state` builds one outcome. `search` picks the states, `shrink`
//! reduces a failing one to its cause, and `finding` puts that into words. For one recording and
//! seed, and a checker that judges equal states alike, the result is always the same.

mod digest;
mod effects;
mod export;
mod finding;
mod history;
mod model;
mod search;
mod shrink;
mod state;

pub use digest::tree_digest;
pub use export::export;
pub use finding::Finding;
pub use history::History;
pub use model::{Model, Rule};
pub use search::{Search, search};
pub use state::State;

use crate::lab::recording::Tree;
use crate::{Error, Result};

/// What a checker made of a state.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Sound,
    /// With what the checker said.
    Broken(String),
}

/// Judges states. An error ends the test.
pub trait Checker {
    /// Judges a tree, given what the command had printed by then.
    fn check(&self, tree: Tree, printed: &[u8]) -> Result<Verdict>;

    /// Judges many states, in any order, and gives the verdicts in theirs.
    fn check_all(&self, history: &History, states: &[State]) -> Result<Vec<Verdict>> {
        let check = |state| self.check(history.build(state)?, history.printed(state));
        states.iter().map(check).collect()
    }

    /// Is asked often during long work.
    fn go_on(&self) -> Result<()> {
        Ok(())
    }
}

/// The result of a test.
pub struct Report {
    /// How many distinct states were judged, without those that only served to find a cause.
    pub states: usize,
    /// Whether the model allows no others.
    pub exhaustive: bool,
    pub findings: Vec<Finding>,
}

/// Judges up to `max_states` states of `history`. It is an error if the checker rejects the
/// starting or the final state, since then its verdicts say nothing about cuts.
pub fn test(
    history: &History,
    checker: &dyn Checker,
    max_states: usize,
    seed: u64,
) -> Result<Report> {
    let mut judge = shrink::Judge::new(history, checker);
    for (name, cut) in [("starting", 0), ("final", history.steps.len())] {
        if let Verdict::Broken(said) = judge.verdict(&State::prefix(cut))? {
            return Err(Error::Invalid(format!(
                "the checker rejects the {name} state, which no cut has touched, so the test is \
                 wrong: {}",
                said.trim()
            )));
        }
    }
    let Search { states, exhaustive } = search(history, max_states, seed, || checker.go_on())?;
    let count = states.len();
    let failures = judge.failures_among(states)?;
    Ok(Report {
        states: count,
        exhaustive,
        findings: finding::group(history, &mut judge, failures)?,
    })
}
