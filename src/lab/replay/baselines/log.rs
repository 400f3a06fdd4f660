//! Blocks as logs of pages, with garbage collection, which both page mappings share.
//!
//! A [`Collector`] chooses the data blocks to empty and sorts data pages into open blocks, as it
//! does under a mount. Whatever it answers, collection ends, and opens at most one block for each
//! that it frees.

use std::cmp::Reverse;
use std::collections::{BTreeSet, VecDeque};

use super::flash::{Content, Flash};
use crate::ftl::policy::{Block, Collector, CollectorSpec, MAX_CLASSES, Write};
use crate::nand::{BlockId, Cause, PageAddr};
use crate::{Error, Result};

/// Each kind of page has blocks of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    Data,
    Translation,
}

/// The open block of translation pages comes after those of the data's classes.
const TRANSLATION_CLASS: usize = MAX_CLASSES;

#[derive(Clone, Copy, Default)]
struct BlockState {
    live: u32,
    written: u32,
    class: usize,
    /// The count of opened blocks when it was last written to.
    last_write: u64,
    erases: u32,
}

impl BlockState {
    fn stream(&self) -> Stream {
        match self.class {
            TRANSLATION_CLASS => Stream::Translation,
            _ => Stream::Data,
        }
    }
}

/// A block after the time of its last write, so that the oldest sorts first.
type Dated = (u64, BlockId);
/// A stream's full blocks by their live pages, and within each such set from the oldest.
type FullBlocks = Vec<BTreeSet<Dated>>;

pub struct Log {
    flash: Flash,
    collector: Box<dyn Collector>,
    /// The classes of data that get an open block each.
    classes: usize,
    blocks: Vec<BlockState>,
    live: Vec<bool>,
    /// Erased blocks, oldest first.
    free: VecDeque<BlockId>,
    open: [Option<BlockId>; MAX_CLASSES + 1],
    full: [FullBlocks; 2],
    opened: u64,
}

impl Log {
    /// `surplus` counts the spare blocks beyond those that the scheme needs with one class. Further
    /// classes may take half of them.
    pub fn new(flash: Flash, collector: &CollectorSpec, surplus: u32) -> Self {
        let (blocks, pages) = (flash.blocks() as usize, flash.block_pages() as usize);
        Self {
            collector: collector.start(),
            classes: (1 + surplus as usize / 2).min(MAX_CLASSES),
            blocks: vec![BlockState::default(); blocks],
            live: vec![false; blocks * pages],
            free: (0..flash.blocks()).map(BlockId).collect(),
            open: Default::default(),
            full: std::array::from_fn(|_| vec![BTreeSet::new(); pages + 1]),
            opened: 0,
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

    fn describe(&self, id: BlockId) -> Block {
        let state = &self.blocks[id.index()];
        Block {
            number: id.0,
            live: state.live,
            dead: state.written - state.live,
            age: self.opened - state.last_write,
            class: state.class,
            erases: state.erases,
        }
    }

    /// The set that holds a block, if it is full, and its key there.
    fn listing(&mut self, id: BlockId) -> Option<(&mut BTreeSet<Dated>, Dated)> {
        let state = &self.blocks[id.index()];
        let set = &mut self.full[state.stream() as usize][state.live as usize];
        (state.written == self.flash.block_pages()).then_some((set, (state.last_write, id)))
    }

    /// Changes a block, and keeps the sets of full blocks in step.
    fn update(&mut self, id: BlockId, change: impl FnOnce(&mut BlockState)) {
        if let Some((set, key)) = self.listing(id) {
            set.remove(&key);
        }
        change(&mut self.blocks[id.index()]);
        if let Some((set, key)) = self.listing(id) {
            set.insert(key);
        }
    }

    /// All the wear levelling there is. Data takes the erased blocks in turn. Translation pages go
    /// stale within moments, so they take the least worn, or a few blocks would serve them for ever.
    fn open_block(&mut self, class: usize) -> Result<BlockId> {
        let wear = |&at: &usize| self.blocks[self.free[at].index()].erases;
        let at = match class {
            TRANSLATION_CLASS => (0..self.free.len()).min_by_key(wear).unwrap_or(0),
            _ => 0,
        };
        let block = self.free.remove(at).ok_or_else(exhausted)?;
        self.blocks[block.index()].class = class;
        self.opened += 1;
        Ok(block)
    }

    fn append(&mut self, class: usize, content: Content, cause: Cause) -> Result<PageAddr> {
        let block = self.open[class].map_or_else(|| self.open_block(class), Ok)?;
        let at = block.page(self.blocks[block.index()].written);
        self.flash.program(at, content, cause)?;
        let (index, now) = (self.index(at), self.opened);
        self.live[index] = true;
        self.open[class] = (at.page + 1 < self.flash.block_pages()).then_some(block);
        self.update(block, |state| {
            state.live += 1;
            state.written += 1;
            state.last_write = now;
        });
        Ok(at)
    }

    fn class(&mut self, write: Write) -> usize {
        self.collector.class(&write).min(self.classes - 1)
    }

    /// Writes a page of the host's. `from` is what [`Self::invalidate`] said of its last version.
    pub fn write_data(&mut self, content: Content, from: Option<Block>) -> Result<PageAddr> {
        let class = self.class(Write {
            page: Some(content.owner.0),
            moved: false,
            from,
        });
        self.append(class, content, Cause::Data)
    }

    pub fn write_translation(&mut self, content: Content) -> Result<PageAddr> {
        self.append(TRANSLATION_CLASS, content, Cause::Metadata)
    }

    /// Marks the place that a page had, if it had one, as stale. Returns its block.
    pub fn invalidate(&mut self, at: Option<PageAddr>) -> Option<Block> {
        let (at, index) = at.map(|at| (at, self.index(at)))?;
        self.live[index] = false;
        self.update(at.block, |state| state.live -= 1);
        Some(self.describe(at.block))
    }

    /// The stream's full block with the most stale pages, and the oldest of those.
    fn emptiest(&self, stream: Stream) -> Option<Block> {
        let with_stale = &self.full[stream as usize][..self.flash.block_pages() as usize];
        let &(_, block) = with_stale.iter().find_map(BTreeSet::first)?;
        Some(self.describe(block))
    }

    /// What it costs at least to free a block of the stream, if any has a stale page. Less is better.
    pub fn least_cost(&self, stream: Stream) -> Option<(u32, Reverse<u64>)> {
        self.emptiest(stream)
            .map(|block| (block.live, Reverse(block.age)))
    }

    /// Asks the collector. A block without a stale page is offered only if none is older: FIFO
    /// must take it, and no collector can go on moving such blocks for ever.
    fn data_victim(&mut self) -> Option<Block> {
        self.emptiest(Stream::Data)?;
        let (all_live, with_stale) = self.full[Stream::Data as usize].split_last()?;
        let each = if self.collector.prefers_oldest() {
            1
        } else {
            usize::MAX
        };
        let keys = || with_stale.iter().flat_map(|set| set.iter().take(each));
        let oldest = all_live
            .first()
            .filter(|&key| keys().all(|other| key < other));
        let offered: Vec<Block> = keys()
            .chain(oldest)
            .map(|key| self.describe(key.1))
            .collect();
        // The answer may be a block from elsewhere.
        let chosen = self
            .collector
            .victim(&offered)
            .filter(|block| offered.contains(block));
        chosen.or(offered.first()).copied()
    }

    /// Moves the live pages of the stream's victim and erases it. Returns where each went.
    pub fn collect(&mut self, stream: Stream) -> Result<Vec<(Content, PageAddr)>> {
        let victim = match stream {
            Stream::Data => self.data_victim(),
            Stream::Translation => self.emptiest(stream),
        };
        let victim = victim.ok_or_else(exhausted)?;
        let block = BlockId(victim.number);
        let mut moved = Vec::with_capacity(victim.live as usize);
        // A new block has room for the whole victim, so it also takes what would open a second.
        let mut newly_opened = None;
        for at in (0..self.flash.block_pages()).map(|page| block.page(page)) {
            let index = self.index(at);
            if !std::mem::take(&mut self.live[index]) {
                continue;
            }
            let content = self.flash.read(at)?;
            let mut class = match stream {
                Stream::Data => self.class(Write {
                    page: Some(content.owner.0),
                    moved: true,
                    from: Some(victim),
                }),
                Stream::Translation => TRANSLATION_CLASS,
            };
            if self.open[class].is_none() {
                class = *newly_opened.get_or_insert(class);
            }
            moved.push((content, self.append(class, content, Cause::Collection)?));
        }
        self.flash.erase(block)?;
        self.update(block, |state| {
            *state = BlockState {
                erases: state.erases + 1,
                ..BlockState::default()
            }
        });
        self.free.push_back(block);
        Ok(moved)
    }
}

fn exhausted() -> Error {
    Error::Invalid("garbage collection ran out of blocks; raise --size or lower --capacity".into())
}
