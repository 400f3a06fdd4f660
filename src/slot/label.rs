//! The pages that hold a label. The label names the recipe, so they can be read without one.
//!
//! Such a page is an uncoded slot, under version 1's recipe or under the one that `none` gets on
//! that chip. In the second, the page ends with the chip's name, by which `load` knows a dump.
//! Behind a controller, the tag takes the last bytes of the name's room.

use super::bare;
use super::plain::PlainCodec;
use super::{Kind, Recipe, Tag};
use crate::code::CodeSpec;
use crate::nand::{BlockId, Cause, Device, PageSide, Profile};
use crate::{Error, Result};

/// Every label begins with this.
pub const LABEL_MAGIC: &[u8; 16] = b"cflashfs journal";
/// Room for a profile's longest name.
const NAME_BYTES: usize = 256;
const TAG: Tag = Tag {
    kind: Kind::Label,
    address: 0,
};

/// Where a label lies in its block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LabelPages {
    /// Each holds a copy, in cells of its own.
    pub copies: [u32; 2],
    /// No page from this one on shares cells with a copy.
    pub end: u32,
}

/// A label page that was read.
pub struct StoredLabel {
    /// What was programmed, then 0xFF.
    pub content: Vec<u8>,
    /// The profile's name, which version 1 did not store.
    pub chip: Option<String>,
}

impl LabelPages {
    pub fn of(profile: &Profile) -> Self {
        let rows = profile.rows();
        let row = (1..).find(|&row| rows.page(row, 0) >= 2).unwrap_or(1);
        Self {
            copies: [0, rows.page(row, 0)],
            end: rows.pages(row).fold(3, u32::max) + 1,
        }
    }

    /// The most bytes of a label.
    pub fn capacity(profile: &Profile) -> usize {
        profile.page_size - NAME_BYTES
    }

    /// The cells of a page that holds `content`, which begins with [`LABEL_MAGIC`].
    pub fn encode(profile: &Profile, recipe: Recipe, content: &[u8]) -> Result<Vec<u8>> {
        let mut data = content.to_vec();
        assert!(data.len() <= Self::capacity(profile));
        data.resize(Self::capacity(profile), 0xFF);
        if recipe.has_marker() {
            data.extend(profile.name.bytes());
        }
        data.resize(profile.page_size, 0xFF);
        if recipe == Recipe::Controller {
            let mut cells = vec![0; profile.page_size];
            bare::encode_inline(TAG, &data[..bare::inline_capacity(data.len())], &mut cells);
            return Ok(cells);
        }
        let mut cells = vec![0; profile.raw_page()];
        let codec = codec(profile, recipe.has_marker()).map_err(Error::Invalid)?;
        codec.encode(TAG, &data, PageSide::Lower, &mut cells);
        Ok(cells)
    }

    /// Programs both copies into an erased block. Where pages may be programmed again, the others
    /// before [`Self::end`] get an empty program, since none could have its first one later.
    pub fn program(
        chip: &mut dyn Device,
        block: BlockId,
        recipe: Recipe,
        content: &[u8],
    ) -> Result<()> {
        let pages = Self::of(chip.profile());
        let cells = Self::encode(chip.profile(), recipe, content)?;
        for page in 0..pages.end {
            if pages.copies.contains(&page) {
                chip.program(block.page(page), &cells, Cause::Commit)?;
            } else if chip.spec().limit_lifted {
                chip.program(block.page(page), &[], Cause::Commit)?;
            }
        }
        Ok(())
    }

    /// The label in a raw page, if it holds one.
    pub fn decode(profile: &Profile, cells: &[u8]) -> Option<StoredLabel> {
        // Most pages are something else, and the ECC is slow to say so.
        let distance = super::plain::distance(LABEL_MAGIC, cells);
        if distance > profile.ecc().map_or(0, |ecc| ecc.bits).max(16) {
            return None;
        }
        let mut content = vec![0; profile.page_size];
        let holds = |marker: &bool| {
            let codec = codec(profile, *marker).ok();
            let decoded = codec.and_then(|it| it.decode(cells, PageSide::Lower, &mut content));
            decoded.is_some_and(|found| found.tag.kind == Kind::Label)
        };
        let marker = match profile.has_controller() {
            true => bare::decode_inline(&cells[..profile.page_size], &mut content)
                .filter(|&tag| tag == TAG)
                .map(|_| true)?,
            false => [true, false].into_iter().find(holds)?,
        };
        let name = content.split_off(Self::capacity(profile));
        let name = name.utf8_chunks().next().filter(|_| marker);
        content.starts_with(LABEL_MAGIC).then(|| StoredLabel {
            chip: name.map(|name| name.valid().to_owned()),
            content,
        })
    }

    /// The first readable copy in a block.
    pub fn read(chip: &dyn Device, block: BlockId) -> Result<Option<StoredLabel>> {
        // Linux marks a block that it could not erase, and that may keep a label of another format.
        if chip.profile().has_controller() && chip.is_marked_bad(block)? {
            return Ok(None);
        }
        for page in Self::of(chip.profile()).copies {
            if let Some(found) = Self::decode(chip.profile(), &chip.read(block.page(page))?) {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }
}

fn codec(profile: &Profile, marker: bool) -> Result<PlainCodec, String> {
    let recipe = match marker {
        true => Recipe::choose(profile, &CodeSpec::None)?,
        false => Recipe::Version1,
    };
    PlainCodec::new(&CodeSpec::None, profile, recipe)
}
