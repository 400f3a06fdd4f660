//! The ECC of plain slots: a binary BCH code over GF(2^13) that corrects 8 cells in a sector.
//!
//! Parity is a remainder, computed like a CRC: the lowest bit of the first byte has the
//! highest degree, and bit 0 of the parity has degree 103.

#[cfg(target_arch = "x86_64")]
mod clmul;

use std::sync::LazyLock;

pub(super) const PARITY_BYTES: usize = 13;
pub(super) const STRENGTH: usize = 8;
const PARITY_BITS: usize = 8 * PARITY_BYTES;
const ORDER: usize = (1 << 13) - 1;
/// x^13 + x^4 + x^3 + x + 1.
const FIELD: u16 = 0x201B;

pub(super) struct Bch {
    exp: Vec<u16>,
    log: Vec<u16>,
    /// The remainder of each byte, followed by 0 to 7 zero bytes.
    remainders: Box<[[u128; 256]; 8]>,
    #[cfg(target_arch = "x86_64")]
    factors: clmul::Factors,
}

pub(super) static BCH: LazyLock<Bch> = LazyLock::new(Bch::new);

impl Bch {
    fn new() -> Self {
        let powers = std::iter::successors(Some(1u16), |x| {
            Some(x << 1 ^ if x >> 12 == 1 { FIELD } else { 0 })
        });
        let mut bch = Self {
            exp: powers.take(2 * ORDER).collect(),
            log: vec![0; ORDER + 1],
            remainders: Box::new([[0; 256]; 8]),
            #[cfg(target_arch = "x86_64")]
            factors: clmul::Factors::new(0, |state| state),
        };
        (0..ORDER).for_each(|power| bch.log[usize::from(bch.exp[power])] = power as u16);
        // The generator's roots are the odd powers below 16, and their conjugates.
        let mut generator = vec![1];
        for root in (1..2 * STRENGTH)
            .step_by(2)
            .flat_map(|odd| (0..13).map(move |n| (odd << n) % ORDER))
        {
            let scaled = generator
                .iter()
                .map(|&term| bch.mul(term, bch.exp[root]))
                .chain([0]);
            generator = scaled
                .zip([0].iter().chain(&generator))
                .map(|(a, b)| a ^ b)
                .collect();
        }
        let feedback = generator[..PARITY_BITS]
            .iter()
            .fold(0, |bits, &term| bits << 1 | u128::from(term));
        for (zeros, table) in bch.remainders.iter_mut().enumerate() {
            let shift = |state: u128, _| state >> 1 ^ if state & 1 == 1 { feedback } else { 0 };
            *table = std::array::from_fn(|byte| (0..8 * (zeros + 1)).fold(byte as u128, shift));
        }
        #[cfg(target_arch = "x86_64")]
        {
            bch.factors = clmul::Factors::new(feedback, |state| bch.step(state, [0; 8]));
        }
        bch
    }

    fn mul(&self, a: u16, b: u16) -> u16 {
        if a == 0 || b == 0 {
            0
        } else {
            self.exp[usize::from(self.log[usize::from(a)] + self.log[usize::from(b)])]
        }
    }

    fn inverse(&self, a: u16) -> u16 {
        self.exp[ORDER - usize::from(self.log[usize::from(a)])]
    }

    #[inline(always)]
    fn step(&self, state: u128, word: [u8; 8]) -> u128 {
        let bytes = (state as u64 ^ u64::from_le_bytes(word)).to_le_bytes();
        (0..8).fold(state >> 64, |state, at| {
            state ^ self.remainders[7 - at][usize::from(bytes[at])]
        })
    }

    /// Continues a remainder over more bytes.
    fn extend(&self, state: u128, bytes: &[u8]) -> u128 {
        let (words, rest) = bytes.as_chunks();
        let state = words
            .iter()
            .fold(state, |state, word| self.step(state, *word));
        rest.iter().fold(state, |state, byte| {
            state >> 8 ^ self.remainders[0][usize::from(state as u8 ^ byte)]
        })
    }

    /// The remainder of a sector and the notes that follow it.
    pub fn parity(&self, sector: &[u8; 512], notes: &[u8]) -> u128 {
        #[cfg(target_arch = "x86_64")]
        if let Some(parity) = self.factors.parity(sector, notes) {
            return parity;
        }
        self.extend(self.extend(0, sector), notes)
    }

    /// The wrong bits of a word of `len` bytes and its parity, counted from its first bit,
    /// given the difference between the parity that it has and the one that it should have.
    pub fn locate(&self, difference: u128, len: usize) -> Option<Vec<usize>> {
        let degrees = (0..PARITY_BITS)
            .filter(|bit| difference >> bit & 1 == 1)
            .map(|bit| PARITY_BITS - 1 - bit);
        let syndromes: [u16; 2 * STRENGTH] = std::array::from_fn(|n| {
            degrees
                .clone()
                .fold(0, |sum, degree| sum ^ self.exp[(n + 1) * degree])
        });
        let (locator, errors) = self.locator(&syndromes);
        if errors > STRENGTH || !self.splits(&locator[..=errors]) {
            return None;
        }
        let bits = 8 * len + PARITY_BITS;
        let is_root = |degree: &usize| {
            let term = |(n, &factor)| self.mul(factor, self.exp[ORDER - n * degree % ORDER]);
            locator[..=errors]
                .iter()
                .enumerate()
                .map(term)
                .fold(0, |sum, term| sum ^ term)
                == 0
        };
        let wrong: Vec<usize> = (0..bits)
            .filter(is_root)
            .take(errors)
            .map(|degree| bits - 1 - degree)
            .collect();
        (wrong.len() == errors).then_some(wrong)
    }

    /// Whether `locator` has as many roots as its degree, that is, divides x^(2^13) - x. This
    /// turns garbage away for a small part of what the search for roots costs.
    fn splits(&self, locator: &[u16]) -> bool {
        let degree = locator.len() - 1;
        if degree < 2 {
            return true;
        }
        let mut x = [0; 2 * STRENGTH];
        x[1] = 1;
        // Reversed, the locator is monic and has the inverse roots.
        let square = |power: [u16; 2 * STRENGTH], _| {
            let mut next = [0; 2 * STRENGTH];
            (0..degree).for_each(|at| next[2 * at] = self.mul(power[at], power[at]));
            for top in (degree..2 * degree - 1).rev() {
                let lead = next[top];
                (0..=degree).for_each(|at| next[top - at] ^= self.mul(lead, locator[at]));
            }
            next
        };
        (0..13).fold(x, square) == x
    }

    /// Berlekamp-Massey: the polynomial whose roots locate the errors, and their number.
    fn locator(&self, syndromes: &[u16; 2 * STRENGTH]) -> ([u16; 2 * STRENGTH + 1], usize) {
        let mut locator = [0; 2 * STRENGTH + 1];
        locator[0] = 1;
        let (mut previous, mut errors) = (locator, 0);
        for n in 0..2 * STRENGTH {
            previous.rotate_right(1);
            let miss =
                (0..=errors).fold(0, |sum, at| sum ^ self.mul(locator[at], syndromes[n - at]));
            let next = std::array::from_fn(|at| locator[at] ^ self.mul(miss, previous[at]));
            if miss != 0 && 2 * errors <= n {
                (previous, errors) = (
                    locator.map(|term| self.mul(term, self.inverse(miss))),
                    n + 1 - errors,
                );
            }
            locator = next;
        }
        (locator, errors)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn carry_less_products_give_the_remainder_of_long_division() {
        let (mut rng, mut word) = (fastrand::Rng::with_seed(1), [0; 612]);
        for notes in 0..100 {
            rng.fill(&mut word);
            let word = &word[..512 + notes];
            let (sector, notes) = word.split_first_chunk().unwrap();
            let by_bytes = word
                .chunks(1)
                .fold(0, |state, byte| BCH.extend(state, byte));
            assert_eq!(BCH.parity(sector, notes), by_bytes);
            assert_eq!(BCH.extend(0, word), by_bytes);
            #[cfg(target_arch = "x86_64")]
            if is_x86_feature_detected!("pclmulqdq") {
                // SAFETY: the processor has the feature.
                assert_eq!(unsafe { BCH.factors.narrow(sector, notes) }, by_bytes);
            }
        }
    }
}
