//! A bit for each of 512 words, and the interface of codes that work on all of those at once.

use std::num::NonZero;
use std::ops::{BitAnd, BitOr, BitXor, Not};

use crate::code::cells::Bits;

/// As wide as the widest vectors. With four bits a word, one slice covers a whole codeword.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(align(64))]
pub(in crate::code) struct Slice(pub [u64; Slice::PARTS]);

/// A code for 512 words at a time, on v-cells. Bit w of `planes[j × n + c]` is bit j of v-cell c
/// of word w, and bit w of `words[i]` is that word's bit i.
pub(in crate::code) trait Sliced: Send + Sync {
    fn word_bits(&self) -> usize;

    /// n, the cells of a word.
    fn cells(&self) -> usize;

    /// Reads at least the words that `lanes` selects.
    fn decode(&self, planes: &[Slice], words: &mut [Slice], lanes: Slice);

    /// Makes the words that `lanes` selects decode as `words`, and leaves the others as they
    /// are. False if one cannot.
    fn write(&self, planes: &mut [Slice], words: &[Slice], lanes: Slice) -> bool;
}

impl Slice {
    pub const PARTS: usize = 8;
    pub const BYTES: usize = 8 * Self::PARTS;
    pub const NONE: Self = Self([0; Self::PARTS]);

    /// The lanes of the first `bytes` bytes.
    #[inline(always)]
    pub fn first(bytes: usize) -> Self {
        const EDGE: [[u8; Slice::BYTES]; 2] = [[0xFF; Slice::BYTES], [0; Slice::BYTES]];
        Self::load(&EDGE.as_flattened()[Self::BYTES - bytes..])
    }

    #[inline(always)]
    pub fn from_bytes(bytes: [u8; Self::BYTES]) -> Self {
        let mut slice = Self::NONE;
        for (part, bytes) in slice.0.iter_mut().zip(bytes.as_chunks().0) {
            *part = u64::from_le_bytes(*bytes);
        }
        slice
    }

    #[inline(always)]
    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        for (bytes, part) in bytes.as_chunks_mut().0.iter_mut().zip(self.0) {
            *bytes = part.to_le_bytes();
        }
        bytes
    }

    /// Whether no lane is set.
    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.0.iter().fold(0, |any, part| any | part) == 0
    }

    /// The start of `bytes`, with zeros past their end.
    #[inline(always)]
    pub fn load(bytes: &[u8]) -> Self {
        let mut slice = Self::NONE;
        slice.load_from(bytes);
        slice
    }

    /// As [`Self::load`]. In place, and with the short case apart, it is one move of a vector.
    #[inline(always)]
    pub fn load_from(&mut self, bytes: &[u8]) {
        match bytes.first_chunk() {
            Some(whole) => *self = Self::from_bytes(*whole),
            None => self.load_short(bytes),
        }
    }

    #[inline(never)]
    fn load_short(&mut self, bytes: &[u8]) {
        let mut padded = [0; Self::BYTES];
        padded[..bytes.len()].copy_from_slice(bytes);
        *self = Self::from_bytes(padded);
    }

    /// Overwrites the start of `bytes`, as far as they exist.
    #[inline(always)]
    pub fn store(&self, bytes: &mut [u8]) {
        match bytes.first_chunk_mut() {
            Some(whole) => *whole = self.to_bytes(),
            None => self.store_short(bytes),
        }
    }

    #[inline(never)]
    fn store_short(&self, bytes: &mut [u8]) {
        bytes.copy_from_slice(&self.to_bytes()[..bytes.len()]);
    }

    pub fn bit(self, lane: usize) -> u8 {
        (self.0[lane / 64 % Self::PARTS] >> (lane % 64)) as u8 & 1
    }

    /// Adds `bit`, modulo 2, to a lane.
    pub fn flip(&mut self, lane: usize, bit: u8) {
        self.0[lane / 64 % Self::PARTS] ^= u64::from(bit) << (lane % 64);
    }

    /// The lanes that are set.
    pub fn each(self) -> impl Iterator<Item = usize> {
        self.0
            .into_iter()
            .enumerate()
            .flat_map(|(part, mut lanes)| {
                std::iter::from_fn(move || {
                    let lane = NonZero::new(lanes)?.trailing_zeros();
                    lanes &= lanes - 1;
                    Some(64 * part + lane as usize)
                })
            })
    }
}

macro_rules! operators {
    ($($name:ident: $method:ident $sign:tt,)*) => {$(
        impl $name for Slice {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                // Written out, as a loop is many times slower in a build that is hardly optimised.
                let (a, b) = (self.0, other.0);
                Self([
                    a[0] $sign b[0], a[1] $sign b[1], a[2] $sign b[2], a[3] $sign b[3],
                    a[4] $sign b[4], a[5] $sign b[5], a[6] $sign b[6], a[7] $sign b[7],
                ])
            }
        }
    )*};
}

operators! {
    BitAnd: bitand &,
    BitOr: bitor |,
    BitXor: bitxor ^,
}

impl Not for Slice {
    type Output = Self;

    #[inline(always)]
    fn not(self) -> Self {
        self ^ Self([u64::MAX; Self::PARTS])
    }
}

impl Bits for Slice {}
