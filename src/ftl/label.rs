//! The label: it opens every journal, and says how the chip is formatted.
//!
//! Pages 0 and 2 of a journal's first block each hold a copy, as an uncoded slot.
//!
//! ```text
//! 0  "cflashfs journal"    16 format version   20 epoch           24 blocks
//! 28 pages a block         32 logical pages    36 frame size      40 mapping
//! 41 closing               42 length of the code's name           43 the code, as text
//! ```

use std::fmt;
use std::str::FromStr;

use crate::bytes::Reader;
use crate::code::CodeSpec;
use crate::error::Damage;
use crate::nand::{BlockId, Cause, Chip, ChipSpec, FORMAT_VERSION, PageSide, Profile};
use crate::slot::{Kind, PlainCodec, Tag};
use crate::{Error, Result};

pub(crate) const LABEL_MAGIC: &[u8; 16] = b"cflashfs journal";
/// Two copies, in different cells even on MLC.
pub(crate) const LABEL_COPIES: [u32; 2] = [0, 2];
/// The pages of a journal's first block that come before its frames.
pub(super) const LABEL_PAGES: u32 = 4;

/// Where C-lash's evictions go.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mapping {
    /// To a log of slots, with garbage collection.
    #[default]
    Page,
    /// Merged with the rest of their block, to a spare block.
    Block,
}

impl FromStr for Mapping {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_ascii_lowercase().as_str() {
            "page" => Ok(Self::Page),
            "block" => Ok(Self::Block),
            _ => Err(format!(
                "there is no mapping {text:?}; choose page or block"
            )),
        }
    }
}

impl fmt::Display for Mapping {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Page => "page",
            Self::Block => "block",
        })
    }
}

/// What `format` decided.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Label {
    pub code: CodeSpec,
    pub mapping: Mapping,
    /// The number of logical pages.
    pub pages: u32,
    pub blocks: u32,
    pub pages_per_block: u32,
    pub(super) frame_size: u32,
}

/// The start of a journal.
#[derive(Clone, Debug)]
pub(super) struct Head {
    pub block: BlockId,
    pub epoch: u32,
    /// The journal only repeats the final state of the one before it.
    pub closing: bool,
    pub label: Label,
}

/// Journals start only in every nth block, so that a mount need not look into all.
pub(super) fn head_stride(spec: &ChipSpec) -> u32 {
    1 << (spec.blocks / 512).clamp(1, 16).ilog2()
}

fn codec(profile: &Profile) -> Result<PlainCodec> {
    PlainCodec::uncoded(profile.page_size, profile.spare_size).map_err(Error::Invalid)
}

impl Head {
    pub fn write(&self, chip: &mut Chip) -> Result<()> {
        let Label {
            code,
            mapping,
            pages,
            blocks,
            pages_per_block,
            frame_size,
        } = &self.label;
        let code = code.to_string();
        let words = [
            FORMAT_VERSION,
            self.epoch,
            *blocks,
            *pages_per_block,
            *pages,
            *frame_size,
        ];
        let flags = [*mapping as u8, self.closing.into(), code.len() as u8];
        let mut data = [
            LABEL_MAGIC,
            words.map(u32::to_le_bytes).as_flattened(),
            &flags,
            code.as_bytes(),
        ]
        .concat();
        data.resize(chip.profile().page_size, 0xFF);
        let mut cells = vec![0; chip.profile().raw_page()];
        codec(chip.profile())?.encode(
            Tag {
                kind: Kind::Label,
                address: 0,
            },
            &data,
            PageSide::Lower,
            &mut cells,
        );
        for page in LABEL_COPIES {
            chip.program(self.block.page(page), &cells, Cause::Commit)?;
            super::journal::skip_page(chip, self.block.page(page + 1))?;
        }
        Ok(())
    }

    fn decode(profile: &Profile, block: BlockId, cells: &[u8]) -> Result<Option<Self>> {
        // Most pages are something else, and the ECC is slow to say so.
        let distance: u32 = LABEL_MAGIC
            .iter()
            .zip(cells)
            .map(|(want, charge)| (want ^ !charge).count_ones())
            .sum();
        if distance > 16 {
            return Ok(None);
        }
        let mut data = vec![0; profile.page_size];
        let decoded = codec(profile)?.decode(cells, PageSide::Lower, &mut data);
        if decoded.is_none_or(|found| found.tag.kind != Kind::Label) {
            return Ok(None);
        }
        let mut fields = Reader::new(&data[LABEL_MAGIC.len()..], "the label");
        let found = fields.u32()?;
        if found > FORMAT_VERSION {
            return Err(Error::NewerFormat {
                found,
                supported: FORMAT_VERSION,
            });
        }
        let (epoch, blocks, pages_per_block) = (fields.u32()?, fields.u32()?, fields.u32()?);
        let (pages, frame_size, [mapping, closing, code_len]) =
            (fields.u32()?, fields.u32()?, fields.array()?);
        let mapping = *[Mapping::Page, Mapping::Block]
            .get(usize::from(mapping))
            .ok_or(fields.malformed())?;
        let code = str::from_utf8(fields.take(code_len.into())?)
            .ok()
            .and_then(|text| text.parse().ok());
        let label = Label {
            code: code.ok_or(fields.malformed())?,
            mapping,
            pages,
            blocks,
            pages_per_block,
            frame_size,
        };
        Ok(Some(Self {
            block,
            epoch,
            closing: closing != 0,
            label,
        }))
    }

    /// Every readable head on the chip, in the order of their blocks.
    pub fn scan(chip: &Chip) -> impl Iterator<Item = Result<Self>> {
        let candidates = (0..chip.spec().blocks)
            .step_by(head_stride(chip.spec()) as usize)
            .map(BlockId);
        candidates.filter_map(|block| {
            let copy = |page| Self::decode(chip.profile(), block, &chip.read(block.page(page))?);
            LABEL_COPIES
                .into_iter()
                .find_map(|page| copy(page).transpose())
        })
    }
}

impl Label {
    /// Finds a label without reading a journal, so it also works beside a running mount.
    pub fn find(chip: &Chip) -> Result<Self> {
        Ok(Head::scan(chip).next().ok_or(Damage::NoCheckpoint)??.label)
    }

    /// The label in one raw block, given as charge, if it has one.
    pub fn in_block(profile: &Profile, cells: &[u8]) -> Result<Option<Self>> {
        let pages = LABEL_COPIES
            .iter()
            .filter_map(|&page| cells.chunks_exact(profile.raw_page()).nth(page as usize));
        let head = pages
            .filter_map(|page| Head::decode(profile, BlockId(0), page).transpose())
            .next();
        Ok(head.transpose()?.map(|head| head.label))
    }
}
