//! Runs a bit-update code on a page: data is cut into words, each in v-cells of its own.
//!
//! A segment is stored as planes with one bit for each word: plane j × n + c is bit j of
//! v-cell c. So a machine word holds a slice through 64 words, and a code may work on all at
//! once. Any other code is run word by word.

use std::array::from_fn;
use std::num::NonZero;

use super::{Attempt, BitUpdate, Rewrite, Wear, vcell};

/// A code for 64 words at a time. Bit w of `planes[p]` is plane p of word w, and bit w of
/// `words[i]` is its bit i.
pub(super) trait Sliced: Send + Sync {
    fn word_bits(&self) -> usize;

    fn planes(&self) -> usize;

    /// Reads at least the words that `lanes` selects.
    fn decode(&self, planes: &[u64], words: &mut [u64], lanes: u64);

    /// Makes the words that `lanes` selects decode as `words`. False if one cannot.
    fn write(&self, planes: &mut [u64], words: &[u64], lanes: u64) -> bool;
}

/// Runs a code of binary variables on one word after another. A word is accepted only if it
/// decodes again, so the code need not make sense of damaged cells.
pub(super) struct OneByOne<C>(pub C);

/// The positions of the set bits.
pub(super) fn each(mut lanes: u64) -> impl Iterator<Item = u32> {
    std::iter::from_fn(move || {
        let lane = NonZero::new(lanes)?.trailing_zeros();
        lanes &= lanes - 1;
        Some(lane)
    })
}

impl<C: BitUpdate> OneByOne<C> {
    fn levels(&self, planes: &[u64], lane: u32, levels: &mut [u8]) {
        levels.fill(0);
        for layer in planes.chunks(levels.len()) {
            for (level, plane) in levels.iter_mut().zip(layer) {
                *level += (plane >> lane) as u8 & 1;
            }
        }
    }
}

impl<C: BitUpdate> Sliced for OneByOne<C> {
    fn word_bits(&self) -> usize {
        self.0.variables()
    }

    fn planes(&self) -> usize {
        self.0.cells() * usize::from(self.0.levels() - 1)
    }

    fn decode(&self, planes: &[u64], words: &mut [u64], lanes: u64) {
        let (mut levels, mut word) = (vec![0; self.0.cells()], vec![0; words.len()]);
        words.fill(0);
        for lane in each(lanes) {
            self.levels(planes, lane, &mut levels);
            if self.0.decode(&levels, &mut word) {
                for (bits, &bit) in words.iter_mut().zip(&word) {
                    *bits |= u64::from(bit) << lane;
                }
            }
        }
    }

    fn write(&self, planes: &mut [u64], words: &[u64], lanes: u64) -> bool {
        let cells = self.0.cells();
        let (mut old, mut new) = (vec![0; cells], vec![0; cells]);
        let (mut word, mut stored) = (vec![0; words.len()], vec![0; words.len()]);
        // Bit w of `rises[j × n + c]`: v-cell c of word w rises by more than j levels.
        let mut rises = vec![0; planes.len()];
        for lane in each(lanes) {
            for (bit, bits) in word.iter_mut().zip(words) {
                *bit = (bits >> lane) as u8 & 1;
            }
            self.levels(planes, lane, &mut old);
            new.copy_from_slice(&old);
            if !(self.0.write(&mut new, &word)
                && self.0.decode(&new, &mut stored)
                && stored == word)
            {
                return false;
            }
            for (cell, (new, old)) in new.iter().zip(&old).enumerate() {
                (0..usize::from(new - old))
                    .for_each(|rise| rises[rise * cells + cell] |= 1 << lane);
            }
        }
        for mask in rises.chunks_mut(cells) {
            vcell::raise(planes.chunks_mut(cells), mask);
        }
        true
    }
}

/// Eight bytes from `at` on, with zeros past the end.
fn load(bytes: &[u8], at: usize) -> u64 {
    let rest = bytes.get(at..).unwrap_or_default();
    match rest.first_chunk() {
        Some(chunk) => u64::from_le_bytes(*chunk),
        None => rest
            .iter()
            .rfold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}

/// Sets `bits` in the eight bytes from `at` on, as far as they exist.
fn merge(bytes: &mut [u8], at: usize, bits: u64) {
    let rest = bytes.get_mut(at..).unwrap_or_default();
    match rest.first_chunk_mut() {
        Some(chunk) => *chunk = (u64::from_le_bytes(*chunk) | bits).to_le_bytes(),
        None => rest
            .iter_mut()
            .zip(bits.to_le_bytes())
            .for_each(|(byte, bits)| *byte |= bits),
    }
}

/// Exchanges bit i of byte j with bit j of byte i.
fn transpose(bytes: [u8; 8]) -> [u8; 8] {
    let mut square = u64::from_le_bytes(bytes);
    for (distance, mask) in [
        (7, 0x00AA_00AA_00AA_00AA),
        (14, 0x0000_CCCC_0000_CCCC),
        (28, 0xF0F0_F0F0),
    ] {
        let change = (square ^ square >> distance) & mask;
        square ^= change ^ change << distance;
    }
    square.to_le_bytes()
}

/// Byte i of an entry is bit i of its index.
static SPREAD: [u64; 256] = {
    let mut table = [0; 256];
    let mut byte = 1;
    while byte < 256 {
        table[byte] = table[byte / 2] << 8 | byte as u64 & 1;
        byte += 1;
    }
    table
};

/// A word code as a rewrite code.
pub(super) struct Words<S>(pub S);

impl<S: Sliced> Words<S> {
    /// The bytes of a plane. Each is a group of eight words, which is k bytes of data.
    fn plane_bytes(&self, len: usize) -> usize {
        len.div_ceil(self.0.word_bits())
    }

    /// Loads the slice that starts at byte `at` of each plane, and returns its lanes.
    fn load_slice(cells: &[u8], at: usize, planes: &mut [u64]) -> u64 {
        let size = cells.len() / planes.len();
        let lanes = u64::MAX >> (64 - 8 * (size - at).min(8));
        for (plane, bits) in planes.iter_mut().enumerate() {
            *bits = load(cells, plane * size + at) & lanes;
        }
        lanes
    }

    /// Turns the data of up to 64 words into a slice for each bit.
    fn slice(&self, data: &[u8], words: &mut [u64]) {
        let k = self.0.word_bits();
        words.fill(0);
        for group in 0..self.plane_bytes(data.len()) {
            let short = load(data, group * k);
            for (digit, words) in words[..k].chunks_mut(8).enumerate() {
                let digits = from_fn(|lane| match lane * k + 8 * digit {
                    place if k <= 8 => (short >> place) as u8,
                    place => (load(data, group * k + place / 8) >> (place % 8)) as u8,
                });
                for (bits, byte) in words.iter_mut().zip(transpose(digits)) {
                    *bits |= u64::from(byte) << (8 * group);
                }
            }
        }
    }

    /// The inverse of `slice`, into zeroed data.
    fn unslice(&self, words: &[u64], data: &mut [u8]) {
        let k = self.0.word_bits();
        for group in 0..self.plane_bytes(data.len()) {
            let mut short = 0;
            for (digit, words) in words[..k].chunks(8).enumerate() {
                let bytes =
                    from_fn(|bit| words.get(bit).map_or(0, |bits| (bits >> (8 * group)) as u8));
                for (lane, value) in transpose(bytes).map(u64::from).into_iter().enumerate() {
                    match lane * k + 8 * digit {
                        place if k <= 8 => short |= value << place,
                        place => merge(data, group * k + place / 8, value << (place % 8)),
                    }
                }
            }
            let bytes = data[group * k..].iter_mut().take(k);
            bytes
                .zip(short.to_le_bytes())
                .for_each(|(byte, bits)| *byte |= bits);
        }
    }
}

impl<S: Sliced> Rewrite for Words<S> {
    fn cell_bytes(&self, len: usize) -> usize {
        self.plane_bytes(len) * self.0.planes()
    }

    fn burst(&self) -> usize {
        let k = self.0.word_bits();
        (0..8)
            .map(|word| (word * k % 8 + k).div_ceil(8))
            .fold(1, usize::max)
    }

    fn wear(&self, cells: &[u8]) -> Option<Wear> {
        let size = cells.len() / self.0.planes();
        let mut charge = vec![0; 8 * size];
        // A byte counts the charge of a word, so 255 planes are the most at a time.
        for planes in cells.chunks(255 * size) {
            let mut sums = vec![0; size];
            for plane in planes.chunks(size) {
                sums.iter_mut()
                    .zip(plane)
                    .for_each(|(sum, &byte)| *sum += SPREAD[usize::from(byte)]);
            }
            for (charge, sum) in charge.chunks_exact_mut(8).zip(sums) {
                charge
                    .iter_mut()
                    .zip(sum.to_le_bytes())
                    .for_each(|(total, part)| *total += u32::from(part));
            }
        }
        Some(Wear {
            word_bits: self.0.word_bits(),
            charge,
        })
    }

    fn read(&self, len: usize, cells: &[u8], data: &mut [u8]) {
        let (mut planes, mut words) = (vec![0; self.0.planes()], vec![0; self.0.word_bits()]);
        data.fill(0);
        for (cells, data) in cells.chunks(self.cell_bytes(len)).zip(data.chunks_mut(len)) {
            for (slice, data) in data.chunks_mut(8 * words.len()).enumerate() {
                let lanes = Self::load_slice(cells, 8 * slice, &mut planes);
                self.0.decode(&planes, &mut words, lanes);
                self.unslice(&words, data);
            }
        }
    }

    fn write(&self, attempts: &[Attempt], raised: &mut [u8]) -> u32 {
        let Attempt { data, cells } = attempts[0];
        let (mut planes, mut words) = (vec![0; self.0.planes()], vec![0; self.0.word_bits()]);
        let size = self.plane_bytes(data.len());
        raised.copy_from_slice(cells);
        for (slice, data) in data.chunks(8 * words.len()).enumerate() {
            let lanes = Self::load_slice(cells, 8 * slice, &mut planes);
            self.slice(data, &mut words);
            if !self.0.write(&mut planes, &words, lanes) {
                return 0;
            }
            for (plane, bits) in planes.iter().enumerate() {
                merge(raised, plane * size + 8 * slice, bits & lanes);
            }
        }
        1
    }
}
