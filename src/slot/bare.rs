//! Pages behind a controller that owns the ECC, and may leave no spare byte.
//!
//! A logical page fills the data area, so its tag is *detached*: the journal keeps it. Frames and
//! labels end with their own tags. Only WPFA needs spare bytes, for its flags and their parity.
//!
//! ```text
//! slot     data, after WPFA and the escape | spare: WPFA's flags, their parity
//! frame    SIGNATURE | content | tag
//! label    content, which starts with SIGNATURE | tag
//! ```
//!
//! No spare area tells a file's page from the journal's, and a file may hold a dump. So no sector
//! of a slot ever starts with the signature: if one would, the first byte of every sector is XORed
//! with the smallest *escape* that prevents it.

use super::plain::{as_charge, complement};
use super::tag::SHORT_TAG_BYTES;
use super::{Kind, TAG_BYTES, Tag};
use crate::code::{CodeSpec, Wpfa};
use crate::nand::{Bch, Ecc, PageSide, Profile};

/// The start of every frame and label, as bit values.
pub(super) const SIGNATURE: [u8; 4] = *b"cfla";
/// The smallest frame. Larger ones start where one of these would.
const SECTOR: usize = 512;
/// Free spare bytes are often outside the controller's ECC. Flags are a few dozen bytes, so this
/// is many times the strength that a chip needs.
const FLAG_ECC: Ecc = Ecc { bits: 4, step: 512 };
/// The place of each in this list, plus one, is the two lowest bits of a detached tag's word.
const KINDS: [Kind; 3] = [Kind::Data, Kind::Metadata, Kind::Packed];

/// A slot's tag, kept apart from the slot. The default matches no data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DetachedTag {
    pub address: u32,
    /// The kind, under the upper 30 bits of the checksum. The journal stores only this, since the
    /// map has the address.
    pub word: u32,
}

impl DetachedTag {
    /// The length of what [`BareCodec::encode`] appends to a slot's cells.
    const BYTES: usize = 8;

    fn new(tag: Tag, code: u8, data: &[u8]) -> Self {
        let [.., a, b, c, d]: [u8; TAG_BYTES] = tag.seal(code, data);
        let kind = KINDS.iter().position(|&kind| kind == tag.kind);
        Self {
            address: tag.address,
            word: u32::from_le_bytes([a, b, c, d]) & !3 | kind.map_or(0, |kind| kind as u32 + 1),
        }
    }

    /// The tag, if its checksum covers `data`.
    fn verify(self, code: u8, data: &[u8]) -> Option<Tag> {
        let kind = *KINDS.get((self.word as usize & 3).checked_sub(1)?)?;
        let tag = Tag {
            kind,
            address: self.address,
        };
        (Self::new(tag, code, data) == self).then_some(tag)
    }

    /// Takes an encoded slot apart, into its cells and its tag.
    pub(super) fn split(encoded: &[u8]) -> (&[u8], Self) {
        let (cells, words) = encoded.split_at(encoded.len() - Self::BYTES);
        let [address, word] = [0, 1].map(|n| u32::from_le_bytes(words.as_chunks().0[n]));
        (cells, Self { address, word })
    }
}

/// For each sector that starts with the signature but for its first byte: that byte's difference.
fn near_signatures(cells: &[u8]) -> impl Iterator<Item = u8> {
    let [first, rest @ ..] = SIGNATURE.map(|bits| !bits);
    let sectors = cells
        .chunks(SECTOR)
        .filter(move |sector| sector[1..].starts_with(&rest));
    sectors.map(move |sector| sector[0] ^ first)
}

fn escape(cells: &mut [u8], by: u8) {
    cells
        .iter_mut()
        .step_by(SECTOR)
        .for_each(|byte| *byte ^= by);
}

/// Whole pages under `none` or `wpfa`.
pub(super) struct BareCodec {
    page_size: usize,
    wpfa: Option<Wpfa>,
}

impl BareCodec {
    /// WPFA without a unit takes the smallest whose flags fit. If none does, the slots are uncoded.
    pub fn new(code: &CodeSpec, profile: &Profile) -> Result<Self, String> {
        let (page_size, free) = (profile.page_size, profile.free_spare);
        let fitting = |unit| {
            let fits = |wpfa: &Wpfa| {
                let flags = wpfa.flag_bytes(page_size);
                flags <= FLAG_ECC.step && flags + Bch::parity_bytes(FLAG_ECC) <= free
            };
            Wpfa::new(unit).filter(fits)
        };
        let wpfa = match *code {
            CodeSpec::None => None,
            CodeSpec::Wpfa { unit: None } => (2..=12).find_map(|power| fitting(1 << power)),
            CodeSpec::Wpfa { unit: Some(unit) } => Some(fitting(unit).ok_or_else(|| {
                format!("the flags of wpfa:unit={unit} do not fit the {free} spare bytes that the controller leaves free")
            })?),
            _ => return Err(Self::refusal(code.name())),
        };
        Ok(Self { page_size, wpfa })
    }

    /// Why a rewrite code cannot run behind a controller.
    pub fn refusal(code: &str) -> String {
        format!(
            "{code} programs a page again without an erase, which a real chip does not allow, and which would ruin its controller's ECC; use --code wpfa or none"
        )
    }

    pub fn spec(&self) -> CodeSpec {
        let unit = self.wpfa.map(Wpfa::unit);
        unit.map_or(CodeSpec::None, |_| CodeSpec::Wpfa { unit })
    }

    /// The cells of a slot, and after them its tag.
    pub fn encode(&self, tag: Tag, data: &[u8], side: PageSide) -> Vec<u8> {
        let mut cells = vec![0; self.page_size];
        if let Some(wpfa) = self.wpfa {
            let mut flags = vec![0; wpfa.flag_bytes(self.page_size)];
            let mut parity = vec![0; Bch::parity_bytes(FLAG_ECC)];
            wpfa.encode(data, as_charge(side), &mut cells, &mut flags);
            Bch::of(FLAG_ECC).encode(&[], &flags, &mut parity);
            cells.extend([flags, parity].concat());
        } else {
            complement(data, &mut cells);
        }
        let body = &mut cells[..self.page_size];
        // A page has at most 32 sectors, so one is free.
        let free = (0..=u8::MAX).find(|&by| near_signatures(body).all(|taken| taken != by));
        escape(body, free.unwrap_or(0));
        let DetachedTag { address, word } = DetachedTag::new(tag, self.spec().id(), data);
        cells.extend([address, word].map(u32::to_le_bytes).as_flattened());
        cells
    }

    /// The corrected flags of a page, and how many bits of them were wrong.
    fn flags(&self, wpfa: Wpfa, page: &[u8]) -> Option<(Vec<u8>, usize)> {
        let (flags, rest) =
            page[self.page_size..].split_at_checked(wpfa.flag_bytes(self.page_size))?;
        let wrong =
            Bch::of(FLAG_ECC).locate(&[], flags, rest.get(..Bch::parity_bytes(FLAG_ECC))?)?;
        let mut flags = flags.to_vec();
        for bit in &wrong {
            flags
                .get_mut(bit / 8)
                .into_iter()
                .for_each(|byte| *byte ^= 1 << (bit % 8));
        }
        Some((flags, wrong.len()))
    }

    /// Decodes a page into `out`. It gives the tag, and whether the flags needed much correction.
    pub fn decode(
        &self,
        page: &[u8],
        tag: DetachedTag,
        side: PageSide,
        out: &mut [u8],
    ) -> Option<(Tag, bool)> {
        let (flags, wrong) = match self.wpfa {
            Some(wpfa) => self.flags(wpfa, page)?,
            None => (Vec::new(), 0),
        };
        let body = &page[..self.page_size];
        let mut attempt = |body: &[u8]| {
            match self.wpfa {
                Some(wpfa) => wpfa.decode(body, &flags, as_charge(side), out),
                None => complement(body, out),
            }
            tag.verify(self.spec().id(), out)
        };
        // An escape is not stored. The sector that needed it shows it, and the checksum confirms it.
        let found = attempt(body).or_else(|| {
            near_signatures(body).find_map(|by| {
                let mut body = body.to_vec();
                escape(&mut body, by);
                attempt(&body)
            })
        })?;
        Some((found, 2 * wrong >= FLAG_ECC.bits))
    }
}

/// The bytes that are left of `len` beside a tag.
pub(super) fn inline_capacity(len: usize) -> usize {
    len - SHORT_TAG_BYTES
}

/// Sets `cells` to `data` and then its tag.
pub(super) fn encode_inline(tag: Tag, data: &[u8], cells: &mut [u8]) {
    let (body, stored) = cells.split_at_mut(inline_capacity(cells.len()));
    complement(data, body);
    tag.store(CodeSpec::None.id(), data, stored);
}

/// Undoes [`encode_inline`], for data that starts with the signature.
pub(super) fn decode_inline(cells: &[u8], data: &mut Vec<u8>) -> Option<Tag> {
    let (body, stored) = cells.split_at(inline_capacity(cells.len()));
    if near_signatures(&body[..SIGNATURE.len()]).next() != Some(0) {
        return None;
    }
    data.resize(body.len(), 0);
    complement(body, data);
    Tag::load(stored, CodeSpec::None.id(), data)
}
