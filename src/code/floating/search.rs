//! A code's guaranteed t, found by playing every sequence of rewrites against it.

use std::cmp::Reverse;
use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashSet};

use crate::code::BitUpdate;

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

/// Searches breadth first from erased cells. The search is exhaustive while no depth has more
/// than `width` cell states. From there on it follows the `width` heaviest.
pub fn guaranteed_rewrites(code: &dyn BitUpdate, width: usize) -> Guarantee {
    let mut states = vec![vec![0; code.cells()].into_boxed_slice()];
    let (mut depth, mut exhaustive_depth) = (0, None);
    // It ends, because every rewrite raises a cell.
    while let Some(next) = successors(code, &states) {
        depth += 1;
        states = next;
        if states.len() > width.max(1) {
            exhaustive_depth.get_or_insert(depth);
            // Ties go by hash, so that the survivors are not all alike.
            states.sort_by_cached_key(|cells| {
                let weight: usize = cells.iter().map(|&level| usize::from(level)).sum();
                (Reverse(weight), FxBuildHasher.hash_one(cells))
            });
            states.truncate(width.max(1));
        }
    }
    Guarantee {
        at_least: exhaustive_depth.unwrap_or(depth),
        at_most: depth,
    }
}

/// The states one rewrite on, or `None` if some rewrite needs an erase.
fn successors(code: &dyn BitUpdate, states: &[Box<[u8]>]) -> Option<Vec<Box<[u8]>>> {
    let mut next = FxHashSet::<Box<[u8]>>::default();
    let (mut word, mut cells) = (vec![0; code.variables()], vec![0; code.cells()]);
    for state in states {
        code.decode(state, &mut word).then_some(())?;
        for (index, &old) in word.iter().enumerate() {
            for value in (0..code.alphabet()).filter(|&value| value != old) {
                cells.copy_from_slice(state);
                code.update(&mut cells, index, value).then_some(())?;
                if !next.contains(&cells[..]) {
                    next.insert(cells[..].into());
                }
            }
        }
    }
    Some(next.into_iter().collect())
}
