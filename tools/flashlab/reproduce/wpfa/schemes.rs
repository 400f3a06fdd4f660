//! WPFA and its rivals, as functions from a page of data to the charge that stores it.

use cflashfs::code::Wpfa;
use cflashfs::nand::PageSide;
use fastrand::Rng;

/// SPEA's threshold in the paper's experiments.
pub const THRESHOLD: u32 = 6;
const EVEN: u64 = 0x5555_5555_5555_5555;

/// Units and codewords are powers of two, in bits, without their flag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    None,
    /// XOR with a pseudo-random sequence.
    Randomiser,
    /// Inverts each unit in which the wanted value is the minority.
    Asymmetric(usize),
    /// Asymmetric coding, then SPEA, which parts the even from the odd columns of a codeword
    /// whose ones lean to either by more than the threshold.
    Spea {
        unit: usize,
        codeword: usize,
    },
    Wpfa(usize),
}

impl Scheme {
    pub fn name(self) -> String {
        match self {
            Self::None => "none".into(),
            Self::Randomiser => "randomiser".into(),
            Self::Asymmetric(unit) => format!("asymmetric {unit}"),
            Self::Spea { unit, codeword } => format!("asymmetric {unit} + SPEA {}", codeword + 1),
            Self::Wpfa(unit) => format!("WPFA {unit}"),
        }
    }

    /// The charge of the coded `data`, then that of its flags. `data` is a multiple of 128 bytes.
    pub fn charge(self, data: &[u8], side: PageSide, sequence: &mut Rng) -> Vec<u8> {
        let mut page = data.to_vec();
        let flags = match self {
            Self::None => Vec::new(),
            Self::Randomiser => {
                sequence.fill(&mut page);
                page.iter_mut()
                    .zip(data)
                    .for_each(|(mask, byte)| *mask ^= byte);
                Vec::new()
            }
            Self::Asymmetric(unit) => asymmetric(&mut page, unit, side),
            Self::Spea { unit, codeword } => {
                [asymmetric(&mut page, unit, side), spea(&mut page, codeword)].concat()
            }
            Self::Wpfa(unit) => {
                let wpfa = Wpfa::new(unit).expect("the experiments use valid units");
                let mut flags = vec![0; wpfa.flag_bytes(data.len())];
                wpfa.encode(data, side, &mut page, &mut flags);
                flags
            }
        };
        page.extend(flags);
        page.iter_mut().for_each(|byte| *byte = !*byte);
        page
    }
}

/// Returns the flags. A unit that is kept has the wanted value as its flag, as that is the
/// commoner case.
fn asymmetric(page: &mut [u8], unit: usize, side: PageSide) -> Vec<u8> {
    let wanted = if side == PageSide::Lower { 0xFF } else { 0 };
    let mut flags = vec![wanted; page.len().div_ceil(unit)];
    let lane = unit.min(8);
    let mut index = 0;
    for bytes in page.chunks_mut(unit / lane) {
        for shift in (0..8).step_by(lane) {
            let mask = 0xFF >> (8 - lane) << shift;
            let unwanted: u32 = bytes
                .iter()
                .map(|byte| ((byte ^ wanted) & mask).count_ones())
                .sum();
            let invert = u8::from(unwanted as usize > unit / 2);
            bytes.iter_mut().for_each(|byte| *byte ^= mask * invert);
            flags[index / 8] ^= invert << (index % 8);
            index += 1;
        }
    }
    flags
}

/// Returns the flags: 1 for a codeword that was rearranged.
fn spea(page: &mut [u8], codeword: usize) -> Vec<u8> {
    let mut flags = vec![0; page.len().div_ceil(codeword)];
    for (index, bytes) in page.chunks_mut(codeword / 8).enumerate() {
        let column = |odd: u32| {
            let words = bytes.as_chunks().0.iter();
            words.map(move |word| u64::from_le_bytes(*word) >> odd & EVEN)
        };
        let [even, odd] = [0, 1].map(|odd| column(odd).map(u64::count_ones).sum::<u32>());
        if even.abs_diff(odd) > THRESHOLD {
            let parted: Vec<u8> = column(0).chain(column(1)).flat_map(close_gaps).collect();
            bytes.copy_from_slice(&parted);
            flags[index / 8] |= 1 << (index % 8);
        }
    }
    flags
}

/// The even bits of `word`, side by side. Its odd bits are 0.
fn close_gaps(word: u64) -> [u8; 4] {
    let packed = (0..5).fold(word, |word, step| {
        (word | word >> (1 << step)) & (u64::MAX / ((1 << (2 << step)) + 1))
    });
    (packed as u32).to_le_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn asymmetric_coding_inverts_a_minority_and_keeps_a_tie() {
        let (mut lower, mut upper) = ([0x01, 0x0F, 0xFE], [0x01, 0x0F, 0xFE]);
        assert_eq!(asymmetric(&mut lower, 8, PageSide::Lower), [0b1111_1110]);
        assert_eq!(asymmetric(&mut upper, 8, PageSide::Upper), [0b0000_0100]);
        assert_eq!((lower, upper), ([0xFE, 0x0F, 0xFE], [0x01, 0x0F, 0x01]));
    }

    #[test]
    fn spea_parts_the_columns_only_above_its_threshold() {
        // Seven ones in even columns, then six.
        let mut page = [
            [0x55, 0x15, 0, 0, 0, 0, 0, 0xC0],
            [0x55, 0x05, 0, 0, 0, 0, 0, 0xC0],
        ];
        assert_eq!(spea(page.as_flattened_mut(), 64), [0b01]);
        assert_eq!(
            page,
            [
                [0x7F, 0, 0, 0x80, 0, 0, 0, 0x80],
                [0x55, 0x05, 0, 0, 0, 0, 0, 0xC0]
            ]
        );
    }
}
