//! Blocks as logs of pages with greedy garbage collection, which both page mappings share.

use std::collections::{BTreeSet, VecDeque};

use crate::nand::{BlockId, Cause, PageAddr};
use crate::{Error, Result};

use super::flash::{Content, Flash};

/// Each kind of page has blocks of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    Data,
    Translation,
}

#[derive(Clone, Copy, Default)]
struct Block {
    valid: u32,
    /// For a full block that is not being collected: its stream, and when it filled.
    full: Option<(Stream, u64)>,
}

/// A full block, in the order of collection: the fewest valid pages, then the oldest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Victim {
    pub valid: u32,
    filled: u64,
    pub block: BlockId,
}

pub struct Log {
    flash: Flash,
    blocks: Vec<Block>,
    valid: Vec<bool>,
    /// Erased blocks. They are used in turn, which is all the wear levelling there is.
    free: VecDeque<BlockId>,
    next: [Option<PageAddr>; 2],
    victims: [BTreeSet<Victim>; 2],
    filled: u64,
}

impl Log {
    pub fn new(flash: Flash) -> Self {
        let blocks = flash.blocks() as usize;
        Self {
            blocks: vec![Block::default(); blocks],
            valid: vec![false; blocks * flash.block_pages() as usize],
            free: (0..flash.blocks()).map(BlockId).collect(),
            next: [None; 2],
            victims: Default::default(),
            filled: 0,
            flash,
        }
    }

    pub fn flash(&self) -> &Flash {
        &self.flash
    }

    pub fn free_blocks(&self) -> u32 {
        self.free.len() as u32
    }

    fn index(&self, at: PageAddr) -> usize {
        at.block.index() * self.flash.block_pages() as usize + at.page as usize
    }

    pub fn append(&mut self, stream: Stream, content: Content, cause: Cause) -> Result<PageAddr> {
        let at = self.next[stream as usize].or_else(|| Some(self.free.pop_front()?.page(0)));
        let at = at.ok_or_else(exhausted)?;
        self.flash.program(at, content, cause)?;
        let index = self.index(at);
        self.valid[index] = true;
        let full = at.page + 1 == self.flash.block_pages();
        self.next[stream as usize] = (!full).then(|| at.block.page(at.page + 1));
        self.filled += u64::from(full);
        let full = full.then_some((stream, self.filled));
        self.update(at.block, |block| {
            block.valid += 1;
            block.full = full;
        });
        Ok(at)
    }

    /// Marks the place that a page had, if it had one, as stale.
    pub fn invalidate(&mut self, at: Option<PageAddr>) {
        if let Some(at) = at {
            let index = self.index(at);
            self.valid[index] = false;
            self.update(at.block, |block| block.valid -= 1);
        }
    }

    /// Changes a block, and keeps the victims in step.
    fn update(&mut self, id: BlockId, change: impl FnOnce(&mut Block)) {
        let entry = |block: &Block| {
            let (stream, filled) = block.full?;
            let (valid, block) = (block.valid, id);
            Some((
                stream as usize,
                Victim {
                    valid,
                    filled,
                    block,
                },
            ))
        };
        let block = &mut self.blocks[id.index()];
        if let Some((stream, victim)) = entry(block) {
            self.victims[stream].remove(&victim);
        }
        change(block);
        if let Some((stream, victim)) = entry(block) {
            self.victims[stream].insert(victim);
        }
    }

    /// The stream's best block to collect, if any has a stale page.
    pub fn victim(&self, stream: Stream) -> Option<Victim> {
        let best = self.victims[stream as usize].first().copied();
        best.filter(|victim| victim.valid < self.flash.block_pages())
    }

    /// Moves the valid pages of the stream's victim and erases it. Returns where each went.
    pub fn collect(&mut self, stream: Stream) -> Result<Vec<(Content, PageAddr)>> {
        let victim = self.victim(stream).ok_or_else(exhausted)?;
        let block = victim.block;
        self.update(block, |block| *block = Block::default());
        let mut moved = Vec::with_capacity(victim.valid as usize);
        for at in (0..self.flash.block_pages()).map(|page| block.page(page)) {
            let index = self.index(at);
            if std::mem::take(&mut self.valid[index]) {
                let content = self.flash.read(at)?;
                moved.push((content, self.append(stream, content, Cause::Collection)?));
            }
        }
        self.flash.erase(block)?;
        self.free.push_back(block);
        Ok(moved)
    }
}

fn exhausted() -> Error {
    Error::Invalid("garbage collection ran out of blocks; raise --size or lower --capacity".into())
}
