//! The page mapping: sheets are appended to open blocks, and collection gets stale slots back.

use super::cursor::{Cursors, Stream, open_free};
use super::heat::{Heat, LENT_STREAMS};
use super::rules::{Mapper, Order, Sheet};
use crate::Result;
use crate::ftl::blocks::media::Media;
use crate::ftl::blocks::pool::{Code, Pool, SlotId};
use crate::ftl::format::label::Format;
use crate::ftl::gc::policy::{Block, Collector, CollectorSpec, MAX_CLASSES, Write};
use crate::ftl::space::Ledger;
use crate::ftl::table::record::Learnt;
use crate::nand::BlockId;
use crate::slot::{Draft, Kind, SlotAddr};

/// Bounds the memory for cells that wait to be programmed.
const MAX_BATCH: usize = 64;

/// A chip has a class for so many blocks. An open block is half empty, so they idle 1.5% of it at most.
const BLOCKS_PER_CLASS: u32 = 32;

pub struct PageMapper {
    cursors: Cursors,
    collector: Box<dyn Collector>,
    /// The classes that get an open block of their own.
    classes: u8,
    heat: Option<Heat>,
}

impl PageMapper {
    pub fn new(format: &Format, ledger: &Ledger) -> Self {
        let classes = match (format.layout.separate_streams(), ledger.commit_loss) {
            (false, _) => 1,
            // A commit gives up slots in each open block, and the layout allows for no more.
            (true, 1..) => 2,
            (true, 0) => (format.label.blocks / BLOCKS_PER_CLASS).clamp(2, MAX_CLASSES as u32),
        };
        Self {
            cursors: Cursors::default(),
            collector: CollectorSpec::default().start(),
            classes: classes as u8,
            heat: Heat::new(format),
        }
    }

    fn class_of(&mut self, pool: &Pool, sheet: &Sheet, moved: bool) -> Stream {
        let last = usize::from(self.classes - 1);
        let from = sheet
            .from
            .map(|block| pool.describe(block))
            .map(|block| Block {
                class: block.class.min(last),
                ..block
            });
        let page = (sheet.tag.kind != Kind::Packed).then_some(sheet.tag.address);
        Stream::Class(self.collector.class(&Write { page, moved, from }).min(last) as u8)
    }

    /// Gives a stream a block if it has none, and says whether it has one now.
    fn open(
        &mut self,
        media: &mut Media,
        stream: Stream,
        code: Code,
        floor: u32,
        order: Order,
    ) -> Result<bool> {
        if self.cursors.get(stream).is_none() {
            let block = match media
                .pool
                .most_writable(code)
                .filter(|_| order.target.is_none())
            {
                Some(block) => Some(block).inspect(|&block| media.pool.open(block)),
                None => open_free(media, code, floor, false, order.target)?,
            };
            block.inspect(|&block| self.cursors.assign(&mut media.pool, stream, block));
        }
        Ok(self.cursors.get(stream).is_some())
    }

    /// The stream that a sheet belongs in, if it has or gets a block; else any that has one.
    fn stream_for(&mut self, media: &mut Media, sheet: &Sheet, order: Order) -> Result<Option<u8>> {
        let heat = self.heat.as_ref().filter(|_| !order.moving);
        if let Some((stream, code)) = heat.and_then(|heat| heat.lend(sheet.tag))
            && self.open(media, stream, code, order.lending_floor, order)?
        {
            return Ok(Some(stream.number()));
        }
        let (stream, floor) = match order {
            Order {
                target: Some(_), ..
            } => (Stream::Levelled, order.last_floor),
            _ if sheet.metadata && !order.moving && self.separates_metadata() => {
                (Stream::Metadata, order.floor)
            }
            _ => (self.class_of(&media.pool, sheet, order.moving), order.floor),
        };
        if self.open(media, stream, Code::default(), floor, order)? {
            return Ok(Some(stream.number()));
        }
        if self.cursors.iter().next().is_none() {
            // A block of the reserve must take all of the victim, so none of its slots may refuse.
            let block = open_free(media, Code::default(), order.last_floor, true, None)?;
            block.inspect(|&block| self.cursors.assign(&mut media.pool, stream, block));
        }
        Ok(self.cursors.iter().next().map(|(stream, _)| stream))
    }

    /// Takes slots of one code for some of the `waiting` sheets.
    fn batch(
        &mut self,
        media: &mut Media,
        sheets: &[Sheet],
        waiting: &[usize],
        order: Order,
    ) -> Result<Vec<SlotAddr>> {
        let mut batch: Vec<SlotAddr> = Vec::new();
        for &n in waiting.iter().take(MAX_BATCH) {
            let first = batch.first().map(|at| at.block);
            if first.is_some_and(|block| batch.len() >= media.slots(block).batch()) {
                break;
            }
            let Some(stream) = self.stream_for(media, &sheets[n], order)? else {
                break;
            };
            let mut next = self.cursors.iter().filter(|(found, _)| *found == stream);
            if next.any(|(_, at)| {
                first.is_some_and(|block| media.pool.code(block) != media.pool.code(at.block))
            }) {
                break;
            }
            drop(next);
            batch.extend(self.cursors.take(&mut media.pool, stream));
        }
        Ok(batch)
    }

    fn place_all(
        &mut self,
        media: &mut Media,
        sheets: &[Sheet],
        order: Order,
        placed: &mut [Option<SlotId>],
    ) -> Result<()> {
        let (mut waiting, mut done): (Vec<usize>, usize) = ((0..sheets.len()).collect(), 0);
        while done < waiting.len() {
            let slots = self.batch(media, sheets, &waiting[done..], order)?;
            let Some(first) = slots.first() else { break };
            let numbers = waiting[done..].iter();
            let drafts: Vec<Draft<'_>> = numbers
                .zip(&slots)
                .map(|(&n, &at)| sheets[n].draft(at))
                .collect();
            let encoded = media.slots(first.block).encode(&*media.chip, &drafts)?;
            for (at, cells) in slots.into_iter().zip(encoded) {
                let n = waiting[done];
                done += 1;
                if !media.pool.is_bad(at.block)
                    && media.program(at, cells.as_deref(), sheets[n].cause)?
                    && cells.is_some()
                {
                    let slot = *placed[n].insert(media.pool.id(at));
                    if let Some(heat) = self.heat.as_mut().filter(|_| !order.moving) {
                        heat.note_written(sheets[n].tag, slot, order.idle_blocks);
                    }
                } else {
                    waiting.push(n);
                }
            }
            self.cursors.settle(&mut media.pool);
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
        sheets: &[Sheet],
        order: Order,
        placed: &mut [Option<SlotId>],
    ) -> Result<()> {
        let result = self.place_all(media, sheets, order, placed);
        self.cursors.settle(&mut media.pool);
        let chosen = self.heat.as_ref().map(Heat::chosen).unwrap_or_default();
        let lent = LENT_STREAMS.into_iter().zip(chosen);
        for (stream, code) in lent.chain([(Stream::Levelled, None)]) {
            if let Some(at) = self.cursors.get(stream)
                && code != Some(media.pool.code(at.block))
            {
                self.cursors.close(&mut media.pool, at.block);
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
        self.heat.as_ref().map(Heat::learnt)
    }

    fn recall(&mut self, learnt: Learnt) {
        if let Some(heat) = &mut self.heat {
            heat.recall(learnt);
        }
    }

    fn open_blocks(&self) -> &Cursors {
        &self.cursors
    }

    fn cursors(&mut self) -> &mut Cursors {
        &mut self.cursors
    }

    fn note_freed(&mut self, slot: SlotId, moved: bool) {
        if let Some(heat) = &mut self.heat {
            heat.note_freed(slot, moved);
        }
    }
}
