//! Slots: one logical page and its tag, under a code, an ECC and a checksum.
//!
//! A read gives the bytes that were written, or says that it cannot. A write is encoded
//! first and programmed afterwards, so a slot that refuses it is left as it was.

mod bare;
mod coded;
mod frame;
mod label;
pub mod lifetime;
mod plain;
mod recipe;
mod tag;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use crate::Result;
use crate::code::CodeSpec;
use crate::nand::{BlockId, Cause, Counter, Device, Profile};
use bare::BareCodec;
pub use bare::DetachedTag;
pub use coded::CodedCodec;
pub use frame::FrameCodec;
pub use label::{LABEL_MAGIC, LabelPages, StoredLabel};
pub use plain::PlainCodec;
pub use recipe::Recipe;
pub use tag::{Decoded, Kind, TAG_BYTES, Tag};

/// The bytes of a logical page, shared between layers without copying.
pub type Page = Arc<[u8]>;

/// A slot on the chip.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SlotAddr {
    pub block: BlockId,
    pub index: u32,
}

/// A page that is to go into a slot.
pub struct Draft<'a> {
    pub at: SlotAddr,
    pub tag: Tag,
    pub data: &'a Page,
}

enum Codec {
    Plain(PlainCodec),
    Coded(CodedCodec),
    Bare(BareCodec),
}

/// How one code divides one chip's blocks into slots.
pub struct Slots {
    codec: Codec,
    profile: Profile,
}

impl Slots {
    /// Fails with the reason if the code does not fit the chip.
    pub fn new(code: &CodeSpec, profile: &Profile, recipe: Recipe) -> Result<Self, String> {
        let codec = match code.is_rewrite() {
            _ if recipe == Recipe::Controller => Codec::Bare(BareCodec::new(code, profile)?),
            true => Codec::Coded(CodedCodec::with_recipe(code, profile, recipe)?),
            false => Codec::Plain(PlainCodec::new(code, profile, recipe)?),
        };
        let profile = profile.clone();
        Ok(Self { codec, profile })
    }

    /// Why `code`, which rewrites slots, cannot run behind a controller.
    pub fn controller_refusal(code: &str) -> String {
        BareCodec::refusal(code)
    }

    /// `code`, with the parameters that the chip decided filled in.
    pub fn resolve(&self, code: &CodeSpec) -> CodeSpec {
        match (&self.codec, code) {
            (Codec::Plain(plain), CodeSpec::Wpfa { .. }) => CodeSpec::Wpfa { unit: plain.unit() },
            (Codec::Coded(codec), _) => codec.spec().clone(),
            (Codec::Bare(codec), _) => codec.spec(),
            _ => code.clone(),
        }
    }

    pub fn per_block(&self) -> u32 {
        match &self.codec {
            Codec::Plain(_) | Codec::Bare(_) => self.profile.pages_per_block,
            Codec::Coded(codec) => codec.per_block(),
        }
    }

    /// Whether a stale slot may take another write without an erase.
    pub fn rewritable(&self) -> bool {
        matches!(self.codec, Codec::Coded(_))
    }

    /// How many drafts are best encoded at once: plain ones while they fit the processor's
    /// first cache, and coded ones so as to keep every core busy.
    pub fn batch(&self) -> usize {
        if self.rewritable() { usize::MAX } else { 4 }
    }

    /// The lowest slot that shares cells with slot `index`, and so the lowest that its torn
    /// program harms. A coded slot shares none.
    pub fn first_sharer(&self, index: u32) -> u32 {
        match self.codec {
            Codec::Plain(_) | Codec::Bare(_) => self.profile.first_sharer(index),
            Codec::Coded(_) => index,
        }
    }

    /// Reads a slot into `out`. `None` means that it is blank or beyond repair. `tag` matters
    /// only where slots hold none.
    pub fn read(
        &self,
        chip: &dyn Device,
        at: SlotAddr,
        tag: DetachedTag,
        out: &mut [u8],
    ) -> Result<Option<Decoded>> {
        let decoded = match &self.codec {
            Codec::Plain(codec) => {
                let cells = chip.read(at.block.page(at.index))?;
                codec.decode(&cells, self.profile.side(at.index), out)
            }
            Codec::Bare(codec) => {
                let page = chip.read(at.block.page(at.index))?;
                let found = codec.decode(&page, tag, self.profile.side(at.index), out);
                // The device has counted what it corrected.
                found.map(|(tag, strained)| Decoded {
                    tag,
                    corrected: 0,
                    strained: strained || page.strained,
                })
            }
            Codec::Coded(codec) => codec.decode(&codec.cells(chip, at)?, out),
        };
        match decoded {
            Some(decoded) => chip.add(Counter::CorrectedErrors, decoded.corrected.into()),
            None => chip.add(Counter::UncorrectableReads, 1),
        }
        Ok(decoded)
    }

    /// The new cells for each draft, or `None` where its slot refuses it.
    pub fn encode(&self, chip: &dyn Device, drafts: &[Draft<'_>]) -> Result<Vec<Option<Vec<u8>>>> {
        match &self.codec {
            Codec::Plain(codec) => Ok(drafts
                .iter()
                .map(|draft| {
                    let mut cells = vec![0; self.profile.raw_page()];
                    codec.encode(
                        draft.tag,
                        draft.data,
                        chip.profile().side(draft.at.index),
                        &mut cells,
                    );
                    Some(cells)
                })
                .collect()),
            Codec::Bare(codec) => {
                let side = |draft: &Draft<'_>| self.profile.side(draft.at.index);
                let encode =
                    |draft: &Draft<'_>| Some(codec.encode(draft.tag, draft.data, side(draft)));
                Ok(drafts.iter().map(encode).collect())
            }
            Codec::Coded(codec) => {
                let encoded = codec.encode_all(chip, drafts)?;
                chip.add(
                    Counter::SlotRefusals,
                    encoded.iter().filter(|cells| cells.is_none()).count() as u64,
                );
                Ok(encoded)
            }
        }
    }

    /// The tag of what [`Self::encode`] gave, if the slot will not hold it.
    pub fn detached_tag(&self, cells: &[u8]) -> Option<DetachedTag> {
        matches!(self.codec, Codec::Bare(_)).then(|| DetachedTag::split(cells).1)
    }

    /// Programs what [`Self::encode`] gave. `first` must be true if this may be the slot's first
    /// program since the erase. Slots have their first programs in order.
    pub fn program(
        &self,
        chip: &mut dyn Device,
        at: SlotAddr,
        cells: &[u8],
        first: bool,
        cause: Cause,
    ) -> Result<()> {
        match &self.codec {
            Codec::Plain(_) => chip.program(at.block.page(at.index), cells, cause)?,
            Codec::Bare(_) => {
                chip.program(at.block.page(at.index), DetachedTag::split(cells).0, cause)?
            }
            Codec::Coded(codec) => codec.program(chip, at, Some(cells), first, cause)?,
        }
        chip.note_slot_write(at.block)
    }

    /// Gives a coded slot its first program without changing a cell. If it were simply passed
    /// over, it could not be programmed once a later one has been. A plain slot needs nothing.
    pub fn pass_over(&self, chip: &mut dyn Device, at: SlotAddr, cause: Cause) -> Result<()> {
        match &self.codec {
            Codec::Plain(_) | Codec::Bare(_) => Ok(()),
            Codec::Coded(codec) => codec.program(chip, at, None, true, cause),
        }
    }
}
