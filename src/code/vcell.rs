//! V-cells: L − 1 one-bit cells of a page make one cell of L levels.
//!
//! The level is the number of charged bits, so every pattern is a level, and raising a v-cell
//! only ever charges bits. The bits of a v-cell lie in L − 1 planes, at the same position of
//! each, so that one machine word serves many v-cells.

use std::ops::{BitAnd, BitOrAssign, BitXorAssign, Not};

/// Raises by one level each v-cell that `mask` selects. Leaves the saturated ones in `mask`.
pub(super) fn raise<'a, T>(planes: impl IntoIterator<Item = &'a mut [T]>, mask: &mut [T])
where
    T: 'a + Copy + BitAnd<Output = T> + Not<Output = T> + BitOrAssign + BitXorAssign,
{
    for plane in planes {
        for (bits, mask) in plane.iter_mut().zip(&mut *mask) {
            let charged = *mask & !*bits;
            *bits |= charged;
            *mask ^= charged;
        }
    }
}

/// XORs the parity of each v-cell's level into `out`.
pub(super) fn add_parity<'a, T>(planes: impl IntoIterator<Item = &'a [T]>, out: &mut [T])
where
    T: 'a + Copy + BitXorAssign,
{
    for plane in planes {
        for (out, &bits) in out.iter_mut().zip(plane) {
            *out ^= bits;
        }
    }
}

/// A group of v-cells whose planes follow one another bit by bit, as a word code stores them.
#[derive(Clone, Copy, Debug)]
pub(super) struct Group {
    pub cells: usize,
    pub levels: u8,
}

impl Group {
    /// The one-bit cells that the group takes.
    pub fn bits(self) -> usize {
        self.cells * usize::from(self.levels - 1)
    }

    /// The levels of the group that starts at bit `at`.
    pub fn read(self, bytes: &[u8], at: usize, levels: &mut [u8]) {
        levels.fill(0);
        for plane in (at..at + self.bits()).step_by(self.cells) {
            for (cell, level) in levels.iter_mut().enumerate() {
                *level += bit(bytes, plane + cell);
            }
        }
    }

    /// Raises the group that starts at bit `at` from the levels `old` to the levels `new`.
    pub fn raise(self, bytes: &mut [u8], at: usize, old: &[u8], new: &[u8]) {
        for (cell, (&old, &new)) in old.iter().zip(new).enumerate() {
            let (mut level, mut place) = (old, at + cell);
            while level < new {
                level += 1 - bit(bytes, place);
                bytes[place / 8] |= 1 << (place % 8);
                place += self.cells;
            }
        }
    }
}

/// Bit `at` of `bytes`, least significant first, and 0 past the end.
pub(super) fn bit(bytes: &[u8], at: usize) -> u8 {
    bytes.get(at / 8).map_or(0, |byte| byte >> (at % 8) & 1)
}
