//! The page mapping: payloads are appended to open blocks, and collection gets stale slots back.

use super::auto::{CodeChooser, LENT_STREAMS};
use super::mapper::{Limits, Mapper, Payload};
use super::open::{OpenBlocks, Stream, open_free};
use crate::Result;
use crate::ftl::blocks::media::Media;
use crate::ftl::blocks::pool::{Code, Pool, SlotId};
use crate::ftl::format::label::Format;
use crate::ftl::gc::policy::{Block, Collector, CollectorSpec, MAX_CLASSES, Write};
use crate::ftl::space::Budget;
use crate::ftl::table::record::Learnt;
use crate::nand::BlockId;
use crate::slot::{Draft, Kind, SlotAddr};

/// Bounds the memory for cells that wait to be programmed.
const MAX_BATCH: usize = 64;

/// A chip has a class for so many blocks. An open block is half empty, so they idle 1.5% of it at most.
const BLOCKS_PER_CLASS: u32 = 32;

pub struct PageMapper {
    open_blocks: OpenBlocks,
    collector: Box<dyn Collector>,
    /// The classes that get an open block of their own.
    classes: u8,
    auto: Option<CodeChooser>,
}

impl PageMapper {
    pub fn new(format: &Format, budget: &Budget) -> Self {
        let classes = match (format.layout.separate_streams(), budget.commit_loss) {
            (false, _) => 1,
            // A commit gives up slots in each open block, and the layout allows for no more.
            (true, 1..) => 2,
            (true, 0) => (format.label.blocks / BLOCKS_PER_CLASS).clamp(2, MAX_CLASSES as u32),
        };
        Self {
            open_blocks: OpenBlocks::default(),
            collector: CollectorSpec::default().start(),
            classes: classes as u8,
            auto: CodeChooser::new(format),
        }
    }

    fn class_of(&mut self, pool: &Pool, payload: &Payload, moved: bool) -> Stream {
        let last = usize::from(self.classes - 1);
        let from = payload
            .from
            .map(|block| pool.describe(block))
            .map(|block| Block {
                class: block.class.min(last),
                ..block
            });
        let page = (payload.tag.kind != Kind::Packed).then_some(payload.tag.address);
        Stream::Class(self.collector.class(&Write { page, moved, from }).min(last) as u8)
    }

    /// Gives a stream a block if it has none, and says whether it has one now.
    fn open(
        &mut self,
        media: &mut Media,
        stream: Stream,
        code: Code,
        floor: u32,
        limits: Limits,
    ) -> Result<bool> {
        if self.open_blocks.get(stream).is_none() {
            let block = match media
                .pool
                .most_writable(code)
                .filter(|_| limits.target.is_none())
            {
                Some(block) => Some(block).inspect(|&block| media.pool.open(block)),
                None => open_free(media, code, floor, false, limits.target)?,
            };
            block.inspect(|&block| self.open_blocks.assign(&mut media.pool, stream, block));
        }
        Ok(self.open_blocks.get(stream).is_some())
    }

    /// The stream that a payload belongs in, if it has or gets a block; else any that has one.
    fn stream_for(
        &mut self,
        media: &mut Media,
        payload: &Payload,
        limits: Limits,
    ) -> Result<Option<u8>> {
        let auto = self.auto.as_ref().filter(|_| !limits.moving);
        if let Some((stream, code)) = auto.and_then(|auto| auto.lend(payload.tag))
            && self.open(media, stream, code, limits.lending_floor, limits)?
        {
            return Ok(Some(stream.number()));
        }
        let (stream, floor) = match limits {
            Limits {
                target: Some(_), ..
            } => (Stream::Levelled, limits.last_floor),
            _ if payload.metadata && !limits.moving && self.separates_metadata() => {
                (Stream::Metadata, limits.floor)
            }
            _ => (
                self.class_of(&media.pool, payload, limits.moving),
                limits.floor,
            ),
        };
        if self.open(media, stream, Code::default(), floor, limits)? {
            return Ok(Some(stream.number()));
        }
        if self.open_blocks.iter().next().is_none() {
            // A block of the reserve must take all of the victim, so none of its slots may refuse.
            let block = open_free(media, Code::default(), limits.last_floor, true, None)?;
            block.inspect(|&block| self.open_blocks.assign(&mut media.pool, stream, block));
        }
        Ok(self.open_blocks.iter().next().map(|(stream, _)| stream))
    }

    /// Takes slots of one code for some of the `waiting` payloads.
    fn batch(
        &mut self,
        media: &mut Media,
        payloads: &[Payload],
        waiting: &[usize],
        limits: Limits,
    ) -> Result<Vec<SlotAddr>> {
        let mut batch: Vec<SlotAddr> = Vec::new();
        for &n in waiting.iter().take(MAX_BATCH) {
            let first = batch.first().map(|at| at.block);
            if first.is_some_and(|block| batch.len() >= media.slots(block).batch()) {
                break;
            }
            let Some(stream) = self.stream_for(media, &payloads[n], limits)? else {
                break;
            };
            let mut next = self
                .open_blocks
                .iter()
                .filter(|(found, _)| *found == stream);
            if next.any(|(_, at)| {
                first.is_some_and(|block| media.pool.code(block) != media.pool.code(at.block))
            }) {
                break;
            }
            drop(next);
            batch.extend(self.open_blocks.take(&mut media.pool, stream));
        }
        Ok(batch)
    }

    fn place_all(
        &mut self,
        media: &mut Media,
        payloads: &[Payload],
        limits: Limits,
        placed: &mut [Option<SlotId>],
    ) -> Result<()> {
        let (mut waiting, mut done): (Vec<usize>, usize) = ((0..payloads.len()).collect(), 0);
        while done < waiting.len() {
            let slots = self.batch(media, payloads, &waiting[done..], limits)?;
            let Some(first) = slots.first() else { break };
            let numbers = waiting[done..].iter();
            let drafts: Vec<Draft<'_>> = numbers
                .zip(&slots)
                .map(|(&n, &at)| payloads[n].draft(at))
                .collect();
            let encoded = media.slots(first.block).encode(&*media.chip, &drafts)?;
            for (at, cells) in slots.into_iter().zip(encoded) {
                let n = waiting[done];
                done += 1;
                if !media.pool.is_bad(at.block)
                    && media.program(at, cells.as_deref(), payloads[n].cause)?
                    && cells.is_some()
                {
                    let slot = *placed[n].insert(media.pool.id(at));
                    if let Some(auto) = self.auto.as_mut().filter(|_| !limits.moving) {
                        auto.note_written(payloads[n].tag, slot, limits.idle_blocks);
                    }
                } else {
                    waiting.push(n);
                }
            }
            self.open_blocks.settle(&mut media.pool);
        }
        Ok(())
    }
}

impl Mapper for PageMapper {
    fn unit(&self) -> u32 {
        1
    }

    fn place(
        &mut self,
        media: &mut Media,
        payloads: &[Payload],
        limits: Limits,
        placed: &mut [Option<SlotId>],
    ) -> Result<()> {
        let result = self.place_all(media, payloads, limits, placed);
        self.open_blocks.settle(&mut media.pool);
        let chosen = self
            .auto
            .as_ref()
            .map(CodeChooser::chosen)
            .unwrap_or_default();
        let lent = LENT_STREAMS.into_iter().zip(chosen);
        for (stream, code) in lent.chain([(Stream::Levelled, None)]) {
            if let Some(at) = self.open_blocks.get(stream)
                && code != Some(media.pool.code(at.block))
            {
                self.open_blocks.close(&mut media.pool, at.block);
            }
        }
        result
    }

    fn separates_metadata(&self) -> bool {
        self.classes > 1
    }

    fn victim(&mut self, pool: &Pool) -> Option<BlockId> {
        pool.victim(self.collector.as_mut())
    }

    fn set_collector(&mut self, collector: Box<dyn Collector>) {
        self.collector = collector;
    }

    fn learnt(&self) -> Option<Learnt> {
        self.auto.as_ref().map(CodeChooser::learnt)
    }

    fn recall(&mut self, learnt: Learnt) {
        if let Some(auto) = &mut self.auto {
            auto.recall(learnt);
        }
    }

    fn open_blocks(&self) -> &OpenBlocks {
        &self.open_blocks
    }

    fn open_blocks_mut(&mut self) -> &mut OpenBlocks {
        &mut self.open_blocks
    }

    fn note_freed(&mut self, slot: SlotId, moved: bool) {
        if let Some(auto) = &mut self.auto {
            auto.note_freed(slot, moved);
        }
    }
}
