//! Reduces a failing state to its cause: the fewest lost calls, and the earliest cut.

use rustc_hash::FxHashMap;

use super::history::{EffectId, History};
use super::state::State;
use super::{Checker, Verdict};
use crate::Result;

/// Why a state fails. Numbers are steps.
#[derive(Clone, Copy, Debug)]
pub(super) enum Cause {
    /// Nothing is lost: the files are unsound from `first` until `last` has been done.
    Unfinished { first: usize, last: usize },
    /// Only a part of one call has survived.
    Torn(usize),
    /// A call is lost, although a `later` one has survived or printed.
    Lost { step: usize, later: usize },
}

/// A checker that is asked about each distinct state once.
pub(super) struct Judge<'a> {
    history: &'a History,
    checker: &'a dyn Checker,
    verdicts: FxHashMap<(u128, usize), Verdict>,
}

/// The last number, on the way from `from` to `to`, for which `holds` is true. It holds for `from`.
/// The strides start small, so the answer is the nearest one even where `holds` comes and goes.
fn reach(from: usize, to: usize, mut holds: impl FnMut(usize) -> Result<bool>) -> Result<usize> {
    let at = |distance| {
        if to < from {
            from - distance
        } else {
            from + distance
        }
    };
    let (mut good, mut bad) = (0, from.abs_diff(to) + 1);
    while good + 1 < bad {
        let probe = (good + good / 2 + 1).min(good.midpoint(bad));
        *(if holds(at(probe))? {
            &mut good
        } else {
            &mut bad
        }) = probe;
    }
    Ok(at(good))
}

impl<'a> Judge<'a> {
    pub fn new(history: &'a History, checker: &'a dyn Checker) -> Self {
        let verdicts = FxHashMap::default();
        Self {
            history,
            checker,
            verdicts,
        }
    }

    pub fn verdict(&mut self, state: &State) -> Result<Verdict> {
        self.checker.go_on()?;
        let (history, identity) = (self.history, self.history.identity(state)?);
        if !self.verdicts.contains_key(&identity) {
            let verdict = self
                .checker
                .check(history.build(state)?, history.printed(state))?;
            self.verdicts.insert(identity, verdict);
        }
        Ok(self.verdicts[&identity].clone())
    }

    fn fails(&mut self, state: &State) -> Result<bool> {
        Ok(self.verdict(state)? != Verdict::Sound)
    }

    /// Judges many distinct states at once. Those that were judged before must have been sound.
    pub fn failures_among(&mut self, states: Vec<State>) -> Result<Vec<State>> {
        let (mut identities, mut new) = (Vec::new(), Vec::new());
        for state in states {
            self.checker.go_on()?;
            let identity = self.history.identity(&state)?;
            if !self.verdicts.contains_key(&identity) {
                identities.push(identity);
                new.push(state);
            }
        }
        let verdicts = self.checker.check_all(self.history, &new)?;
        let judged = new.into_iter().zip(&verdicts);
        let failures = judged
            .filter_map(|(state, verdict)| (*verdict != Verdict::Sound).then_some(state))
            .collect();
        self.verdicts.extend(identities.into_iter().zip(verdicts));
        Ok(failures)
    }

    /// A failing state that loses no call that it could keep. It keeps early ones by preference,
    /// since losing those takes later ones along.
    fn fewest_lost(&mut self, state: &State) -> Result<State> {
        let (history, lost) = (self.history, self.history.lost(state));
        let same_call =
            |a: &EffectId, b: &EffectId| history.effect(*a).step == history.effect(*b).step;
        let calls: Vec<_> = lost.chunk_by(same_call).collect();
        let (mut needed, mut rest) = (Vec::new(), &calls[..]);
        loop {
            let with = |more: &[&[EffectId]]| {
                history.state(state.cut, [&needed[..], &more.concat()].concat())
            };
            if rest.is_empty() || self.fails(&with(&[]))? {
                return Ok(with(&[]));
            }
            let first = reach(0, rest.len() - 1, |kept| self.fails(&with(&rest[kept..])))?;
            needed.extend(rest[first]);
            rest = &rest[first + 1..];
        }
    }

    /// The cause of a failing state, and the simplest state that shows it.
    pub fn shrink(&mut self, state: &State) -> Result<(Cause, State)> {
        let (history, mut state) = (self.history, state.clone());
        loop {
            state = self.fewest_lost(&state)?;
            let at = |cut| history.state(cut, state.dropped());
            // The starting state is sound.
            let earliest = reach(state.cut, 1, |cut| self.fails(&at(cut)))?;
            if earliest == state.cut {
                break;
            }
            state = at(earliest);
        }
        let later = state.cut - 1;
        let Some(step) = state.dropped().next().map(|id| history.effect(id).step) else {
            let last = reach(state.cut, history.steps.len() - 1, |cut| {
                self.fails(&State::prefix(cut))
            })?;
            return Ok((Cause::Unfinished { first: later, last }, state));
        };
        // No sync helps a call in a stretch that is unsound even if nothing is lost.
        for prefix in [step, step + 1].map(State::prefix) {
            if self.fails(&prefix)? {
                return self.shrink(&prefix);
            }
        }
        Ok((
            if step == later {
                Cause::Torn(step)
            } else {
                Cause::Lost { step, later }
            },
            state,
        ))
    }
}
