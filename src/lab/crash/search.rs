//! Picks the states to judge: all of them where there are few, and else the most telling.
//!
//! Four sources take turns, so that a long recording spends its budget on each: every prefix,
//! each call lost alone, each part of a call lost alone, and then all or seeded subsets.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use fastrand::Rng;
use rustc_hash::FxHashSet;

use super::history::{Action, Change, EffectId, History};
use super::state::State;
use crate::Result;

/// Many subsets give the same tree, so this many are listed for each state of the budget.
const SUBSETS_PER_STATE: usize = 16;
/// So few subsets cost nothing to list, and so many some tens of megabytes.
const SUBSETS: RangeInclusive<usize> = 1 << 12..=1 << 19;
/// No subset is picked from more parts than these.
const MOST_AT_RISK: usize = 1024;
/// A search that cannot be complete ends after this many states in a row that it knew already.
const PATIENCE: usize = 2000;

/// Distinct states. The first is the start, and the second the end, if that differs.
pub struct Search {
    pub states: Vec<State>,
    /// Whether the model allows no others.
    pub exhaustive: bool,
}

type Source<'a> = Box<dyn Iterator<Item = State> + 'a>;

fn shuffled<T>(items: impl IntoIterator<Item = T>, rng: &mut Rng) -> Vec<T> {
    let mut items: Vec<_> = items.into_iter().collect();
    rng.shuffle(&mut items);
    items
}

/// The cuts just before a sync, before output, and at the end. Any other cut leaves nothing that
/// the next of these could not leave too, by losing the steps between them.
fn widest_cuts(history: &History) -> Vec<usize> {
    let narrows = |&cut: &usize| {
        let next = history.steps.get(cut);
        next.is_none_or(|step| matches!(step.action, Action::Sync | Action::Print))
    };
    (0..=history.steps.len()).filter(narrows).collect()
}

/// Each group of effects lost alone, at every cut at which it can be: the last such cut first,
/// and then those nearest to it.
fn each_alone(history: &History, groups: Vec<Vec<EffectId>>) -> Source<'_> {
    let cuts = |group: &[EffectId]| {
        let effects = group.iter().map(|&id| history.effect(id));
        let last = effects
            .map(|effect| effect.synced_by.unwrap_or(history.steps.len()))
            .max()?;
        Some(std::iter::once(last).chain(history.effect(group[0]).step + 1..last))
    };
    let with_cuts = groups
        .into_iter()
        .filter_map(|group| Some((cuts(&group)?, group)));
    let mut queue: VecDeque<_> = with_cuts.collect();
    Box::new(std::iter::from_fn(move || {
        loop {
            let (mut cuts, group) = queue.pop_front()?;
            if let Some(cut) = cuts.next() {
                let state = history.state(cut, group.iter().copied());
                queue.push_back((cuts, group));
                return Some(state);
            }
        }
    }))
}

/// Every state, unless that takes more than `most` subsets.
fn all_subsets(history: &History, most: usize) -> Option<Vec<State>> {
    let mut all = Vec::new();
    for cut in widest_cuts(history) {
        let at_risk: Vec<_> = history.at_risk(cut).take(MOST_AT_RISK + 1).collect();
        if at_risk.len() > MOST_AT_RISK {
            return None;
        }
        let places = |&id: &EffectId| -> Vec<usize> {
            let needs = history.effect(id).needs.iter();
            needs
                .filter_map(|need| at_risk.binary_search(need).ok())
                .collect()
        };
        let needs: Vec<_> = at_risk.iter().map(places).collect();
        let (mut lost, mut dropped) = (vec![false; at_risk.len()], Vec::new());
        loop {
            all.push(history.state(cut, dropped.iter().map(|&place| at_risk[place])));
            if all.len() > most {
                return None;
            }
            // As in counting: drop the last that is kept, and restore all after it that can be.
            let Some(last) = lost.iter().rposition(|&lost| !lost) else {
                break;
            };
            dropped.retain(|&place| place < last);
            dropped.push(last);
            lost[last] = true;
            for later in last + 1..lost.len() {
                lost[later] = needs[later].iter().any(|&need| lost[need]);
            }
        }
    }
    Some(all)
}

fn seeded_subsets(history: &History, mut rng: Rng) -> Source<'_> {
    let cuts = widest_cuts(history);
    Box::new(std::iter::repeat_with(move || {
        let cut = cuts[rng.usize(..cuts.len())];
        let mut at_risk: Vec<_> = history.at_risk(cut).collect();
        // Nearly any subset loses some growth of a file, which hides all its bytes after that.
        if rng.bool() {
            at_risk.retain(|&id| !matches!(history.effect(id).change, Change::Grow(_)));
        }
        let same_call =
            |a: &EffectId, b: &EffectId| history.effect(*a).step == history.effect(*b).step;
        let groups: Vec<_> = match rng.bool() {
            true => at_risk.chunk_by(same_call).collect(),
            false => at_risk.chunks(at_risk.len() / MOST_AT_RISK + 1).collect(),
        };
        // From about two of them to nearly all.
        let few = (2.0 / groups.len() as f64).min(0.5);
        let share = [few, few.sqrt() / 2.0, 0.5, 1.0 - few][rng.usize(..4)];
        let dropped = groups.into_iter().filter(|_| rng.f64() < share);
        history.state(cut, dropped.flatten().copied())
    }))
}

/// Finds up to `max_states` distinct states, and always the first and the last. `go_on` is asked
/// before each.
pub fn search(
    history: &History,
    max_states: usize,
    seed: u64,
    go_on: impl Fn() -> Result<()>,
) -> Result<Search> {
    let (mut rng, steps) = (Rng::with_seed(seed), history.steps.len());
    let prefixes = shuffled(0..=steps, &mut rng).into_iter().map(State::prefix);
    let bare = shuffled(widest_cuts(history), &mut rng).into_iter();
    let bare = bare.map(|cut| history.state(cut, history.at_risk(cut)));
    let calls = (0..steps).map(|step| history.effects_of(step).collect());
    let is_bytes = |id: &EffectId| matches!(history.effect(*id).change, Change::Bytes(_));
    let bytes = (0..steps).map(|step| history.effects_of(step).filter(is_bytes).collect());
    let singles = (0..history.effects.len()).map(|id| vec![EffectId(id)]);
    let parts = [shuffled(bytes, &mut rng), shuffled(singles, &mut rng)].concat();
    let all = all_subsets(
        history,
        max_states
            .saturating_mul(SUBSETS_PER_STATE)
            .clamp(*SUBSETS.start(), *SUBSETS.end()),
    );
    let listed = all.is_some();
    let mut sources: Vec<Source<'_>> = vec![
        Box::new(prefixes.chain(bare)),
        each_alone(history, shuffled(calls, &mut rng)),
        each_alone(history, parts),
        match all {
            Some(all) => Box::new(shuffled(all, &mut rng).into_iter()),
            None => seeded_subsets(history, rng.fork()),
        },
    ];

    let (mut states, mut seen, mut known) = (Vec::new(), FxHashSet::default(), 0);
    let mut round = vec![State::prefix(0), history.last_state()];
    let max_states = max_states.max(round.len());
    while !round.is_empty() && (listed || known < PATIENCE) {
        for state in round {
            go_on()?;
            if !seen.insert(history.identity(&state)?) {
                known += 1;
            } else if states.len() == max_states {
                return Ok(Search {
                    states,
                    exhaustive: false,
                });
            } else {
                states.push(state);
                known = 0;
            }
        }
        round = Vec::new();
        sources.retain_mut(|source| source.next().map(|state| round.push(state)).is_some());
    }
    Ok(Search {
        states,
        exhaustive: listed,
    })
}
