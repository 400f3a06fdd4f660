//! A small word code as a table: every pattern that writes can lead to, with its word and the
//! pattern that each next word leads to.
//!
//! The table is filled from the code itself on first use. Damaged patterns, and codes with too
//! many patterns, are left to the code.

use std::sync::OnceLock;

use rustc_hash::FxHashMap;

use super::one_by_one::OneByOne;
use super::slice::{Slice, Sliced};
use crate::code::BitUpdate;

const MAX_WORD_BITS: usize = 4;
/// Enough for a floating code of 36 cells in one layer, in about 12 MB.
const MAX_STATES: usize = 1 << 17;
const REFUSED: u32 = u32::MAX;

pub(in crate::code) struct Tabled<C> {
    plain: OneByOne<C>,
    automaton: OnceLock<Option<Automaton>>,
}

struct Automaton {
    /// The state and the word of a pattern, whose bit p is plane p.
    states: FxHashMap<u64, (u32, u8)>,
    patterns: Vec<u64>,
    /// By state and word.
    next: Vec<[u32; 1 << MAX_WORD_BITS]>,
}

impl Automaton {
    fn new(code: &impl BitUpdate) -> Option<Self> {
        let (k, n, top) = (
            code.variables(),
            code.cells(),
            usize::from(code.levels() - 1),
        );
        if k > MAX_WORD_BITS || n * top > 64 {
            return None;
        }
        // The planes of cell 0 at each level.
        let columns: Vec<u64> = (0..=top)
            .map(|level| (0..level).map(|plane| 1 << (plane * n)).sum())
            .collect();
        let mut automaton = Self {
            states: [(0, (0, 0))].into_iter().collect(),
            patterns: vec![0],
            next: Vec::new(),
        };
        let mut new = vec![0; n];
        while let Some(&pattern) = automaton.patterns.get(automaton.next.len()) {
            let old: Vec<u8> = (0..n)
                .map(|cell| (pattern >> cell & columns[top]).count_ones() as u8)
                .collect();
            let mut next = [REFUSED; _];
            for word in 0..1 << k {
                new.copy_from_slice(&old);
                if code.write(&mut new, &[0, 1, 2, 3].map(|bit| word >> bit & 1)[..k]) {
                    let cells = new.iter().enumerate();
                    let pattern = cells
                        .map(|(cell, &level)| columns[usize::from(level)] << cell)
                        .sum();
                    next[usize::from(word)] = automaton.state(pattern, word)?;
                }
            }
            automaton.next.push(next);
        }
        Some(automaton)
    }

    /// The state of `pattern`, which is added if it is new. None if there are too many.
    fn state(&mut self, pattern: u64, word: u8) -> Option<u32> {
        let (state, _) = *self.states.entry(pattern).or_insert_with(|| {
            self.patterns.push(pattern);
            ((self.patterns.len() - 1) as u32, word)
        });
        (self.patterns.len() <= MAX_STATES).then_some(state)
    }
}

/// In each part of the slices, exchanges bit i of slice j with bit j of slice i. So the planes
/// become patterns: that of lane w is part w / 64 of slice w % 64. Missing slices are zero.
fn transpose(slices: &[Slice]) -> [Slice; 64] {
    let mut square = [Slice::NONE; 64];
    square[..slices.len()].copy_from_slice(slices);
    for distance in [32, 16, 8, 4, 2, 1] {
        let mask = u64::MAX / ((1 << distance) + 1);
        for pair in square.chunks_exact_mut(2 * distance) {
            let (low, high) = pair.split_at_mut(distance);
            for (low, high) in low.iter_mut().zip(high) {
                for (low, high) in low.0.iter_mut().zip(&mut high.0) {
                    let change = (*low >> distance ^ *high) & mask;
                    *low ^= change << distance;
                    *high ^= change;
                }
            }
        }
    }
    square
}

impl<C: BitUpdate> Tabled<C> {
    pub fn new(code: C) -> Self {
        Self {
            plain: OneByOne(code),
            automaton: OnceLock::new(),
        }
    }

    fn automaton(&self) -> Option<&Automaton> {
        self.automaton
            .get_or_init(|| Automaton::new(&self.plain.0))
            .as_ref()
    }
}

impl<C: BitUpdate> Sliced for Tabled<C> {
    fn word_bits(&self) -> usize {
        self.plain.word_bits()
    }

    fn cells(&self) -> usize {
        self.plain.cells()
    }

    fn decode(&self, planes: &[Slice], words: &mut [Slice], mut lanes: Slice) {
        let mut known = [Slice::NONE; MAX_WORD_BITS];
        if let Some(automaton) = self.automaton() {
            let patterns = transpose(planes);
            for lane in lanes.each() {
                if let Some(&(_, word)) = automaton.states.get(&patterns[lane % 64].0[lane / 64]) {
                    for (bit, known) in known.iter_mut().enumerate() {
                        known.flip(lane, word >> bit & 1);
                    }
                    lanes.flip(lane, 1);
                }
            }
        }
        self.plain.decode(planes, words, lanes);
        words
            .iter_mut()
            .zip(known)
            .for_each(|(bits, known)| *bits = *bits | known);
    }

    fn write(&self, planes: &mut [Slice], words: &[Slice], mut lanes: Slice) -> bool {
        if let Some(automaton) = self.automaton() {
            let mut patterns = transpose(planes);
            for lane in lanes.each() {
                let pattern = &mut patterns[lane % 64].0[lane / 64];
                let Some(&(state, _)) = automaton.states.get(pattern) else {
                    continue;
                };
                let word = words
                    .iter()
                    .rfold(0, |word, bits| word << 1 | usize::from(bits.bit(lane)));
                match automaton.next[state as usize][word] {
                    REFUSED => return false,
                    next => *pattern = automaton.patterns[next as usize],
                }
                lanes.flip(lane, 1);
            }
            planes.copy_from_slice(&transpose(&patterns)[..planes.len()]);
        }
        lanes == Slice::NONE || self.plain.write(planes, words, lanes)
    }
}
