//! Slots of one page, or one frame: uncoded or under WPFA.
//!
//! ```text
//! data area    the data, after WPFA
//! spare area   the bad-block marker, the tag, WPFA's flags, parity for each sector
//! ```
//!
//! Data and tag are stored as NAND's bit values, so as charge they are complemented. The ECC
//! follows the encoder: it covers the charge of a sector and of its share of tag and flags.

use std::ops::Range;

use super::tag::SHORT_TAG_BYTES;
use super::{Decoded, Kind, Recipe, TAG_BYTES, Tag};
use crate::bytes::is_zero;
use crate::code::{CodeSpec, Wpfa};
use crate::nand::{Bch, Ecc, PageSide, Profile};

/// A slot's cells are its data area and then its spare area. All places count from their start.
pub struct PlainCodec {
    data_len: usize,
    tag: Range<usize>,
    /// What the spare area holds between the marker and the parity. The flags are its end.
    notes: Range<usize>,
    flags: Range<usize>,
    /// The bytes of the notes that go with each sector.
    share: usize,
    wpfa: Option<Wpfa>,
    ecc: Ecc,
}

/// Charge is the complement of the bit values, which is what WPFA makes for the other side.
pub(super) fn as_charge(side: PageSide) -> PageSide {
    if side == PageSide::Lower {
        PageSide::Upper
    } else {
        PageSide::Lower
    }
}

pub(super) fn complement(from: &[u8], to: &mut [u8]) {
    to.iter_mut().zip(from).for_each(|(to, from)| *to = !from);
}

/// The bits in which `cells` differ from the charge that stores `bytes`.
pub(super) fn distance(bytes: &[u8], cells: &[u8]) -> usize {
    let wrong = |(bits, charge): (&u8, &u8)| (bits ^ !charge).count_ones() as usize;
    bytes.iter().zip(cells).map(wrong).sum()
}

/// Where a slot's tag lies.
#[derive(Clone, Copy)]
enum TagPlace {
    Spare,
    EndOfData,
}

impl PlainCodec {
    fn lay_out(
        [data_len, spare_len]: [usize; 2],
        recipe: Recipe,
        place: TagPlace,
        wpfa: Option<Wpfa>,
    ) -> Option<Self> {
        let tag_len = match recipe.has_marker() {
            true => SHORT_TAG_BYTES,
            false => TAG_BYTES,
        };
        let (ecc, start) = (recipe.ecc(), data_len + recipe.marker_bytes());
        let (tag, flags) = match place {
            TagPlace::Spare => (start, start + tag_len),
            TagPlace::EndOfData => (data_len - tag_len, start),
        };
        let end = flags + wpfa.map_or(0, |wpfa| wpfa.flag_bytes(data_len));
        let sectors = data_len / ecc.step;
        (end + sectors * Bch::parity_bytes(ecc) <= data_len + spare_len).then(|| Self {
            data_len,
            tag: tag..tag + tag_len,
            notes: start..end,
            flags: flags..end,
            share: (end - start).div_ceil(sectors),
            wpfa,
            ecc,
        })
    }

    /// Whole pages under `none` or `wpfa`. Without a unit, WPFA takes the smallest whose flags fit.
    pub fn new(code: &CodeSpec, profile: &Profile, recipe: Recipe) -> Result<Self, String> {
        let sizes @ [_, spare] = [profile.page_size, profile.spare_size];
        let with = |wpfa| Self::lay_out(sizes, recipe, TagPlace::Spare, wpfa);
        let uncoded = with(None).ok_or_else(|| {
            format!("a spare area of {spare} bytes cannot hold the tag and an ECC of {recipe}")
        })?;
        let CodeSpec::Wpfa { unit } = *code else {
            return Ok(uncoded);
        };
        let with = |unit| with(Some(Wpfa::new(unit)?));
        let mut units = (2..=12).map(|power| 1 << power);
        let smallest = units.find(|&unit| with(unit).is_some()).ok_or_else(|| {
            format!("a spare area of {spare} bytes has no room for WPFA's flags beside an ECC of {recipe}; use --code none")
        })?;
        let unit = unit.unwrap_or(smallest);
        with(unit).ok_or_else(|| {
            format!("the flags of wpfa:unit={unit} do not fit this chip's spare area beside the tag and ECC; units from {smallest} to 4096 do")
        })
    }

    /// As [`Self::new`], under the recipe that `format` would choose.
    pub fn chosen(code: &CodeSpec, profile: &Profile) -> Result<Self, String> {
        Self::new(code, profile, Recipe::choose(profile, code)?)
    }

    /// An uncoded part of a page. It gives up the end of its data area to a tag that has no other room.
    pub(super) fn for_frames(data_len: usize, spare_len: usize, recipe: Recipe) -> Option<Self> {
        let with = |place| Self::lay_out([data_len, spare_len], recipe, place, None);
        with(TagPlace::Spare).or_else(|| with(TagPlace::EndOfData).filter(|_| recipe.has_marker()))
    }

    pub fn unit(&self) -> Option<usize> {
        self.wpfa.map(Wpfa::unit)
    }

    /// The bytes of data that a slot holds.
    pub(super) fn capacity(&self) -> usize {
        self.data_len.min(self.tag.start)
    }

    fn code(&self) -> u8 {
        self.wpfa
            .map_or(CodeSpec::None, |_| CodeSpec::Wpfa { unit: None })
            .id()
    }

    /// The words of the ECC: each a sector, its share of the notes, and its parity.
    fn words(&self) -> impl Iterator<Item = [Range<usize>; 3]> {
        let (step, parity) = (self.ecc.step, Bch::parity_bytes(self.ecc));
        let Range { start, end } = self.notes;
        (0..self.data_len / step).map(move |n| {
            [
                n * step..(n + 1) * step,
                end.min(start + n * self.share)..end.min(start + (n + 1) * self.share),
                end + n * parity..end + (n + 1) * parity,
            ]
        })
    }

    /// Sets all of `cells`.
    pub fn encode(&self, tag: Tag, data: &[u8], side: PageSide, cells: &mut [u8]) {
        cells[self.data_len..].fill(0);
        tag.store(self.code(), data, &mut cells[self.tag.clone()]);
        let (before, flags) = cells[..self.flags.end].split_at_mut(self.flags.start);
        let body = &mut before[..self.capacity()];
        match self.wpfa {
            Some(wpfa) => wpfa.encode(data, as_charge(side), body, flags),
            None => complement(data, body),
        }
        let bch = Bch::of(self.ecc);
        for [sector, notes, parity] in self.words() {
            let (before, parity) = cells[..parity.end].split_at_mut(parity.start);
            bch.encode(&before[sector], &before[notes], parity);
        }
    }

    /// False if an uncoded slot differs in more bits than the ECC could mend from one of `kind`
    /// whose data begins with `prefix`. That is much cheaper to find out than by decoding.
    pub(super) fn may_hold(&self, kind: Kind, prefix: &[u8], body: &[u8], spare: &[u8]) -> bool {
        let tag = match self.tag.start.checked_sub(self.data_len) {
            Some(at) => &spare[at..],
            None => &body[self.tag.start..],
        };
        let [prefix, kind] = [distance(prefix, body), distance(&[kind as u8], tag)];
        // A tag in the spare area starts in the first word, like the prefix.
        match self.capacity() == self.data_len {
            true => prefix + kind <= self.ecc.bits,
            false => prefix.max(kind) <= self.ecc.bits,
        }
    }

    fn decode_clean(&self, cells: &[u8], side: PageSide, out: &mut [u8]) -> Option<Tag> {
        let body = &cells[..self.capacity()];
        match self.wpfa {
            Some(wpfa) => wpfa.decode(body, &cells[self.flags.clone()], as_charge(side), out),
            None => complement(body, out),
        }
        Tag::load(&cells[self.tag.clone()], self.code(), out)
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
        for word in self.words() {
            let [sector, notes, parity] = word.clone().map(|part| &cells[part]);
            let wrong = Bch::of(self.ecc).locate(sector, notes, parity)?;
            let [sector, notes, _] = word;
            for bit in &wrong {
                // A wrong bit of the parity needs no mending.
                if let Some(at) = sector.clone().chain(notes.clone()).nth(bit / 8) {
                    cells[at] ^= 1 << (bit % 8);
                }
            }
            (corrected, worst) = (corrected + wrong.len() as u32, worst.max(wrong.len()));
        }
        Some(Decoded {
            tag: self.decode_clean(&cells, side, out)?,
            corrected,
            strained: 2 * worst >= self.ecc.bits,
        })
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    const TAG: Tag = Tag {
        kind: Kind::Data,
        address: 77,
    };

    fn codec(code: &str, page_size: usize, spare_size: usize) -> PlainCodec {
        let profile = Profile {
            page_size,
            spare_size,
            ..Profile::load("slc-2k").unwrap()
        };
        PlainCodec::chosen(&code.parse().unwrap(), &profile).unwrap()
    }

    /// Decodes a random page after flipping the cells that `wrong` picks among all of them.
    fn survives(seed: u64, wrong: impl Fn(&mut Rng, usize) -> Vec<usize>) -> Option<Decoded> {
        let (data_len, spare_len) =
            [(1024, 39), (2048, 128), (4096, 256), (8192, 640)][seed as usize % 4];
        let code = if seed.is_multiple_of(3) {
            "none"
        } else {
            "wpfa"
        };
        let codec = codec(code, data_len, spare_len);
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
        let codec = codec("wpfa", 2048, 128);
        let (mut rng, mut cells, mut out) = (Rng::with_seed(1), [0; 2048 + 128], [0; 2048]);
        for _ in 0..5000 {
            assert_eq!(codec.decode(&cells, PageSide::Lower, &mut out), None);
            rng.fill(&mut cells);
        }
    }

    #[test]
    fn the_default_unit_is_the_smallest_that_fits() {
        // 256 spare bytes less 104 of parity and 11 of marker and tag hold 128 of flags, and not 256.
        assert_eq!(codec("wpfa", 4096, 256).unit(), Some(32));
        assert_eq!(codec("wpfa", 4096, 512).unit(), Some(16));
    }
}
