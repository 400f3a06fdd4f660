//! The 256 forms of a codeword, among which a coded slot chooses.
//!
//! A seed's mask is itself a codeword that begins with the seed. The ECC is linear, so adding
//! the mask scrambles the payload, records the seed and keeps the parity right. Masks are
//! linear in the seed too, so seed 0 adds nothing, and one transform prices all the seeds.

use super::layout::Layout;
use super::reed_solomon::ReedSolomon;
use crate::code::Wear;
use crate::code::simd::widest;

const SEEDS: usize = 256;
/// The codewords whose seeds are ranked at once, in the lanes of a vector.
pub(super) const GROUP: usize = 8;

/// The same in an erased slot, where costs are half as wide.
const ERASED_GROUP: usize = 32;

type Lanes = [i32; GROUP];
type ErasedLanes = [i16; ERASED_GROUP];

pub(super) struct Scrambler {
    len: usize,
    /// Seed after seed.
    masks: Vec<u8>,
    /// For each bit of a codeword, the bits of a seed whose sum is that bit of its mask.
    taps: Vec<[u8; 8]>,
}

impl Scrambler {
    /// Masks are part of the format, so their generator is written out here: the top byte of
    /// each value of a 64-bit linear congruential sequence, for seeds 1, 2, 4 and so on.
    pub fn new(layout: Layout, ecc: &ReedSolomon) -> Self {
        let len = layout.len();
        let (mut masks, mut taps) = (vec![0; len], vec![[0; 8]; len]);
        let mut state = 0_u64;
        for seed_bit in 0..8 {
            let mut mask = vec![0; len];
            mask[0] = 1 << seed_bit;
            for byte in &mut mask[1..=layout.payload] {
                state = state
                    .wrapping_mul(6_364_136_223_846_793_005)
                    .wrapping_add(1_442_695_040_888_963_407);
                *byte = (state >> 56) as u8;
            }
            ecc.encode(&mut mask);
            for (taps, byte) in taps.iter_mut().zip(&mask) {
                *taps = std::array::from_fn(|bit| taps[bit] | (byte >> bit & 1) << seed_bit);
            }
            masks.extend_from_within(..);
            for sum in masks[len << seed_bit..].chunks_mut(len) {
                sum.iter_mut()
                    .zip(&mask)
                    .for_each(|(sum, byte)| *sum ^= byte);
            }
        }
        Self { len, masks, taps }
    }

    /// Fills `out` with the start of `codeword` plus the mask of `seed`.
    pub fn apply(&self, seed: u8, codeword: &[u8], out: &mut [u8]) {
        let mask = &self.masks[usize::from(seed) * self.len..];
        for (out, (byte, mask)) in out.iter_mut().zip(codeword.iter().zip(mask)) {
            *out = byte ^ mask;
        }
    }

    /// Ranks the seeds of up to `GROUP` consecutive codewords, by what it costs to go there from
    /// `stored`. A slot ends with its most worn word, so a flip costs more the nearer its word is
    /// to the most worn one of its codeword.
    pub fn rank(&self, codewords: &[u8], stored: &[u8], wear: &Wear) -> Ranking {
        widest(
            #[inline(always)]
            || {
                let words = wear.charge.len() / (codewords.len() / self.len);
                let mut prices = vec![[0; GROUP]; words];
                for (lane, charge) in (0..GROUP).zip(wear.charge.chunks(words)) {
                    let most = charge.iter().copied().fold(0, u32::max);
                    for (prices, &charge) in prices.iter_mut().zip(charge) {
                        prices[lane] = most.wrapping_sub(charge) as i32;
                    }
                }
                prices
                    .iter_mut()
                    .for_each(|behind| *behind = behind.map(price));
                let mut flips = vec![[0; GROUP]; self.len];
                let pairs = codewords.chunks(self.len).zip(stored.chunks(self.len));
                for (lane, (new, old)) in (0..GROUP).zip(pairs) {
                    for (flips, (new, old)) in flips.iter_mut().zip(new.iter().zip(old)) {
                        flips[lane] = i32::from(new ^ old);
                    }
                }
                Ranking(self.costs(&flips, &prices, wear.word_bits))
            },
        )
    }

    /// The first seeds that [`Self::rank`] gives if each codeword has the same `stored` bytes, and
    /// all words the same wear, as in an erased slot. Every flip then costs 1, so the sums fit
    /// in 16 bits, and a vector holds the codewords of a whole slot.
    pub fn fewest_flips(&self, codewords: &[u8], stored: &[u8]) -> Vec<u8> {
        let mut firsts = Vec::new();
        for codewords in codewords.chunks(ERASED_GROUP * self.len) {
            let mut flips = vec![[0_i16; ERASED_GROUP]; self.len];
            for (lane, new) in (0..ERASED_GROUP).zip(codewords.chunks(self.len)) {
                for (flips, (new, old)) in flips.iter_mut().zip(new.iter().zip(stored)) {
                    flips[lane] = i16::from(new ^ old);
                }
            }
            let seeds = widest(
                #[inline(always)]
                || self.cheapest(&flips),
            );
            let used = &seeds[..codewords.len() / self.len];
            firsts.extend(used.iter().map(|&seed| seed as u8));
        }
        firsts
    }

    #[inline(always)]
    fn cheapest(&self, flips: &[ErasedLanes]) -> ErasedLanes {
        const N: usize = ERASED_GROUP;
        let mut costs = [[0_i16; N]; SEEDS];
        for (&flips, taps) in flips.iter().zip(&self.taps) {
            for (bit, &taps) in taps.iter().enumerate() {
                let cost = &mut costs[usize::from(taps)];
                let add = |cost: i16, flips: i16| cost.wrapping_add((flips >> bit & 1) * 2 - 1);
                *cost = mix(*cost, flips, add);
            }
        }
        let both = |a: i16, b| (a.wrapping_add(b), a.wrapping_sub(b));
        transform::<_, N>(costs.as_flattened_mut(), both);
        transform::<_, { 4 * N }>(costs.as_flattened_mut(), both);
        transform::<_, { 16 * N }>(costs.as_flattened_mut(), both);
        transform::<_, { 64 * N }>(costs.as_flattened_mut(), both);
        let (mut least, mut seeds) = ([i16::MAX; N], [0; N]);
        for (seed, &costs) in (0..).zip(&costs) {
            // Seeds rise, so the last one that was cheaper than all before it is the largest.
            let cheaper = mix(
                costs,
                least,
                |cost, least| if cost < least { seed } else { 0 },
            );
            (least, seeds) = (mix(least, costs, i16::min), mix(seeds, cheaper, i16::max));
        }
        seeds
    }

    /// For each seed, its cost up to a constant, times 256, plus the seed. Nothing here can
    /// overflow: a codeword has under 2^11 bits.
    #[inline(always)]
    fn costs(&self, flips: &[Lanes], prices: &[Lanes], word_bits: usize) -> Box<[Lanes; SEEDS]> {
        let mut costs = Box::new([[0; GROUP]; SEEDS]);
        let (mut prices, mut price, mut left) = (prices.iter(), Lanes::default(), 0);
        for (&flips, taps) in flips.iter().zip(&self.taps) {
            for (bit, &taps) in taps.iter().enumerate() {
                if left == 0 {
                    (price, left) = (prices.next().copied().unwrap_or_default(), word_bits);
                }
                left -= 1;
                let term = mix(flips, price, |flips, price| {
                    // All ones or all zeros, which makes the price or its negative.
                    let flipped = flips << (31 - bit) >> 31;
                    flipped.wrapping_sub(price ^ flipped)
                });
                let cost = &mut costs[usize::from(taps)];
                *cost = mix(*cost, term, i32::wrapping_add);
            }
        }
        // The Walsh-Hadamard transform sums those terms with the signs that each seed gives.
        let both = |a: i32, b| (a.wrapping_add(b), a.wrapping_sub(b));
        transform::<_, GROUP>(costs.as_flattened_mut(), both);
        transform::<_, { 4 * GROUP }>(costs.as_flattened_mut(), both);
        transform::<_, { 16 * GROUP }>(costs.as_flattened_mut(), both);
        transform::<_, { 64 * GROUP }>(costs.as_flattened_mut(), both);
        for (seed, cost) in (0..).zip(costs.iter_mut()) {
            *cost = mix(*cost, [seed; GROUP], |cost, seed| cost << 8 | seed);
        }
        costs
    }
}

/// Two stages of that transform, on numbers that lie `APART`. The compiler makes vectors of it
/// only if that distance is a constant. `both` gives a sum and a difference.
#[inline(always)]
fn transform<T: Copy, const APART: usize>(numbers: &mut [T], both: impl Fn(T, T) -> (T, T)) {
    for [a, b, c, d] in numbers.as_chunks_mut::<APART>().0.as_chunks_mut().0 {
        for n in 0..APART {
            let (low, high) = (both(a[n], b[n]), both(c[n], d[n]));
            (a[n], c[n]) = both(low.0, high.0);
            (b[n], d[n]) = both(low.1, high.1);
        }
    }
}

#[inline(always)]
fn mix<T: Copy, const N: usize>(mut a: [T; N], b: [T; N], operation: impl Fn(T, T) -> T) -> [T; N] {
    for lane in 0..N {
        a[lane] = operation(a[lane], b[lane]);
    }
    a
}

/// The price of a flip in a word that has `behind` less charge than the most worn one. It
/// halves every two levels, which gave the most writes of the rates tried.
#[inline(always)]
fn price(behind: i32) -> i32 {
    let first: i32 = if behind & 1 == 0 { 1024 } else { 724 };
    first
        .wrapping_shr((behind >> 1).min(16) as u32)
        .wrapping_add(1)
}

/// The seeds of some codewords, in order of cost, and of number among equals.
pub(super) struct Ranking(Box<[Lanes; SEEDS]>);

impl Ranking {
    /// The first seed of each codeword.
    pub fn firsts(&self) -> [u8; GROUP] {
        let least = widest(
            #[inline(always)]
            || {
                self.0.iter().fold([i32::MAX; GROUP], |least, &costs| {
                    mix(least, costs, i32::min)
                })
            },
        );
        least.map(|cost| cost as u8)
    }

    /// The first `count` seeds of the first codeword.
    pub fn leading(&self, count: usize) -> Vec<u8> {
        let mut costs = self.0.map(|costs| costs[0]);
        let (leading, ..) = costs.select_nth_unstable(count);
        leading.sort_unstable();
        leading.iter().map(|&cost| cost as u8).collect()
    }
}
