//! The indexless codes at a mount's speed, for words small enough for tables.
//!
//! A sub-block's one-bit cells index a table that says what it holds and what its next write
//! is. The tables are filled from the plain code, and a test holds the two to the same levels.
//! Each sub-block is a group of v-cells of its own.

use super::{Indexless, SubBlock};
use crate::code::vcell::Group;
use crate::code::words::span;
use crate::code::{Attempt, Rewrite};

const MAX_SUB_BLOCK_BITS: usize = 16;
/// A word's cells fit a `u128` at any bit offset.
const MAX_WORD_BITS: usize = 120;
const MAX_SUB_BLOCKS: usize = 16;

/// What a pattern of a sub-block's cells means.
#[derive(Clone, Copy, Default)]
struct Entry {
    /// The bit of the word that it stores, as a mask; 0 unless it is active.
    owns: u8,
    /// `owns` if that bit is a one.
    value: u8,
    /// The cell that its next write charges, as a mask.
    next: u16,
}

pub(in crate::code) struct Tabled {
    code: Indexless,
    sub_blocks: usize,
    sub_block_bits: usize,
    word_bits: usize,
    /// Both by a sub-block's pattern.
    entries: Vec<Entry>,
    parsed: Vec<SubBlock>,
    /// By charge × k + index.
    patterns: Vec<u16>,
}

impl Tabled {
    /// None if the code's words are too large, or do not divide a byte.
    pub fn new(code: Indexless) -> Option<Self> {
        let (k, levels) = (code.spec.k, code.spec.levels);
        let group = Group { cells: k, levels };
        let (sub_blocks, word_bits) = (
            code.spec.n / k,
            Group {
                cells: code.spec.n,
                levels,
            }
            .bits(),
        );
        let small = group.bits() <= MAX_SUB_BLOCK_BITS
            && word_bits <= MAX_WORD_BITS
            && sub_blocks <= MAX_SUB_BLOCKS;
        if !small || 8 % k != 0 {
            return None;
        }
        let subs = (0..=code.full)
            .flat_map(|charge| (0..k as u16).map(move |index| code.charged(index, charge)));
        let pattern = |sub| {
            let (mut bytes, levels) = ([0; 2], code.levels_of(sub).collect::<Vec<_>>());
            group.raise(&mut bytes, 0, &vec![0; k], &levels);
            u16::from_le_bytes(bytes)
        };
        let patterns: Vec<u16> = subs.clone().map(pattern).collect();
        let mut entries = vec![Entry::default(); 1 << group.bits()];
        let mut parsed = vec![code.full(); entries.len()];
        for (place, sub) in subs.enumerate() {
            let pattern = patterns[place];
            parsed[usize::from(pattern)] = sub;
            if let Some(index) = sub.index {
                entries[usize::from(pattern)] = Entry {
                    owns: 1 << index,
                    value: ((sub.charge % 2) as u8) << index,
                    next: patterns[place + k] ^ pattern,
                };
            }
        }
        Some(Self {
            code,
            sub_blocks,
            sub_block_bits: group.bits(),
            word_bits,
            entries,
            parsed,
            patterns,
        })
    }

    /// The pattern of each sub-block of a word.
    #[inline]
    fn split(&self, mut cells: u128) -> impl Iterator<Item = usize> {
        (0..self.sub_blocks).map(move |_| {
            let pattern = cells as usize & (self.entries.len() - 1);
            cells >>= self.sub_block_bits % 32;
            pattern
        })
    }

    #[inline]
    fn decode(&self, cells: u128) -> u8 {
        self.split(cells)
            .fold(0, |word, pattern| word ^ self.entries[pattern].value)
    }

    /// The cells to charge so that `cells` hold `word`.
    #[inline]
    fn encode(&self, cells: u128, word: u8) -> Option<u128> {
        let mut flips = word ^ self.decode(cells);
        let mut charged = 0;
        for (place, pattern) in self.split(cells).enumerate() {
            let entry = self.entries[pattern];
            // No branch: random data would defeat its prediction.
            let next = entry.next * u16::from(flips & entry.owns != 0);
            charged |= u128::from(next) << (place * self.sub_block_bits);
            flips &= !entry.owns;
        }
        if flips == 0 {
            return Some(charged);
        }
        let mut block = [SubBlock::default(); MAX_SUB_BLOCKS];
        let block = &mut block[..self.sub_blocks];
        for (sub, pattern) in block.iter_mut().zip(self.split(cells | charged)) {
            *sub = self.parsed[pattern];
        }
        while flips != 0 {
            let index = flips.trailing_zeros() as u16;
            let place = self.code.assign(block, index)?;
            let pattern =
                self.patterns[block[place].charge as usize * self.code.spec.k + usize::from(index)];
            charged |= u128::from(pattern) << (place * self.sub_block_bits);
            flips &= flips - 1;
        }
        Some(charged)
    }
}

/// The cells from bit `at` on, with zeros past the end.
#[inline]
fn load(cells: &[u8], at: usize) -> u128 {
    let rest = &cells[at / 8..];
    let bytes = rest.first_chunk().copied().unwrap_or_else(|| {
        let mut bytes = [0; 16];
        bytes[..rest.len()].copy_from_slice(rest);
        bytes
    });
    u128::from_le_bytes(bytes) >> (at % 8)
}

impl Rewrite for Tabled {
    fn cell_bytes(&self, len: usize) -> usize {
        (len * 8 / self.code.spec.k * self.word_bits).div_ceil(8)
    }

    fn burst(&self) -> usize {
        span(self.code.spec.k)
    }

    fn read(&self, len: usize, cells: &[u8], data: &mut [u8]) {
        let (k, size) = (self.code.spec.k, self.cell_bytes(len));
        for (segment, data) in data.chunks_mut(len).enumerate() {
            let mut at = segment * size * 8;
            for byte in data {
                *byte = 0;
                for shift in (0..8).step_by(k) {
                    *byte |= self.decode(load(cells, at)) << shift;
                    at += self.word_bits;
                }
            }
        }
    }

    fn write(&self, attempts: &[Attempt], raised: &mut [u8]) -> u32 {
        let Attempt { data, cells } = attempts[0];
        let k = self.code.spec.k;
        // New charge is gathered first, because stores that overlap loads would stall them.
        let (mut at, mut carry) = (0, 0);
        for &byte in data {
            for shift in (0..8).step_by(k) {
                let word = byte >> shift & u8::MAX >> (8 - k);
                let Some(charged) = self.encode(load(cells, at), word) else {
                    return 0;
                };
                let charged = charged << (at % 8) | carry;
                let rest = &mut raised[at / 8..];
                match rest.first_chunk_mut() {
                    Some(bytes) => *bytes = charged.to_le_bytes(),
                    None => rest.copy_from_slice(&charged.to_le_bytes()[..rest.len()]),
                }
                carry = charged >> ((at % 8 + self.word_bits) / 8 * 8);
                at += self.word_bits;
            }
        }
        raised
            .iter_mut()
            .zip(cells)
            .for_each(|(new, old)| *new |= old);
        1
    }
}
