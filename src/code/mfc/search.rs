//! Chooses among the implementations of the Viterbi search. The vector ones all find the same
//! path, so an image does not depend on the processor that wrote it.

use std::sync::LazyLock;

use super::lanes::Portable;
use super::streams::{Cosets, Streams};
use super::trellis::Trellis;
use super::{scalar, vector};
#[cfg(target_arch = "x86_64")]
use crate::code::simd::FAST_CODES;

/// Set to anything, it keeps the search to AVX2, so that the two can be compared.
const NO_AVX512: &str = "CFLASHFS_NO_AVX512";

/// Which implementation runs. It must be among those [available](Self::available).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Search {
    /// The plain search, one state at a time.
    Scalar,
    /// The vector search on 32 lanes, without special instructions.
    Portable,
    Avx2,
    /// The vector search on 64 lanes.
    Avx512,
}

impl Search {
    /// Those that this processor can run, slowest first.
    pub fn available() -> Vec<Self> {
        #[cfg_attr(not(target_arch = "x86_64"), expect(unused_mut))]
        let mut all = vec![Self::Scalar, Self::Portable];
        #[cfg(target_arch = "x86_64")]
        if FAST_CODES {
            all.extend(super::x86::has_avx2().then_some(Self::Avx2));
            all.extend(super::x86::has_avx512().then_some(Self::Avx512));
        }
        all
    }

    pub fn fastest() -> Self {
        static FASTEST: LazyLock<Search> = LazyLock::new(|| {
            let barred = std::env::var_os(NO_AVX512).map(|_| Search::Avx512);
            let allowed = Search::available()
                .into_iter()
                .filter(|&s| Some(s) != barred);
            allowed.fold(Search::Portable, Search::max)
        });
        *FASTEST
    }

    pub(super) fn lanes(self) -> usize {
        if self == Self::Avx512 { 64 } else { 32 }
    }

    /// The encoder's inputs along each segment's cheapest path, with those that make its first
    /// state at the top of the guard word, and a bit for each segment that has a path.
    pub(super) fn run(self, trellis: &Trellis, cosets: &Cosets) -> (Streams, u64) {
        let segments = cosets.levels.segments;
        let mut inputs = Streams::new(1, segments, cosets.steps / 8);
        let found = match self {
            _ if self == Self::Scalar || trellis.spec.cells.top() > vector::MAX_TOP => (0
                ..segments)
                .filter(|&segment| scalar::search(trellis, cosets, segment, &mut inputs))
                .fold(0, |found, segment| found | 1 << segment),
            #[cfg(target_arch = "x86_64")]
            Self::Avx512
                if FAST_CODES
                    && segments > 32
                    && let Some(found) = super::x86::avx512(trellis, cosets, &mut inputs) =>
            {
                found
            }
            // Tests run the logic of 64 lanes on any processor.
            #[cfg(test)]
            _ if segments > 32 => vector::search::<Portable<8>, 8>(trellis, cosets, &mut inputs),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2 | Self::Avx512
                if FAST_CODES
                    && let Some(found) = super::x86::avx2(trellis, cosets, &mut inputs) =>
            {
                found
            }
            _ => vector::search::<Portable<4>, 4>(trellis, cosets, &mut inputs),
        };
        (inputs, found & u64::MAX >> (64 - segments))
    }
}
