//! Frames: parts of a page that are programmed one at a time, as a journal needs.
//!
//! Frame n takes the nth part of the data area and of the spare area, as datasheets demand of
//! a partial program. It is an uncoded slot of its own, with a tag and an ECC. Behind a controller,
//! it is one or more of that one's sectors, and holds its tag itself.

use super::bare::{self, SIGNATURE};
use super::plain::PlainCodec;
use super::{Decoded, Kind, Recipe, Tag};
use crate::Result;
use crate::bytes::is_zero;
use crate::error::Damage;
use crate::nand::{Cause, CellKind, Device, PageAddr, PageSide, Profile, Span};

/// The frames of one chip.
pub struct FrameCodec {
    /// `None` behind a controller, where frames have no spare bytes.
    codec: Option<PlainCodec>,
    size: usize,
    spare: usize,
    per_page: usize,
}

impl FrameCodec {
    /// The smallest frame that the chip's rules and spare area allow.
    pub fn smallest(profile: &Profile, recipe: Recipe, limit_lifted: bool) -> u32 {
        let programs = match profile.cell {
            CellKind::Slc if limit_lifted => usize::MAX,
            CellKind::Slc => profile.program_limit.into(),
            _ => 1,
        };
        let mut sizes = (9..=profile.page_size.ilog2()).map(|power| 1 << power);
        let fits = |&size: &u32| {
            Self::new(profile, recipe, size).is_ok_and(|frames| frames.per_page <= programs)
        };
        sizes.find(fits).unwrap_or(profile.page_size as u32)
    }

    /// Frames that take `size` bytes of the data area each.
    pub fn new(profile: &Profile, recipe: Recipe, size: u32) -> Result<Self, Damage> {
        let (size, wrong) = (size as usize, Damage::Malformed("the label's frame size"));
        let sector = match (recipe, profile.ecc()) {
            (Recipe::Controller, Some(ecc)) => ecc.step,
            _ => recipe.ecc().step,
        };
        if !size.is_power_of_two() || !(sector..=profile.page_size).contains(&size) {
            return Err(wrong);
        }
        let per_page = profile.page_size / size;
        if recipe == Recipe::Controller {
            return Ok(Self {
                codec: None,
                size,
                spare: 0,
                per_page,
            });
        }
        let spare = profile.spare_size / per_page;
        Ok(Self {
            codec: Some(PlainCodec::for_frames(size, spare, recipe).ok_or(wrong)?),
            size,
            spare,
            per_page,
        })
    }

    pub fn per_page(&self) -> usize {
        self.per_page
    }

    /// The bytes of content in a frame.
    pub fn capacity(&self) -> usize {
        match &self.codec {
            Some(codec) => codec.capacity(),
            None => bare::inline_capacity(self.size) - SIGNATURE.len(),
        }
    }

    /// The bytes of the data area that a frame takes.
    pub fn size(&self) -> usize {
        self.size
    }

    /// The most that a checkpoint spends on detached tags, for each slot of the chip: 4 bytes, and
    /// a record's 6 where live and dead slots alternate.
    pub fn tag_bytes_per_slot(&self) -> usize {
        if self.codec.is_none() { 5 } else { 0 }
    }

    /// Where frame `n` lies in the data area and in the spare area.
    fn offsets(&self, n: usize) -> [usize; 2] {
        [n * self.size, self.per_page * self.size + n * self.spare]
    }

    /// Sets the cells of frame `n` in a raw page. Content is filled up with 0xFF.
    pub fn encode(&self, address: u32, content: &[u8], n: usize, page: &mut [u8]) {
        let (mut data, mut cells) = (content.to_vec(), vec![0; self.size + self.spare]);
        assert!(data.len() <= self.capacity());
        data.resize(self.capacity(), 0xFF);
        let tag = Tag {
            kind: Kind::Frame,
            address,
        };
        match &self.codec {
            Some(codec) => codec.encode(tag, &data, PageSide::Lower, &mut cells),
            None => bare::encode_inline(tag, &[&SIGNATURE, &data[..]].concat(), &mut cells),
        }
        let (body, spare) = cells.split_at(self.size);
        let parts = self.offsets(n).into_iter().zip([body, spare]);
        for (at, part) in parts.filter(|(_, part)| !part.is_empty()) {
            page[at..][..part.len()].copy_from_slice(part);
        }
    }

    /// Writes frames side by side from frame `first` of a page on, in one program. Each is given
    /// as its tag's address and its content.
    pub fn program(
        &self,
        chip: &mut dyn Device,
        at: PageAddr,
        first: usize,
        frames: &[(u32, impl AsRef<[u8]>)],
    ) -> Result<()> {
        let mut page = vec![0; chip.profile().raw_page()];
        for (n, (address, content)) in (first..).zip(frames) {
            self.encode(*address, content.as_ref(), n, &mut page);
        }
        let (start, end) = (self.offsets(first), self.offsets(first + frames.len()));
        let spans = [0, 1].map(|area| Span {
            offset: start[area],
            cells: &page[start[area]..end[area]],
        });
        let areas = if self.spare == 0 { 1 } else { 2 };
        chip.program_spans(at, &spans[..areas], Cause::Commit)
    }

    /// Reads frame `n` of a raw page into `content`, if it is readable and begins with `prefix`.
    pub fn read(
        &self,
        page: &[u8],
        n: usize,
        prefix: &[u8],
        content: &mut Vec<u8>,
    ) -> Option<Decoded> {
        let [body, spare] = self.offsets(n);
        let (body, spare) = (&page[body..][..self.size], &page[spare..][..self.spare]);
        let Some(codec) = &self.codec else {
            let tag = bare::decode_inline(body, content).filter(|tag| tag.kind == Kind::Frame)?;
            content.drain(..SIGNATURE.len());
            let (corrected, strained) = (0, false);
            return content.starts_with(prefix).then_some(Decoded {
                tag,
                corrected,
                strained,
            });
        };
        if !codec.may_hold(Kind::Frame, prefix, body, spare) || is_zero(body) && is_zero(spare) {
            return None;
        }
        content.resize(self.capacity(), 0);
        let cells = [body, spare].concat();
        let decoded = codec.decode(&cells, PageSide::Lower, content)?;
        (decoded.tag.kind == Kind::Frame && content.starts_with(prefix)).then_some(decoded)
    }
}
