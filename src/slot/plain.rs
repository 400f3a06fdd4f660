//! Slots of one page, or one frame: uncoded or under WPFA.
//!
//! ```text
//! data area    the data, after WPFA
//! spare area   the tag (12 bytes), WPFA's flags, 13 bytes of parity for each 512-byte sector
//! ```
//!
//! Data and tag are stored as NAND's bit values, so as charge they are complemented. The ECC
//! follows the encoder: it covers the charge of a sector and of its share of tag and flags.

use std::ops::Range;

use super::bch::{BCH, PARITY_BYTES, STRENGTH};
use super::{Decoded, TAG_BYTES, Tag};
use crate::bytes::is_zero;
use crate::code::{CodeSpec, Wpfa};
use crate::nand::PageSide;

const SECTOR: usize = 512;

pub struct PlainCodec {
    data_len: usize,
    /// The bytes of the tag and the flags.
    notes_len: usize,
    wpfa: Option<Wpfa>,
}

/// Charge is the complement of the bit values, which is what WPFA makes for the other side.
fn as_charge(side: PageSide) -> PageSide {
    if side == PageSide::Lower {
        PageSide::Upper
    } else {
        PageSide::Lower
    }
}

fn complement(from: &[u8], to: &mut [u8]) {
    to.iter_mut().zip(from).for_each(|(to, from)| *to = !from);
}

impl PlainCodec {
    fn new(data_len: usize, spare_len: usize, wpfa: Option<Wpfa>) -> Option<Self> {
        let notes_len = TAG_BYTES + wpfa.map_or(0, |wpfa| wpfa.flag_bytes(data_len));
        (notes_len + data_len / SECTOR * PARITY_BYTES <= spare_len).then_some(Self {
            data_len,
            notes_len,
            wpfa,
        })
    }

    /// `data_len` is a multiple of 512.
    pub fn uncoded(data_len: usize, spare_len: usize) -> Result<Self, String> {
        Self::new(data_len, spare_len, None)
            .ok_or_else(|| format!("a spare area of {spare_len} bytes cannot hold the tag and ECC"))
    }

    /// Without a `unit`, it takes the smallest whose flags fit.
    pub fn wpfa(data_len: usize, spare_len: usize, unit: Option<usize>) -> Result<Self, String> {
        let with = |unit| Self::new(data_len, spare_len, Some(Wpfa::new(unit)?));
        let Some(smallest) = (2..=12)
            .map(|power| 1 << power)
            .find(|&unit| with(unit).is_some())
        else {
            return Err(format!(
                "a spare area of {spare_len} bytes has no room for WPFA's flags; use --code none"
            ));
        };
        let unit = unit.unwrap_or(smallest);
        with(unit).ok_or_else(|| {
            format!("the flags of wpfa:unit={unit} do not fit this chip's spare area beside the tag and ECC; units from {smallest} to 4096 do")
        })
    }

    pub fn unit(&self) -> Option<usize> {
        self.wpfa.map(Wpfa::unit)
    }

    fn code(&self) -> u8 {
        self.wpfa
            .map_or(CodeSpec::None, |_| CodeSpec::Wpfa { unit: None })
            .id()
    }

    /// A sector's share of tag and flags, and its parity.
    fn spare_parts(&self, sector: usize) -> (Range<usize>, Range<usize>) {
        let share = self.notes_len.div_ceil(self.data_len / SECTOR);
        let [start, end] =
            [sector, sector + 1].map(|n| self.data_len + self.notes_len.min(n * share));
        let parity = self.data_len + self.notes_len + sector * PARITY_BYTES;
        (start..end, parity..parity + PARITY_BYTES)
    }

    fn parity(&self, cells: &[u8], sector: usize) -> u128 {
        BCH.parity(
            &cells.as_chunks().0[sector],
            &cells[self.spare_parts(sector).0],
        )
    }

    /// Sets all of `cells`: the data area, then the spare area.
    pub fn encode(&self, tag: Tag, data: &[u8], side: PageSide, cells: &mut [u8]) {
        let (body, spare) = cells.split_at_mut(self.data_len);
        spare.fill(0);
        complement(&tag.seal(self.code(), data), spare);
        match self.wpfa {
            Some(wpfa) => wpfa.encode(
                data,
                as_charge(side),
                body,
                &mut spare[TAG_BYTES..self.notes_len],
            ),
            None => complement(data, body),
        }
        for sector in 0..self.data_len / SECTOR {
            let parity = self.parity(cells, sector).to_le_bytes();
            cells[self.spare_parts(sector).1].copy_from_slice(&parity[..PARITY_BYTES]);
        }
    }

    fn decode_clean(&self, cells: &[u8], side: PageSide, out: &mut [u8]) -> Option<Tag> {
        let (body, spare) = cells.split_at(self.data_len);
        match self.wpfa {
            Some(wpfa) => wpfa.decode(
                body,
                &spare[TAG_BYTES..self.notes_len],
                as_charge(side),
                out,
            ),
            None => complement(body, out),
        }
        Tag::verify(&std::array::from_fn(|at| !spare[at]), self.code(), out)
    }

    /// The ECC runs only if the checksum fails.
    pub fn decode(&self, cells: &[u8], side: PageSide, out: &mut [u8]) -> Option<Decoded> {
        if let Some(tag) = self.decode_clean(cells, side, out) {
            return Some(Decoded {
                tag,
                corrected: 0,
                strained: false,
            });
        }
        if is_zero(cells) {
            return None;
        }
        let (mut cells, mut corrected, mut worst) = (cells.to_vec(), 0, 0);
        for sector in 0..self.data_len / SECTOR {
            let (notes, parity) = self.spare_parts(sector);
            let stored = cells[parity]
                .iter()
                .rfold(0, |bits, &byte| bits << 8 | u128::from(byte));
            let wrong = BCH.locate(stored ^ self.parity(&cells, sector), SECTOR + notes.len())?;
            for bit in &wrong {
                // A wrong bit of the parity needs no mending.
                if let Some(at) = (sector * SECTOR..(sector + 1) * SECTOR)
                    .chain(notes.clone())
                    .nth(bit / 8)
                {
                    cells[at] ^= 1 << (bit % 8);
                }
            }
            (corrected, worst) = (corrected + wrong.len() as u32, worst.max(wrong.len()));
        }
        Some(Decoded {
            tag: self.decode_clean(&cells, side, out)?,
            corrected,
            strained: 2 * worst >= STRENGTH,
        })
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;
    use crate::slot::Kind;

    const TAG: Tag = Tag {
        kind: Kind::Data,
        address: 77,
    };

    /// Decodes a random page after flipping the cells that `wrong` picks among all of them.
    fn survives(seed: u64, wrong: impl Fn(&mut Rng, usize) -> Vec<usize>) -> Option<Decoded> {
        let (data_len, spare_len) =
            [(512, 25), (2048, 128), (4096, 256), (8192, 640)][seed as usize % 4];
        let wpfa = PlainCodec::wpfa(data_len, spare_len, None)
            .ok()
            .filter(|_| !seed.is_multiple_of(3));
        let codec = wpfa.unwrap_or_else(|| PlainCodec::uncoded(data_len, spare_len).unwrap());
        let (mut rng, mut data, mut cells) = (
            Rng::with_seed(seed),
            vec![0; data_len],
            vec![0; data_len + spare_len],
        );
        rng.fill(&mut data);
        let side = if rng.bool() {
            PageSide::Lower
        } else {
            PageSide::Upper
        };
        codec.encode(TAG, &data, side, &mut cells);
        wrong(&mut rng, 8 * cells.len())
            .into_iter()
            .for_each(|bit| cells[bit / 8] ^= 1 << (bit % 8));
        let mut out = vec![0; data_len];
        codec
            .decode(&cells, side, &mut out)
            .inspect(|found| assert!(found.tag == TAG && out == data))
    }

    #[test]
    fn one_wrong_cell_in_each_1024_is_corrected() {
        for seed in 0..200 {
            let each_run = |rng: &mut Rng, cells: usize| {
                (0..cells)
                    .step_by(1024)
                    .map(|at| rng.usize(at..cells.min(at + 1024)))
                    .collect()
            };
            assert!(survives(seed, each_run).unwrap().strained);
        }
    }

    #[test]
    fn eight_wrong_cells_in_a_sector_are_corrected_and_nine_are_an_error() {
        for (seed, count) in (0..200).zip((0..12).cycle()) {
            let found = survives(seed, |rng, _| rng.choose_multiple(0..4096, count));
            assert_eq!(
                found.map(|found| found.corrected as usize),
                (count <= 8).then_some(count)
            );
        }
    }

    #[test]
    fn erased_cells_and_garbage_hold_nothing() {
        let codec = PlainCodec::wpfa(2048, 128, None).unwrap();
        let (mut rng, mut cells, mut out) = (Rng::with_seed(1), [0; 2048 + 128], [0; 2048]);
        for _ in 0..5000 {
            assert_eq!(codec.decode(&cells, PageSide::Lower, &mut out), None);
            rng.fill(&mut cells);
        }
    }

    #[test]
    fn the_default_unit_is_the_smallest_that_fits() {
        // 256 spare bytes less 104 of parity and 12 of tag hold 128 of flags, and not 256.
        assert_eq!(PlainCodec::wpfa(4096, 256, None).unwrap().unit(), Some(32));
        assert_eq!(PlainCodec::wpfa(4096, 512, None).unwrap().unit(), Some(16));
    }
}
