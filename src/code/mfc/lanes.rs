//! A byte for each of 32 segments, and the operations that the vector search needs on them.

use std::array::from_fn;

/// The segments that one search serves.
pub(super) const LANES: usize = 32;

/// A byte of each lane, in memory.
#[derive(Clone, Copy, Default)]
#[repr(align(32))]
pub(super) struct Row(pub [u8; LANES]);

/// A byte of each lane, in registers. Every operation works lane by lane.
pub(super) trait Lanes: Copy {
    fn load(row: &Row) -> Self;
    fn row(self) -> Row;
    fn and(self, other: Self) -> Self;
    fn or(self, other: Self) -> Self;
    fn xor(self, other: Self) -> Self;
    /// Stops at 255.
    fn saturating_add(self, other: Self) -> Self;
    fn wrapping_sub(self, other: Self) -> Self;
    fn min(self, other: Self) -> Self;
    fn max(self, other: Self) -> Self;
    /// 255 where equal, else 0.
    fn equals(self, other: Self) -> Self;
    /// Rounds up.
    fn average(self, other: Self) -> Self;
    /// 1 << self, for values below 8.
    fn power_of_two(self) -> Self;

    #[inline(always)]
    fn splat(byte: u8) -> Self {
        Self::load(&Row([byte; LANES]))
    }

    /// 255 where the bit that is set in `bit` is set, else 0.
    #[inline(always)]
    fn has(self, bit: Self) -> Self {
        self.and(bit).equals(bit)
    }

    /// Rounds down.
    #[inline(always)]
    fn half(self) -> Self {
        self.and(Self::splat(0xFE)).average(Self::splat(0))
    }
}

/// Plain arrays, which the compiler turns into whatever vectors the target always has.
#[derive(Clone, Copy)]
pub(super) struct Portable(Row);

macro_rules! lane_by_lane {
    ($($name:ident: $operation:expr,)*) => {$(
        #[inline(always)]
        fn $name(self, other: Self) -> Self {
            let operation: fn(u8, u8) -> u8 = $operation;
            let mut row = self.0;
            for lane in 0..LANES {
                row.0[lane] = operation(row.0[lane], other.0.0[lane]);
            }
            Self(row)
        }
    )*};
}

impl Lanes for Portable {
    #[inline(always)]
    fn load(row: &Row) -> Self {
        Self(*row)
    }

    #[inline(always)]
    fn row(self) -> Row {
        self.0
    }

    lane_by_lane! {
        and: |a, b| a & b,
        or: |a, b| a | b,
        xor: |a, b| a ^ b,
        saturating_add: u8::saturating_add,
        wrapping_sub: u8::wrapping_sub,
        min: Ord::min,
        max: Ord::max,
        equals: |a, b| if a == b { 255 } else { 0 },
        average: |a, b| ((u16::from(a) + u16::from(b) + 1) >> 1) as u8,
    }

    #[inline(always)]
    fn power_of_two(self) -> Self {
        Self(Row(self.0.0.map(|exponent| 1 << (exponent % 8))))
    }
}

/// Eight rows as 64-bit words: `[i][j]` is lanes 8j to 8j + 7 of row i.
type Square = [[u64; LANES / 8]; 8];

/// Exchanges byte a of word b with byte b of word a, in each column.
#[inline(always)]
fn transpose(mut square: Square) -> Square {
    #[inline(always)]
    fn exchange<const DISTANCE: usize>(square: &mut Square, firsts: [usize; 4], mask: u64) {
        for first in firsts {
            let (a, b) = (square[first], square[first + DISTANCE]);
            let change: [u64; 4] = from_fn(|j| (a[j] >> (8 * DISTANCE) ^ b[j]) & mask);
            square[first] = from_fn(|j| a[j] ^ change[j] << (8 * DISTANCE));
            square[first + DISTANCE] = from_fn(|j| b[j] ^ change[j]);
        }
    }
    exchange::<1>(&mut square, [0, 2, 4, 6], 0x00FF_00FF_00FF_00FF);
    exchange::<2>(&mut square, [0, 1, 4, 5], 0x0000_FFFF_0000_FFFF);
    exchange::<4>(&mut square, [0, 1, 2, 3], 0x0000_0000_FFFF_FFFF);
    square
}

/// Turns every `stride`-th word, one for each lane, into a row for each of their bytes.
#[inline(always)]
pub(super) fn to_rows(words: &[u64], stride: usize, rows: &mut [Row; 8]) {
    let word = |lane: usize| words.get(lane * stride).copied().unwrap_or(0);
    let square = from_fn(|i| from_fn(|j| word(8 * j + i)));
    for (row, words) in rows.iter_mut().zip(transpose(square)) {
        for (bytes, word) in row.0.as_chunks_mut().0.iter_mut().zip(words) {
            *bytes = word.to_le_bytes();
        }
    }
}

/// The inverse of `to_rows`.
#[inline(always)]
pub(super) fn from_rows<'a>(rows: &[Row; 8], words: impl Iterator<Item = &'a mut u64>) {
    let square = transpose(from_fn(|i| {
        from_fn(|j| u64::from_le_bytes(rows[i].0.as_chunks().0[j]))
    }));
    for (lane, word) in (0..LANES).zip(words) {
        *word = square[lane % 8][lane / 8];
    }
}
