//! A small word code as a table: every pattern that writes can lead to, with its word and the
//! pattern that each next word leads to.
//!
//! The table is filled from the code itself on first use. Damaged patterns, and codes with too
//! many patterns, are left to the code.

use std::sync::OnceLock;

use rustc_hash::FxHashMap;

use super::BitUpdate;
use super::words::{OneByOne, Sliced, each};

const MAX_WORD_BITS: usize = 4;
/// Enough for a floating code of 36 cells in one layer, in about 12 MB.
const MAX_STATES: usize = 1 << 17;
const REFUSED: u32 = u32::MAX;

pub(super) struct Tabled<C> {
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

/// Exchanges bit i of word j with bit j of word i. Missing words are zero.
fn transpose(words: &[u64]) -> [u64; 64] {
    let mut square = [0; 64];
    square[..words.len()].copy_from_slice(words);
    for distance in [32, 16, 8, 4, 2, 1] {
        let mask = u64::MAX / ((1 << distance) + 1);
        for pair in square.chunks_exact_mut(2 * distance) {
            let (low, high) = pair.split_at_mut(distance);
            for (low, high) in low.iter_mut().zip(high) {
                let change = (*low >> distance ^ *high) & mask;
                *low ^= change << distance;
                *high ^= change;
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

    fn planes(&self) -> usize {
        self.plain.planes()
    }

    fn decode(&self, planes: &[u64], words: &mut [u64], mut lanes: u64) {
        let mut known = [0; MAX_WORD_BITS];
        if let Some(automaton) = self.automaton() {
            let patterns = transpose(planes);
            for lane in each(lanes) {
                if let Some(&(_, word)) = automaton.states.get(&patterns[lane as usize]) {
                    known =
                        std::array::from_fn(|bit| known[bit] | u64::from(word >> bit & 1) << lane);
                    lanes ^= 1 << lane;
                }
            }
        }
        self.plain.decode(planes, words, lanes);
        words
            .iter_mut()
            .zip(known)
            .for_each(|(bits, known)| *bits |= known);
    }

    fn write(&self, planes: &mut [u64], words: &[u64], mut lanes: u64) -> bool {
        if let Some(automaton) = self.automaton() {
            let mut patterns = transpose(planes);
            for lane in each(lanes) {
                let pattern = &mut patterns[lane as usize];
                let Some(&(state, _)) = automaton.states.get(pattern) else {
                    continue;
                };
                let word = words
                    .iter()
                    .rfold(0, |word, bits| word << 1 | (bits >> lane & 1) as usize);
                match automaton.next[state as usize][word] {
                    REFUSED => return false,
                    next => *pattern = automaton.patterns[next as usize],
                }
                lanes ^= 1 << lane;
            }
            planes.copy_from_slice(&transpose(&patterns)[..planes.len()]);
        }
        lanes == 0 || self.plain.write(planes, words, lanes)
    }
}
