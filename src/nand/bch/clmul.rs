//! The parity by carry-less products. Unlike tables, they do not compete with the data for the cache.

use std::arch::x86_64::*;
use std::mem::transmute;

pub(super) struct Factors {
    /// For each word of a sector, the low and the high half of x^(its last degree - 1) modulo the
    /// generator. A carry-less product of reflected words supplies the missing x.
    weights: [[u64; 64]; 2],
    /// The reflected generator, without its leading term.
    feedback: u128,
    /// The inverse of the reflected generator modulo x^64, which gives a word's quotient.
    inverse: u64,
}

#[inline]
#[target_feature(enable = "pclmulqdq")]
fn product(a: u64, b: u64) -> u128 {
    let (a, b) = (_mm_cvtsi64_si128(a as i64), _mm_cvtsi64_si128(b as i64));
    // SAFETY: both types are 16 plain bytes.
    unsafe { transmute(_mm_clmulepi64_si128::<0>(a, b)) }
}

impl Factors {
    /// `shift` continues a remainder over eight zero bytes.
    pub fn new(feedback: u128, shift: impl Fn(u128) -> u128) -> Self {
        let mut weights = [[0; 64]; 2];
        (0..64).rfold(1, |weight: u128, at| {
            (weights[0][at], weights[1][at]) = (weight as u64, (weight >> 64) as u64);
            shift(weight)
        });
        let (mut inverse, mut rest) = (0, 1);
        for bit in 0..64 {
            inverse |= (rest as u64 & 1) << bit;
            rest = rest >> 1 ^ if rest & 1 == 1 { feedback } else { 0 };
        }
        Self {
            weights,
            feedback,
            inverse,
        }
    }

    /// `None` if the processor has no carry-less product.
    pub fn parity(&self, sector: &[u8; 512], notes: &[u8]) -> Option<u128> {
        if is_x86_feature_detected!("vpclmulqdq") && is_x86_feature_detected!("avx2") {
            // SAFETY: the processor has both features, and the first includes pclmulqdq.
            return Some(unsafe { self.wide(sector, notes) });
        }
        // SAFETY: it runs only if the processor has the feature.
        is_x86_feature_detected!("pclmulqdq").then(|| unsafe { self.narrow(sector, notes) })
    }

    /// Continues a remainder over the low `bits` of `word`, from 8 to 64.
    #[inline]
    #[target_feature(enable = "pclmulqdq")]
    fn step(&self, state: u128, word: u64, bits: usize) -> u128 {
        let quotient = product((state as u64 ^ word) << (64 - bits), self.inverse) as u64;
        state >> bits
            ^ product(quotient, self.feedback as u64) >> 63
            ^ product(quotient, (self.feedback >> 64) as u64) << 1
    }

    /// From a sector's sums under the two rows of weights.
    #[inline]
    #[target_feature(enable = "pclmulqdq")]
    fn finish(&self, [low, high]: [u128; 2], notes: &[u8]) -> u128 {
        let (mut state, (words, rest)) = (self.step(low, 0, 64) ^ high, notes.as_chunks());
        for word in words {
            state = self.step(state, u64::from_le_bytes(*word), 64);
        }
        if rest.is_empty() {
            return state;
        }
        let word = rest
            .iter()
            .rfold(0, |word, &byte| word << 8 | u64::from(byte));
        self.step(state, word, 8 * rest.len())
    }

    #[target_feature(enable = "pclmulqdq")]
    pub fn narrow(&self, sector: &[u8; 512], notes: &[u8]) -> u128 {
        let mut sums = [0; 2];
        for (at, word) in sector.as_chunks().0.iter().enumerate() {
            for (sum, row) in sums.iter_mut().zip(&self.weights) {
                *sum ^= product(u64::from_le_bytes(*word), row[at]);
            }
        }
        self.finish(sums, notes)
    }

    #[target_feature(enable = "avx2,vpclmulqdq")]
    fn wide(&self, sector: &[u8; 512], notes: &[u8]) -> u128 {
        let mut sums = [_mm256_setzero_si256(); 2];
        for (at, words) in sector.as_chunks().0.iter().enumerate() {
            for (sum, row) in sums.iter_mut().zip(&self.weights) {
                // SAFETY: all three types are 32 plain bytes.
                let (a, b) = unsafe {
                    (
                        transmute::<[u8; 32], __m256i>(*words),
                        transmute::<[u64; 4], __m256i>(row.as_chunks().0[at]),
                    )
                };
                let pairs = _mm256_xor_si256(
                    _mm256_clmulepi64_epi128::<0>(a, b),
                    _mm256_clmulepi64_epi128::<0x11>(a, b),
                );
                *sum = _mm256_xor_si256(*sum, pairs);
            }
        }
        // SAFETY: both types are 64 plain bytes.
        let [a, b, c, d]: [u128; 4] = unsafe { transmute(sums) };
        self.finish([a ^ b, c ^ d], notes)
    }
}
