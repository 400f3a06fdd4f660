//! Slots: one logical page and its tag, under a code, an ECC and a checksum.
//!
//! A read gives the bytes that were written, or says that it cannot. A write is encoded
//! first and programmed afterwards, so a slot that refuses it is left as it was.

mod bch;
mod coded;
mod coded_layout;
mod coded_scrambler;
#[cfg(test)]
mod coded_tests;

mod plain;
mod reed_solomon;
mod tag;
mod workers;

use std::ops::Range;
use std::sync::Arc;

use crate::Result;
use crate::code::CodeSpec;
use crate::nand::{BlockId, Cause, Chip, Counter, Profile, Span};
pub use coded::CodedCodec;
pub use plain::PlainCodec;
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
    Coded(Arc<CodedCodec>),
}

/// How one code divides one chip's blocks into slots.
pub struct Slots {
    codec: Codec,
    slot_bytes: usize,
    per_block: u32,
}

impl Slots {
    /// Fails with the reason if the code does not fit the chip.
    pub fn new(code: &CodeSpec, profile: &Profile) -> Result<Self, String> {
        let (data, spare) = (profile.page_size, profile.spare_size);
        let plain = match code {
            CodeSpec::None => PlainCodec::uncoded(data, spare)?,
            CodeSpec::Wpfa { unit } => PlainCodec::wpfa(data, spare, *unit)?,
            _ => {
                let coded = CodedCodec::new(code, profile)?;
                let (slot_bytes, per_block) = (coded.slot_bytes(), coded.per_block());
                return Ok(Self {
                    codec: Codec::Coded(Arc::new(coded)),
                    slot_bytes,
                    per_block,
                });
            }
        };
        Ok(Self {
            codec: Codec::Plain(plain),
            slot_bytes: profile.raw_page(),
            per_block: profile.pages_per_block,
        })
    }

    /// `code`, with the parameters that the chip decided filled in.
    pub fn resolve(&self, code: &CodeSpec) -> CodeSpec {
        match (&self.codec, code) {
            (Codec::Plain(plain), CodeSpec::Wpfa { .. }) => CodeSpec::Wpfa { unit: plain.unit() },
            _ => code.clone(),
        }
    }

    pub fn per_block(&self) -> u32 {
        self.per_block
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

    /// Where a slot lies in its block.
    pub fn bytes(&self, index: u32) -> Range<usize> {
        index as usize * self.slot_bytes..(index as usize + 1) * self.slot_bytes
    }

    /// Reads a slot into `out`. `None` means that it is blank or beyond repair.
    pub fn read(&self, chip: &Chip, at: SlotAddr, out: &mut [u8]) -> Result<Option<Decoded>> {
        let cells = chip.read_bytes(at.block, self.bytes(at.index))?;
        let decoded = match &self.codec {
            Codec::Plain(codec) => codec.decode(&cells, chip.profile().side(at.index), out),
            Codec::Coded(codec) => codec.decode(&cells, out),
        };
        match decoded {
            Some(decoded) => chip.add(Counter::CorrectedErrors, decoded.corrected.into()),
            None => chip.add(Counter::UncorrectableReads, 1),
        }
        Ok(decoded)
    }

    /// The new cells for each draft, or `None` where its slot refuses it.
    pub fn encode(&self, chip: &Chip, drafts: &[Draft<'_>]) -> Result<Vec<Option<Vec<u8>>>> {
        match &self.codec {
            Codec::Plain(codec) => Ok(drafts
                .iter()
                .map(|draft| {
                    let mut cells = vec![0; self.slot_bytes];
                    codec.encode(
                        draft.tag,
                        draft.data,
                        chip.profile().side(draft.at.index),
                        &mut cells,
                    );
                    Some(cells)
                })
                .collect()),
            Codec::Coded(codec) => {
                let jobs = drafts.iter().map(|draft| {
                    let cells = chip
                        .read_bytes(draft.at.block, self.bytes(draft.at.index))?
                        .into_owned();
                    Ok(workers::Job {
                        codec: codec.clone(),
                        tag: draft.tag,
                        data: draft.data.clone(),
                        cells,
                    })
                });
                let encoded = workers::run(jobs.collect::<Result<_>>()?);
                chip.add(
                    Counter::SlotRefusals,
                    encoded.iter().filter(|cells| cells.is_none()).count() as u64,
                );
                Ok(encoded)
            }
        }
    }

    /// Programs what [`Self::encode`] gave.
    pub fn program(&self, chip: &mut Chip, at: SlotAddr, cells: &[u8], cause: Cause) -> Result<()> {
        let (raw, slot) = (chip.profile().raw_page(), self.bytes(at.index));
        for page in slot.start / raw..slot.end.div_ceil(raw) {
            let part = slot.start.max(page * raw)..slot.end.min((page + 1) * raw);
            let span = Span {
                offset: part.start - page * raw,
                cells: &cells[part.start - slot.start..][..part.len()],
            };
            chip.program_spans(at.block.page(page as u32), &[span], cause)?;
        }
        chip.note_slot_write(at.block)
    }

    /// Programs a slot's pages without changing a cell. A page that is simply passed over
    /// could not be programmed later, once a higher one has been.
    pub fn pass_over(&self, chip: &mut Chip, at: SlotAddr, cause: Cause) -> Result<()> {
        let (raw, slot) = (chip.profile().raw_page(), self.bytes(at.index));
        (slot.start / raw..slot.end.div_ceil(raw))
            .try_for_each(|page| chip.program(at.block.page(page as u32), &[], cause))
    }
}
