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
pub(super) fn moved(place: impl Fn(usize) -> usize) -> [u64; 256] {
    let mut table = [0; 256];
    for byte in 1..256_usize {
        table[byte] = table[byte & (byte - 1)] | 1 << place(byte.trailing_zeros() as usize);
    }
    table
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

    /// Turns the data of up to 128 words into `words`.
    #[inline(always)]
    pub fn split(&self, data: &[u8], words: &mut [Slice]) {
        let k = words.len();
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
