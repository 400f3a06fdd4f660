//! Groups failing states into findings, one for each bug, and puts those into words.
//!
//! Failures are one bug if they concern the same file in the same way. Files count as the same if
//! their lasting names differ only in numbers, as those that a loop makes do.

mod words;

use std::collections::BTreeMap;
use std::path::Path;

use super::Verdict;
use super::history::{Action, History};
use super::shrink::{Cause, Judge};
use super::state::State;
use crate::Result;
use crate::text::printable;

/// One bug.
#[derive(Debug, serde::Serialize)]
pub struct Finding {
    /// How many of the judged states fail because of it.
    pub states: usize,
    /// The file or folder that it concerns, by the name that it had then.
    pub path: String,
    /// The program that made the change.
    pub program: String,
    pub cause: String,
    pub advice: String,
    /// What the checker said about the simplest of those states.
    pub output: String,
    /// That state.
    #[serde(skip)]
    pub state: State,
}

/// The sync that keeps a step.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Remedy {
    SyncFile,
    SyncFolder,
}

impl Remedy {
    fn of(action: Action) -> Self {
        match action {
            Action::Create | Action::Link | Action::Remove | Action::Rename => Self::SyncFolder,
            _ => Self::SyncFile,
        }
    }
}

/// The ways in which one file can go wrong, each of which takes a change of its own to mend.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Flaw {
    NotAtomic,
    /// The file itself: its bytes, or its first name.
    FileLost,
    NewNameLost,
    RemovalLost,
}

type Bug = (Flaw, String);

/// A path with `#` for each number, and for each word that looks like a hash or its first byte.
fn pattern(path: &Path) -> String {
    let mut pattern = String::new();
    for word in printable(path.as_os_str()).split_inclusive(|c: char| !c.is_alphanumeric()) {
        let letters = word.trim_end_matches(|c: char| !c.is_alphanumeric());
        let hash = letters.len() >= 8 || letters.len() == 2 && pattern.ends_with('/');
        let hash = hash && letters.chars().all(|c| c.is_ascii_hexdigit());
        for c in word.chars() {
            match c.is_ascii_digit() || hash && c.is_alphanumeric() {
                true if pattern.ends_with('#') => {}
                true => pattern.push('#'),
                false => pattern.push(c),
            }
        }
    }
    pattern
}

impl History {
    /// The same for the steps that one line of a program makes, as far as names can tell.
    fn signature(&self, step: usize) -> (Action, String) {
        let step = &self.steps[step];
        let lasting = match step.action {
            Action::Link | Action::Rename | Action::Remove => None,
            _ => step
                .file
                .and_then(|file| self.lasting_names.get(&file)?.as_ref()),
        };
        (step.action, pattern(lasting.unwrap_or(&step.path)))
    }

    /// The step whose file a cause is about.
    fn subject(&self, cause: Cause) -> usize {
        match cause {
            Cause::Unfinished { first, last } if self.steps[first].action == Action::Print => last,
            // A file is moved aside, and another is to take its name.
            Cause::Unfinished { first, last }
                if self.steps[first].from.as_ref() == Some(&self.steps[last].path) =>
            {
                last
            }
            Cause::Unfinished { first: step, .. }
            | Cause::Torn(step)
            | Cause::Lost { step, .. } => step,
        }
    }

    /// A store that comes only after output may as well have been made, and lost, before it.
    fn with_late_stores(&self, cause: Cause) -> Cause {
        match cause {
            Cause::Unfinished { first, last }
                if [first, last].map(|step| self.steps[step].action)
                    == [Action::Print, Action::Store] =>
            {
                Cause::Lost {
                    step: last,
                    later: first,
                }
            }
            other => other,
        }
    }

    fn bug(&self, cause: Cause) -> Bug {
        let (action, pattern) = self.signature(self.subject(cause));
        let flaw = match (cause, action) {
            (Cause::Unfinished { .. } | Cause::Torn(_), _) => Flaw::NotAtomic,
            (_, Action::Link | Action::Rename) => Flaw::NewNameLost,
            (_, Action::Remove) => Flaw::RemovalLost,
            _ => Flaw::FileLost,
        };
        (flaw, pattern)
    }

    /// The signatures of the calls that a state drops, each with whether it drops all of the call.
    fn dropped_calls(&self, state: &State) -> Vec<((Action, String), bool)> {
        let dropped: Vec<_> = state.dropped().collect();
        let calls = dropped.chunk_by(|a, b| self.effect(*a).step == self.effect(*b).step);
        let describe = |effects: &[_]| {
            let step = self.effect(effects[0]).step;
            (
                self.signature(step),
                effects.len() == self.steps[step].effects.len(),
            )
        };
        let mut calls: Vec<_> = calls.map(describe).collect();
        calls.dedup();
        calls
    }
}

struct Group {
    states: usize,
    simplest: State,
    /// The first cause that calls for each remedy.
    causes: BTreeMap<Remedy, Cause>,
}

/// The findings behind `failures`, in the order of their steps.
pub(super) fn group(
    history: &History,
    judge: &mut Judge<'_>,
    failures: Vec<State>,
) -> Result<Vec<Finding>> {
    let mut failures: Vec<_> = failures
        .into_iter()
        .map(|state| (history.dropped_calls(&state), state))
        .collect();
    failures
        .sort_by_key(|(calls, state)| (calls.len(), calls.iter().any(|call| !call.1), state.cut));
    let mut groups = BTreeMap::<Bug, Group>::new();
    // Shrinking takes many checks, so a state that looks like one before it shares its bug.
    let (mut by_shape, mut by_call) = (BTreeMap::new(), BTreeMap::new());
    for (calls, state) in failures {
        let shape = (calls.clone(), history.signature(state.cut - 1));
        let guilty = calls.iter().find_map(|(call, _)| by_call.get(call));
        let known = by_shape.get(&shape).or(guilty.filter(|_| calls.len() > 1));
        if let Some(group) = known.and_then(|bug| groups.get_mut(bug)) {
            group.states += 1;
            continue;
        }
        let (cause, simplest) = judge.shrink(&state)?;
        let cause = history.with_late_stores(cause);
        let (bug, subject) = (history.bug(cause), history.subject(cause));
        by_shape.insert(shape, bug.clone());
        by_call.insert(history.signature(subject), bug.clone());
        by_call.extend(
            calls
                .first()
                .filter(|_| calls.len() == 1)
                .map(|(call, _)| (call.clone(), bug.clone())),
        );
        let causes = BTreeMap::new();
        let group = groups.entry(bug).or_insert(Group {
            states: 0,
            simplest,
            causes,
        });
        group.states += 1;
        group
            .causes
            .entry(Remedy::of(history.steps[subject].action))
            .or_insert(cause);
    }

    let mut findings = Vec::new();
    for group in groups.into_values() {
        let causes: Vec<_> = group.causes.into_values().collect();
        let (subject, (cause, advice)) =
            (history.subject(causes[0]), words::explain(history, &causes));
        let finding = Finding {
            states: group.states,
            path: words::path(&history.steps[subject].path),
            program: history.steps[subject].program.to_string(),
            cause,
            advice,
            output: match judge.verdict(&group.simplest)? {
                Verdict::Broken(said) => said,
                Verdict::Sound => String::new(),
            },
            state: group.simplest,
        };
        findings.push((subject, finding));
    }
    findings.sort_by_key(|(subject, _)| *subject);
    Ok(findings.into_iter().map(|(_, finding)| finding).collect())
}
