//! The blocks as a collection policy sees them.

use std::iter::successors;
use std::ops::Bound::{Excluded, Unbounded};

use super::block::VictimKey;
use super::state::Pool;
use crate::ftl::gc::policy::{Block, Collector};
use crate::nand::BlockId;

impl Pool {
    /// The slots that emptying and erasing a block would add to those that are sure to take a write.
    pub fn gain(&self, id: BlockId) -> u32 {
        let block = &self.blocks[id.index()];
        let fresh = if block.reusable { 0 } else { block.writable };
        (self.most - block.live - fresh).into()
    }

    pub fn describe(&self, id: BlockId) -> Block {
        let block = &self.blocks[id.index()];
        let returning = if block.reusable { block.held } else { 0 };
        Block {
            number: id.0,
            live: block.live.into(),
            dead: (self.most - block.live - block.writable - returning).into(),
            age: (self.clock - block.age.written).into(),
            class: block.age.class.into(),
            erases: block.erases,
        }
    }

    /// The closed block that `collector` would empty next.
    pub fn victim(&self, collector: &mut dyn Collector) -> Option<BlockId> {
        let describe = |(_, id): &(VictimKey, BlockId)| self.describe(*id);
        let blocks: Vec<Block> = if collector.prefers_oldest() {
            let next_fuller = |&&((dead, live, _), _): &&(VictimKey, BlockId)| {
                let youngest = ((dead, live, u32::MAX), BlockId(u32::MAX));
                self.victims.range((Excluded(youngest), Unbounded)).next()
            };
            successors(self.victims.first(), next_fuller)
                .map(describe)
                .collect()
        } else {
            self.victims.iter().map(describe).collect()
        };
        let first = blocks.first()?;
        // A policy could answer with a block that it has kept from an earlier call.
        let chosen = collector
            .victim(&blocks)
            .filter(|block| blocks.contains(block));
        Some(BlockId(chosen.unwrap_or(first).number))
    }
}
