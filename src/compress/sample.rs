//! Quick estimates of how well pages will compress, made before any time is spent on it.

/// 128 random bytes have 101 different values, give or take four.
const RANDOM_VALUES: u8 = 86;

/// Whether sixteen short samples have fewer byte values than random data would.
pub fn looks_compressible(page: &[u8]) -> bool {
    let (mut samples, stride, mut at) = ([[0; 8]; 16], page.len() / 16, 0);
    // All are fetched before any is used, so that their cache misses overlap.
    for (sample, part) in samples.iter_mut().zip(page.chunks_exact(stride)) {
        sample.copy_from_slice(&part[at..][..8]);
        // Uneven steps, so that data with a period is not always met in one phase.
        at += 88;
        while at >= stride - 8 {
            at -= stride - 8;
        }
    }
    let mut seen = [0_u8; 256];
    for &byte in std::hint::black_box(&samples).as_flattened() {
        seen[usize::from(byte)] = 1;
    }
    seen.into_iter().fold(0, u8::wrapping_add) < RANDOM_VALUES
}

/// Whether `bytes` are random but for stretches of one value, as padded records of encrypted or
/// compressed data are. Only repeats can be saved there.
pub(super) fn is_padded_noise(bytes: &[u8]) -> bool {
    const PLACES: usize = 128;
    const WORDS: usize = 32;
    /// 256 random bytes have 162 different values, give or take five. Machine code has about 100.
    const LEAST_VALUES: usize = 145;
    let (words, mut seen, mut taken) = (bytes.as_chunks::<8>().0, [false; 256], 0);
    // Steps of the golden ratio spread evenly however many are taken, and meet no period.
    let places = (0..PLACES as u32).map(|n| u64::from(n.wrapping_mul(0x9E37_79B9)));
    let samples =
        places.filter_map(|place| words.get(((place * words.len() as u64) >> 32) as usize));
    for word in samples.filter(|word| **word != [word[0]; 8]).take(WORDS) {
        word.iter().for_each(|&byte| seen[usize::from(byte)] = true);
        taken += 1;
    }
    taken == WORDS && seen.iter().filter(|&&seen| seen).count() >= LEAST_VALUES
}

/// One place in this many is fingerprinted. Content picks them, so moved bytes are found again.
const SPACING: usize = 32;
/// The fingerprints of about the last 2 MiB.
const REMEMBERED: usize = 1 << 16;
/// A random word for each byte value. Shifted and added, they hash the last 64 bytes.
const GEAR: [u64; 256] = {
    let (mut table, mut state, mut n) = ([0; 256], 0_u64, 0);
    while n < table.len() {
        state = state.wrapping_add(0x9E37_79B9_7F4A_7C15);
        let mixed = (state ^ state >> 31).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        table[n] = mixed ^ mixed >> 29;
        n += 1;
    }
    table
};

/// Tells how much of a page has been seen lately. A stream would store only the rest, but it
/// cannot take a page back once it has had it.
#[derive(Default)]
pub struct Novelty {
    seen: Vec<u16>,
}

impl Novelty {
    /// About how many bytes of `page` are new. They are not, next time.
    pub fn of(&mut self, page: &[u8]) -> usize {
        if self.seen.is_empty() {
            self.seen = vec![0; REMEMBERED];
        }
        let (mut hash, mut new) = (0_u64, 0);
        for (at, &byte) in page.iter().enumerate() {
            hash = (hash << 1).wrapping_add(GEAR[usize::from(byte)]);
            if hash < u64::MAX / SPACING as u64 && at >= 63 {
                let mixed = hash.wrapping_mul(0x94D0_49BB_1331_11EB) >> 32;
                let (place, print) = (mixed as usize % REMEMBERED, (mixed >> 16) as u16);
                new += usize::from(std::mem::replace(&mut self.seen[place], print) != print);
            }
        }
        page.len().min(new * SPACING)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_and_padded_pages_look_compressible_and_random_ones_do_not() {
        let (mut rng, mut page) = (fastrand::Rng::with_seed(1), [0; 4096]);
        for _ in 0..500 {
            rng.fill(&mut page);
            assert!(!looks_compressible(&page));
            page.chunks_mut(512).for_each(|part| part[205..].fill(0));
            assert!(looks_compressible(&page));
            page.fill_with(|| rng.alphanumeric() as u8);
            assert!(looks_compressible(&page));
        }
    }

    #[test]
    fn padded_random_bytes_are_told_from_text_and_from_machine_code() {
        let (mut rng, mut run) = (fastrand::Rng::with_seed(1), vec![0; 32 << 10]);
        rng.fill(&mut run);
        run.chunks_mut(700).for_each(|part| part[300..].fill(0));
        assert!(is_padded_noise(&run));
        run.fill_with(|| rng.alphanumeric() as u8);
        assert!(!is_padded_noise(&run));
        let program = std::fs::read("/bin/sh").unwrap();
        assert!(!program.chunks(run.len()).any(is_padded_noise));
    }

    #[test]
    fn moved_bytes_are_not_new() {
        let (mut novelty, mut bytes) = (Novelty::default(), [0; 2100]);
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        assert!(novelty.of(&bytes[..2048]) > 1400);
        assert!(novelty.of(&bytes[37..][..2048]) < 200);
    }
}
