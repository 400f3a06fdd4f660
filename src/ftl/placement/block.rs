//! The block mapping: a logical block is written whole, to a spare block, and never collected.
//!
//! Compressed ones may share a block. None lies in two, so the blocks in use never outnumber
//! the logical ones.

use super::mapper::{Limits, Mapper, Payload};
use super::open::{OpenBlocks, Stream, open_free};
use crate::Result;
use crate::compress::Compression;
use crate::ftl::blocks::media::Media;
use crate::ftl::blocks::pool::{Code, Slot, SlotId};
use crate::ftl::format::label::Format;
use crate::slot::{Draft, SlotAddr};

pub struct BlockMapper {
    open_blocks: OpenBlocks,
    unit: u32,
    shares_blocks: bool,
}

impl BlockMapper {
    pub fn new(format: &Format) -> Self {
        Self {
            open_blocks: OpenBlocks::default(),
            unit: format.write_unit(),
            shares_blocks: format.label.compression != Compression::None,
        }
    }

    fn close(&mut self, media: &mut Media) {
        if let Some(at) = self.open_blocks.get(Stream::FIRST) {
            self.open_blocks.close(&mut media.pool, at.block);
        }
    }

    /// Writes every payload to the open block, or leaves none live.
    fn write(
        &mut self,
        media: &mut Media,
        payloads: &[Payload],
        placed: &mut [Option<SlotId>],
    ) -> Result<bool> {
        let Some(next) = self.open_blocks.get(Stream::FIRST) else {
            return Ok(false);
        };
        let slots = payloads.iter().zip(media.pool.find(next, Slot::Writable));
        let drafts: Vec<Draft<'_>> = slots.map(|(payload, at)| payload.draft(at)).collect();
        if drafts.len() < payloads.len() {
            return Ok(false);
        }
        let encoded = media.slots(next.block).encode(&*media.chip, &drafts)?;
        if encoded.iter().any(Option::is_none) {
            media.pool.spend(next.block);
            return Ok(false);
        }
        for (n, cells) in encoded.iter().enumerate() {
            self.open_blocks
                .take(&mut media.pool, Stream::FIRST.number());
            let programmed = media.program(drafts[n].at, cells.as_deref(), payloads[n].cause);
            if !matches!(programmed, Ok(true)) {
                placed
                    .iter_mut()
                    .filter_map(Option::take)
                    .for_each(|slot| media.pool.supersede(slot));
                return programmed;
            }
            placed[n] = Some(media.pool.id(drafts[n].at));
        }
        Ok(true)
    }
}

impl Mapper for BlockMapper {
    fn unit(&self) -> u32 {
        self.unit
    }

    fn place(
        &mut self,
        media: &mut Media,
        payloads: &[Payload],
        limits: Limits,
        placed: &mut [Option<SlotId>],
    ) -> Result<()> {
        let mut target = limits.target;
        if target.is_some() {
            self.close(media);
        }
        let mut fresh = false;
        while !payloads.is_empty() {
            let (tried, written) = (
                self.open_blocks.get(Stream::FIRST),
                self.write(media, payloads, placed),
            );
            self.open_blocks.settle(&mut media.pool);
            if written? {
                break;
            }
            self.close(media);
            // A free block that could not take them is of no use before its next erase.
            if let Some(SlotAddr { block, .. }) = tried.filter(|_| fresh) {
                media.pool.spend(block);
            }
            let Some(block) = open_free(
                media,
                Code::default(),
                limits.last_floor,
                false,
                target.take(),
            )?
            else {
                break;
            };
            self.open_blocks
                .assign(&mut media.pool, Stream::FIRST, block);
            fresh = true;
        }
        if !self.shares_blocks || limits.target.is_some() {
            self.close(media);
        }
        Ok(())
    }

    fn open_blocks(&self) -> &OpenBlocks {
        &self.open_blocks
    }

    fn open_blocks_mut(&mut self) -> &mut OpenBlocks {
        &mut self.open_blocks
    }
}
