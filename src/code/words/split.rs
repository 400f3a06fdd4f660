//! Splits data into words of k bits, as a slice for each bit, and joins it again.
//!
//! Eight words are a group: k bytes of data, and a byte of each slice.

use super::slice::Slice;
use crate::code::cells::bit;

/// Words of up to this many bits go through tables.
const SHORT: usize = 8;

pub(super) struct Splitter {
    /// For each byte of a group and its value, its bits in a byte for each slice.
    apart: Vec<[u64; 256]>,
    /// For a byte of the first slice, its bits in the group.
    together: Box<[u64; 256]>,
}

/// For each byte, the sum of its bits, each moved to its `place`.
fn moved(place: impl Fn(usize) -> usize) -> [u64; 256] {
    let mut table = [0; 256];
    for byte in 1..256_usize {
        table[byte] = table[byte & (byte - 1)] | 1 << place(byte.trailing_zeros() as usize);
    }
    table
}

/// Pairs of binary digits of a bit's place in 64. Exchanging each in turn moves bit i of word w,
/// for sixteen words of four bits, from place 4w + i to 16i + w.
const EXCHANGES: [(u32, u32); 4] = [(0, 2), (1, 3), (2, 4), (3, 5)];

#[inline(always)]
fn exchange(bits: u64, (low, high): (u32, u32)) -> u64 {
    // The places in which that digit is 0.
    let clear = |digit: u32| u64::MAX / ((1 << (1 << digit)) + 1);
    let distance = (1 << high) - (1 << low);
    let change = (bits >> distance ^ bits) & !clear(low) & clear(high);
    bits ^ change ^ change << distance
}

/// [`Splitter::split`] for the usual four bits, in steps that the compiler makes vectors of.
#[inline(always)]
fn split_four(data: &[u8], words: &mut [Slice]) {
    let mut padded = [[0; 8]; Slice::BYTES / 2];
    padded.as_flattened_mut()[..data.len()].copy_from_slice(data);
    let mut slices = [[[0; 2]; Slice::BYTES / 2]; 4];
    for (at, bytes) in padded.iter().enumerate() {
        let mut bits = u64::from_le_bytes(*bytes);
        for digits in EXCHANGES {
            bits = exchange(bits, digits);
        }
        for (bit, slice) in slices.iter_mut().enumerate() {
            slice[at] = ((bits >> (16 * bit)) as u16).to_le_bytes();
        }
    }
    for (word, slice) in words.iter_mut().zip(&slices) {
        *word = Slice::load(slice.as_flattened());
    }
}

#[inline(always)]
fn join_four(words: &[Slice], data: &mut [u8]) {
    let slices = [
        words[0].to_bytes(),
        words[1].to_bytes(),
        words[2].to_bytes(),
        words[3].to_bytes(),
    ];
    let mut padded = [[0; 8]; Slice::BYTES / 2];
    for (at, bytes) in padded.iter_mut().enumerate() {
        let mut bits = 0;
        for (bit, slice) in slices.iter().enumerate() {
            bits |= u64::from(u16::from_le_bytes(slice.as_chunks().0[at])) << (16 * bit);
        }
        for step in (0..EXCHANGES.len()).rev() {
            bits = exchange(bits, EXCHANGES[step]);
        }
        *bytes = bits.to_le_bytes();
    }
    data.copy_from_slice(&padded.as_flattened()[..data.len()]);
}

impl Splitter {
    pub fn new(k: usize) -> Self {
        let k = k.min(SHORT);
        let apart = |byte| moved(|bit| (8 * byte + bit) % k * 8 + (8 * byte + bit) / k);
        Self {
            apart: (0..k).map(apart).collect(),
            together: Box::new(moved(|word| word * k)),
        }
    }

    /// Turns the data of up to 512 words into `words`.
    #[inline(always)]
    pub fn split(&self, data: &[u8], words: &mut [Slice]) {
        let k = words.len();
        if k == 4 {
            return split_four(data, words);
        }
        if k > SHORT {
            words.fill(Slice::NONE);
            return (0..8 * data.len()).for_each(|at| words[at % k].flip(at / k, bit(data, at)));
        }
        let mut padded = [0; SHORT * Slice::BYTES];
        padded[..data.len()].copy_from_slice(data);
        let mut slices = [[0; Slice::BYTES]; SHORT];
        for (group, bytes) in (0..Slice::BYTES).zip(padded.chunks_exact(k)) {
            let parts = bytes.iter().zip(&self.apart[..k]);
            let apart = parts.fold(0, |sum, (&byte, table)| sum | table[usize::from(byte)]);
            for (slice, byte) in slices[..k].iter_mut().zip(apart.to_le_bytes()) {
                slice[group] = byte;
            }
        }
        for (word, bytes) in words.iter_mut().zip(slices) {
            *word = Slice::from_bytes(bytes);
        }
    }

    /// The inverse of `split`.
    #[inline(always)]
    pub fn join(&self, words: &[Slice], data: &mut [u8]) {
        let k = words.len();
        if k == 4 {
            return join_four(words, data);
        }
        if k > SHORT {
            data.fill(0);
            let bits = 0..8 * data.len();
            return bits.for_each(|at| data[at / 8] |= words[at % k].bit(at / k) << (at % 8));
        }
        let mut padded = [0; SHORT * Slice::BYTES];
        for group in 0..Slice::BYTES {
            let bytes = words
                .iter()
                .map(|word| (word.0[group / 8] >> (group % 8 * 8)) as u8);
            let joined = bytes.rfold(0, |sum, byte| sum << 1 | self.together[usize::from(byte)]);
            padded[group * k..][..8].copy_from_slice(&joined.to_le_bytes());
        }
        data.copy_from_slice(&padded[..data.len()]);
    }
}
