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

/// Bit `at` of `bytes`, least significant first, and 0 past the end.
pub(super) fn bit(bytes: &[u8], at: usize) -> u8 {
    bytes.get(at / 8).map_or(0, |byte| byte >> (at % 8) & 1)
}
