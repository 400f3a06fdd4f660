//! The write-once-memory code that writes two bits twice in three one-bit cells.
//!
//! Cells (a, b, c) hold the bits (a ^ c, b ^ c), so a pattern and its complement mean the
//! same. A write takes the lighter of the two that lowers no cell. Three bytes of cells are
//! eight such triples and hold two bytes; both bits of a triple go to the same byte.

use super::{Attempt, Rewrite};

pub(super) struct Wom;

/// Exchanges the high half of `x` with the low half of `y`. It is its own inverse.
fn exchange(x: u8, y: u8) -> [u8; 2] {
    [x & 0x0F | y << 4, x >> 4 | y & 0xF0]
}

impl Rewrite for Wom {
    fn cell_bytes(&self, len: usize) -> usize {
        len.div_ceil(2) * 3
    }

    fn burst(&self) -> usize {
        1
    }

    fn read(&self, len: usize, cells: &[u8], data: &mut [u8]) {
        for (cells, data) in cells.chunks(self.cell_bytes(len)).zip(data.chunks_mut(len)) {
            for (&[a, b, c], pair) in cells.as_chunks().0.iter().zip(data.chunks_mut(2)) {
                let [first, second] = exchange(a ^ c, b ^ c);
                pair[0] = first;
                if let Some(last) = pair.get_mut(1) {
                    *last = second;
                }
            }
        }
    }

    fn write(&self, attempts: &[Attempt], raised: &mut [u8]) -> u32 {
        let Attempt { data, cells } = attempts[0];
        let triples = cells.as_chunks().0.iter().zip(raised.as_chunks_mut().0);
        for ((&[a, b, c], raised), pair) in triples.zip(data.chunks(2)) {
            // The byte after an odd segment stays as it is.
            let second = pair.get(1).copied();
            let [x, y] = exchange(pair[0], second.unwrap_or(exchange(a ^ c, b ^ c)[1]));
            let plain_lowers = a & !x | b & !y | c;
            let complement_lowers = a & x | b & y;
            if plain_lowers & complement_lowers != 0 {
                return 0;
            }
            let complement = plain_lowers | x & y & !complement_lowers;
            *raised = [x ^ complement, y ^ complement, complement];
        }
        1
    }
}
