//! A code's guaranteed t, found by playing every sequence of rewrites against it.

use std::cmp::Reverse;
use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashSet};

use cflashfs::code::BitUpdate;

/// What a search proved about t.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Guarantee {
    /// Every sequence of this many rewrites was tried, and none needed an erase.
    pub at_least: usize,
    /// Some sequence needed an erase after this many rewrites.
    pub at_most: usize,
}

impl Guarantee {
    /// t itself, if the search was exhaustive.
    pub fn exact(self) -> Option<usize> {
        (self.at_least == self.at_most).then_some(self.at_least)
    }
}

type State = Box<[u8]>;

/// The rewrites that a search may choose: the first few variables, among their first few values.
#[derive(Clone, Copy)]
struct Moves {
    variables: usize,
    values: u8,
}

/// Searches breadth first from erased cells. The search is exhaustive while no depth has more
/// than `width` new cell states. From there on it follows the `width` heaviest.
pub fn guaranteed_rewrites(code: &dyn BitUpdate, width: usize) -> Guarantee {
    let mut moves = Moves {
        variables: code.variables(),
        values: code.alphabet(),
    };
    let mut found = search(code, moves, width.max(1));
    // Heavy states miss the sequences that wear out a few cells and leave the others unused.
    // Those come from rewriting few variables.
    while found.exact().is_none() {
        match moves {
            Moves { variables: 2.., .. } => moves.variables = moves.variables.div_ceil(2),
            Moves { values: 3.., .. } => moves.values = moves.values.div_ceil(2),
            _ => break,
        }
        found.at_most = found.at_most.min(search(code, moves, width.max(1)).at_most);
    }
    found
}

fn search(code: &dyn BitUpdate, moves: Moves, width: usize) -> Guarantee {
    let mut states: Vec<State> = vec![vec![0; code.cells()].into()];
    let mut seen = FxHashSet::<State>::default();
    let (mut depth, mut exhaustive_depth) = (0, None);
    // It ends, because every rewrite raises a cell.
    while let Some(next) = successors(code, moves, &states) {
        depth += 1;
        if exhaustive_depth.is_none() {
            seen.extend(states);
        }
        // A state that fewer rewrites reach cannot make a shorter sequence now.
        states = next.into_iter().filter(|s| !seen.contains(s)).collect();
        if states.len() > width {
            exhaustive_depth.get_or_insert(depth);
            // Ties go by hash, so that the survivors are not all alike.
            states.sort_by_cached_key(|cells| {
                let weight: usize = cells.iter().map(|&level| usize::from(level)).sum();
                (Reverse(weight), FxBuildHasher.hash_one(cells))
            });
            states.truncate(width);
        }
    }
    Guarantee {
        at_least: exhaustive_depth.unwrap_or(depth),
        at_most: depth,
    }
}

/// The states one rewrite on, or `None` if some rewrite needs an erase.
fn successors(code: &dyn BitUpdate, moves: Moves, states: &[State]) -> Option<FxHashSet<State>> {
    let mut next = FxHashSet::<State>::default();
    let (mut word, mut cells) = (vec![0; code.variables()], vec![0; code.cells()]);
    for state in states {
        code.decode(state, &mut word).then_some(())?;
        for (index, &old) in word[..moves.variables].iter().enumerate() {
            for value in (0..moves.values).filter(|&value| value != old) {
                cells.copy_from_slice(state);
                code.update(&mut cells, index, value).then_some(())?;
                if !next.contains(&cells[..]) {
                    next.insert(cells[..].into());
                }
            }
        }
    }
    Some(next)
}
