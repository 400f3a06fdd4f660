//! The vector search on AVX2, chosen at run time.

use std::arch::x86_64::*;
use std::mem::transmute;

use super::lanes::{Lanes, Row};
use super::vector::{self, Outcome};
use super::{Cosets, Mfc, Streams};

/// None if the processor lacks AVX2.
pub(super) fn search(mfc: &Mfc, cosets: &Cosets, inputs: &mut Streams) -> Option<Outcome> {
    #[target_feature(enable = "avx2")]
    fn with_avx2(mfc: &Mfc, cosets: &Cosets, inputs: &mut Streams) -> Outcome {
        vector::search::<Avx2>(mfc, cosets, inputs)
    }
    // SAFETY: the call is made only once the feature has been detected.
    is_x86_feature_detected!("avx2").then(|| unsafe { with_avx2(mfc, cosets, inputs) })
}

/// Private, so that it is used only under `search`, which has detected AVX2.
#[derive(Clone, Copy)]
struct Avx2(__m256i);

macro_rules! instructions {
    ($($name:ident: $instruction:ident,)*) => {$(
        #[inline(always)]
        fn $name(self, other: Self) -> Self {
            // SAFETY: the processor has AVX2; see the type.
            Self(unsafe { $instruction(self.0, other.0) })
        }
    )*};
}

impl Lanes for Avx2 {
    #[inline(always)]
    fn load(row: &Row) -> Self {
        // SAFETY: both types are 32 bytes, and any bytes are valid for both.
        Self(unsafe { transmute::<Row, __m256i>(*row) })
    }

    #[inline(always)]
    fn row(self) -> Row {
        // SAFETY: as in `load`.
        unsafe { transmute::<__m256i, Row>(self.0) }
    }

    instructions! {
        and: _mm256_and_si256,
        or: _mm256_or_si256,
        xor: _mm256_xor_si256,
        saturating_add: _mm256_adds_epu8,
        wrapping_sub: _mm256_sub_epi8,
        min: _mm256_min_epu8,
        max: _mm256_max_epu8,
        equals: _mm256_cmpeq_epi8,
        average: _mm256_avg_epu8,
    }

    #[inline(always)]
    fn power_of_two(self) -> Self {
        let powers = i64::from_le_bytes([1, 2, 4, 8, 16, 32, 64, 128]);
        // SAFETY: the processor has AVX2; see the type.
        Self(unsafe { _mm256_shuffle_epi8(_mm256_set1_epi64x(powers), self.0) })
    }
}
