//! Frames: the journal's unit on the chip. A page holds as many as it may have programs.
//!
//! Frame n takes the nth part of the data area and of the spare area, and is an uncoded slot
//! whose tag gives its index in its commit.
//!
//! ```text
//! 0 epoch   4 commit   8 next block   12 the block after that   16 length   18 last   19 payload
//! ```

use super::layout::SUCCESSORS;
use crate::Result;
use crate::bytes::Reader;
use crate::error::Damage;
use crate::nand::{BlockId, Cause, CellKind, Chip, PageAddr, PageSide, Profile, Span};
use crate::slot::{Decoded, Kind, PlainCodec, Tag};

const HEADER: usize = 19;
const NO_BLOCK: u32 = u32::MAX;

pub(super) struct Frame<'a> {
    pub epoch: u32,
    pub commit: u32,
    pub index: u32,
    pub last: bool,
    pub successors: [Option<BlockId>; SUCCESSORS],
    pub payload: &'a [u8],
}

/// The frames of one chip.
pub(super) struct Frames {
    codec: PlainCodec,
    size: usize,
    spare: usize,
    per_page: usize,
}

impl Frames {
    /// The smallest frame that the chip's rules and spare area allow.
    pub fn smallest(profile: &Profile, limit_lifted: bool) -> u32 {
        let programs = match profile.cell {
            CellKind::Mlc => 1,
            CellKind::Slc if limit_lifted => usize::MAX,
            CellKind::Slc => profile.program_limit.into(),
        };
        let mut sizes = (9..=profile.page_size.ilog2()).map(|power| 1 << power);
        let fits =
            |&size: &u32| Self::new(profile, size).is_ok_and(|frames| frames.per_page <= programs);
        sizes.find(fits).unwrap_or(profile.page_size as u32)
    }

    pub fn new(profile: &Profile, size: u32) -> Result<Self, Damage> {
        let (size, wrong) = (size as usize, Damage::Malformed("the label's frame size"));
        if !size.is_power_of_two() || !(512..=profile.page_size).contains(&size) {
            return Err(wrong);
        }
        let per_page = profile.page_size / size;
        let spare = profile.spare_size / per_page;
        Ok(Self {
            codec: PlainCodec::uncoded(size, spare).map_err(|_| wrong)?,
            size,
            spare,
            per_page,
        })
    }

    pub fn per_page(&self) -> usize {
        self.per_page
    }

    /// The bytes of records in a frame.
    pub fn payload(&self) -> usize {
        self.size - HEADER
    }

    pub fn pages_for(&self, bytes: usize) -> u32 {
        bytes.div_ceil(self.payload() * self.per_page) as u32
    }

    /// Where frame `n` lies in the data area and in the spare area.
    fn offsets(&self, n: usize) -> (usize, usize) {
        (n * self.size, self.per_page * self.size + n * self.spare)
    }

    /// Writes frames side by side from frame `first` of a page on, in one program.
    pub fn write(
        &self,
        chip: &mut Chip,
        at: PageAddr,
        first: usize,
        frames: &[Frame<'_>],
    ) -> Result<()> {
        let mut cells = vec![0; frames.len() * (self.size + self.spare)];
        let mut data = Vec::with_capacity(self.size);
        let mut spans = Vec::with_capacity(2 * frames.len());
        for (n, (frame, cells)) in frames
            .iter()
            .zip(cells.chunks_mut(self.size + self.spare))
            .enumerate()
        {
            let [next, after] = frame
                .successors
                .map(|block| block.map_or(NO_BLOCK, |block| block.0));
            data.clear();
            data.extend(
                [frame.epoch, frame.commit, next, after]
                    .map(u32::to_le_bytes)
                    .as_flattened(),
            );
            data.extend((frame.payload.len() as u16).to_le_bytes());
            data.push(frame.last.into());
            data.extend(frame.payload);
            data.resize(self.size, 0xFF);
            self.codec.encode(
                Tag {
                    kind: Kind::Frame,
                    address: frame.index,
                },
                &data,
                PageSide::Lower,
                cells,
            );
            let ((data_at, spare_at), (body, spare)) =
                (self.offsets(first + n), cells.split_at(self.size));
            spans.extend([
                Span {
                    offset: data_at,
                    cells: body,
                },
                Span {
                    offset: spare_at,
                    cells: spare,
                },
            ]);
        }
        chip.program_spans(at, &spans, Cause::Commit)
    }

    /// Frame `n` of a raw page, if it is readable and belongs to `epoch`.
    pub fn read<'a>(
        &self,
        page: &[u8],
        n: usize,
        epoch: u32,
        data: &'a mut Vec<u8>,
    ) -> Option<(Frame<'a>, Decoded)> {
        let (data_at, spare_at) = self.offsets(n);
        let (body, spare) = (
            &page[data_at..][..self.size],
            &page[spare_at..][..self.spare],
        );
        // Blank cells and other data differ in more known bits than the ECC could mend.
        let known = epoch
            .to_le_bytes()
            .into_iter()
            .zip(body)
            .chain([Kind::Frame as u8, 0, 0xFF, 0xFF].into_iter().zip(spare));
        if known
            .map(|(want, charge)| (want ^ !charge).count_ones())
            .sum::<u32>()
            > 10
        {
            return None;
        }
        data.resize(self.size, 0);
        let decoded = self
            .codec
            .decode(&[body, spare].concat(), PageSide::Lower, data)?;
        let mut fields = Reader::new(data, "a frame");
        let mut word = || fields.u32().ok();
        let (found, commit, next) = (word()?, word()?, [word()?, word()?]);
        let (len, last) = (fields.u16().ok()?, fields.u8().ok()? != 0);
        let successors = next.map(|block| (block != NO_BLOCK).then_some(BlockId(block)));
        let payload = fields.take(len.into()).ok()?;
        let frame = Frame {
            epoch,
            commit,
            index: decoded.tag.address,
            last,
            successors,
            payload,
        };
        (found == epoch && decoded.tag.kind == Kind::Frame).then_some((frame, decoded))
    }
}
