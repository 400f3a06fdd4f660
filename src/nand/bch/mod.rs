//! The ECC of plain slots, and of the emulator's controller: binary BCH codes, over GF(2^13) for sectors of 512 bytes and over
//! GF(2^14) for those of 1024. A word is a sector, a few bytes of notes, and their parity.
//!
//! Parity is a remainder, computed like a CRC: the lowest bit of the first byte has the
//! highest degree, in the word and in the parity.

#[cfg(target_arch = "x86_64")]
mod clmul;
mod field;

use std::sync::OnceLock;

use crate::nand::Ecc;
use field::Field;

const MAX_BITS: usize = Ecc::MAX_BITS_PER_KIB;
/// The 64-bit words of the longest parity.
const MAX_WORDS: usize = (14 * MAX_BITS).div_ceil(64);

/// One code.
pub(crate) struct Bch {
    field: &'static Field,
    strength: usize,
    parity_bits: usize,
    /// The words of the shift register.
    words: usize,
    /// The remainder of each byte, followed by 0 to 7 zero bytes: `[zeros][byte][word]`.
    remainders: Vec<u64>,
    /// For sectors of 512 bytes, with a parity of two words.
    #[cfg(target_arch = "x86_64")]
    factors: Option<clmul::Factors>,
}

impl Bch {
    /// `ecc` is a supported one.
    pub fn of(ecc: Ecc) -> &'static Self {
        static CODES: [[OnceLock<Box<Bch>>; MAX_BITS]; 2] =
            [const { [const { OnceLock::new() }; MAX_BITS] }; 2];
        CODES[ecc.step / 1024][ecc.bits - 1].get_or_init(|| Box::new(Self::new(ecc)))
    }

    pub fn parity_bytes(ecc: Ecc) -> usize {
        (ecc.bits * Field::degree_for(ecc.step)).div_ceil(8)
    }

    fn new(ecc: Ecc) -> Self {
        let field = Field::for_sector(ecc.step);
        let generator = field.generator(ecc.bits);
        let parity_bits = generator.len() - 1;
        let words = [2, 4, 6]
            .into_iter()
            .find(|words| 64 * words >= parity_bits);
        let words = words.unwrap_or(MAX_WORDS);
        let mut feedback = vec![0; words];
        for (bit, &term) in generator[..parity_bits].iter().rev().enumerate() {
            feedback[bit / 64] |= u64::from(term) << (bit % 64);
        }
        let mut remainders = vec![0; 8 * 256 * words];
        let mut power = feedback.clone();
        for table in remainders.chunks_mut(256 * words) {
            // A byte's last bit is followed by the fewest zeros.
            for bit in (0..8).rev() {
                let bytes = table.chunks_mut(words).enumerate();
                for (_, entry) in bytes.filter(|(byte, _)| byte >> bit & 1 == 1) {
                    entry.iter_mut().zip(&power).for_each(|(a, b)| *a ^= b);
                }
                let leaving = (power[0] & 1).wrapping_neg();
                for at in 0..words {
                    let next = power.get(at + 1).map_or(0, |next| next << 63);
                    power[at] = (power[at] >> 1 | next) ^ feedback[at] & leaving;
                }
            }
        }
        #[cfg(target_arch = "x86_64")]
        let factors = (ecc.step == 512 && words == 2).then(|| {
            let join = |words: &[u64]| u128::from(words[0]) | u128::from(words[1]) << 64;
            clmul::Factors::new(join(&feedback), |state| {
                let state = [state as u64, (state >> 64) as u64];
                join(&extend(&remainders, state, &[0; 8]))
            })
        });
        Self {
            field,
            strength: ecc.bits,
            parity_bits,
            words,
            remainders,
            #[cfg(target_arch = "x86_64")]
            factors,
        }
    }

    /// Fills `parity` with the remainder of a sector and the notes that follow it.
    pub fn encode(&self, sector: &[u8], notes: &[u8], parity: &mut [u8]) {
        #[cfg(target_arch = "x86_64")]
        if let (Some(factors), Some(sector)) = (&self.factors, sector.first_chunk())
            && let Some(bits) = factors.parity(sector, notes)
        {
            return parity.copy_from_slice(&bits.to_le_bytes()[..parity.len()]);
        }
        match self.words {
            2 => self.divide::<2>(sector, notes, parity),
            4 => self.divide::<4>(sector, notes, parity),
            6 => self.divide::<6>(sector, notes, parity),
            _ => self.divide::<MAX_WORDS>(sector, notes, parity),
        }
    }

    fn divide<const WORDS: usize>(&self, sector: &[u8], notes: &[u8], parity: &mut [u8]) {
        let state = extend(&self.remainders, [0; WORDS], sector);
        let bytes = extend(&self.remainders, state, notes).map(u64::to_le_bytes);
        parity.copy_from_slice(&bytes.as_flattened()[..parity.len()]);
    }

    /// The wrong bits of a word, counted from its first. `None` if they are too many to locate.
    pub fn locate(&self, sector: &[u8], notes: &[u8], parity: &[u8]) -> Option<Vec<usize>> {
        let mut due = vec![0; parity.len()];
        self.encode(sector, notes, &mut due);
        if due == parity {
            return Some(Vec::new());
        }
        let remainder: Vec<usize> = (0..self.parity_bits)
            .filter(|bit| (due[bit / 8] ^ parity[bit / 8]) >> (bit % 8) & 1 == 1)
            .map(|bit| self.parity_bits - 1 - bit)
            .collect();
        let bits = 8 * (sector.len() + notes.len()) + self.parity_bits;
        let degrees = self.field.errors(&remainder, self.strength, bits)?;
        Some(degrees.into_iter().map(|at| bits - 1 - at).collect())
    }
}

/// Continues a remainder over more bytes.
fn extend<const WORDS: usize>(
    tables: &[u64],
    mut state: [u64; WORDS],
    bytes: &[u8],
) -> [u64; WORDS] {
    let tables = &tables.as_chunks::<WORDS>().0.as_chunks::<256>().0[..8];
    let next = |state: &[u64; WORDS], at: usize| state.get(at + 1).copied().unwrap_or(0);
    let (words, rest) = bytes.as_chunks();
    for word in words {
        let leaving = (state[0] ^ u64::from_le_bytes(*word)).to_le_bytes();
        state = std::array::from_fn(|at| next(&state, at));
        for (table, byte) in tables.iter().rev().zip(leaving) {
            let entry = &table[usize::from(byte)];
            state = std::array::from_fn(|at| state[at] ^ entry[at]);
        }
    }
    for byte in rest {
        let entry = &tables[0][usize::from(state[0] as u8 ^ byte)];
        state = std::array::from_fn(|at| (state[at] >> 8 | next(&state, at) << 56) ^ entry[at]);
    }
    state
}

#[cfg(test)]
mod tests {
    use super::*;

    fn all() -> impl Iterator<Item = Ecc> {
        let of = |step| (1..=MAX_BITS).map(move |bits| Ecc { bits, step });
        of(512).chain(of(1024)).filter(|ecc| ecc.is_supported())
    }

    #[test]
    fn carry_less_products_give_the_remainder_of_long_division() {
        let (mut rng, mut word) = (fastrand::Rng::with_seed(1), [0; 612]);
        for (notes, bits) in (0..100).zip((1..=9).cycle()) {
            let bch = Bch::of(Ecc { bits, step: 512 });
            rng.fill(&mut word);
            let word = &word[..512 + notes];
            let (sector, notes) = word.split_first_chunk::<512>().unwrap();
            let by_byte = |state, byte| extend(&bch.remainders, state, byte);
            let by_bytes = word.chunks(1).fold([0; 2], by_byte);
            assert_eq!(extend(&bch.remainders, [0; 2], word), by_bytes);
            let mut parity = [0; 16];
            bch.encode(sector, notes, &mut parity);
            assert_eq!(parity, by_bytes.map(u64::to_le_bytes).as_flattened());
            #[cfg(target_arch = "x86_64")]
            if is_x86_feature_detected!("pclmulqdq") {
                // SAFETY: the processor has the feature.
                let narrow = unsafe { bch.factors.as_ref().unwrap().narrow(sector, notes) };
                assert_eq!(narrow.to_le_bytes(), parity);
            }
        }
    }

    #[test]
    fn every_code_locates_any_errors_up_to_its_strength() {
        let mut rng = fastrand::Rng::with_seed(2);
        for ecc in all() {
            let (bch, len) = (Bch::of(ecc), ecc.step + rng.usize(..130));
            assert_eq!(bch.parity_bits.div_ceil(8), Bch::parity_bytes(ecc));
            for errors in [0, 1, rng.usize(..=ecc.bits), ecc.bits] {
                let mut word = vec![0; len + Bch::parity_bytes(ecc)];
                rng.fill(&mut word);
                let (message, parity) = word.split_at_mut(len);
                bch.encode(&message[..ecc.step], &message[ecc.step..], parity);
                let mut wrong = rng.choose_multiple(0..8 * len + bch.parity_bits, errors);
                wrong.iter().for_each(|bit| word[bit / 8] ^= 1 << (bit % 8));
                wrong.sort_unstable_by(|a, b| b.cmp(a));
                let found = bch.locate(&word[..ecc.step], &word[ecc.step..len], &word[len..]);
                assert_eq!(found, Some(wrong), "{ecc}");
            }
        }
    }
}
