//! FAST: block-mapped data blocks, one sequential log block, and random log blocks that all
//! logical blocks share.
//!
//! A page goes to its place in its data block if the chip still allows that. Otherwise a block's
//! first page starts the sequential log, its successors continue it, and all else goes to the
//! random log, whose oldest block is reclaimed by a full merge of each block that it touches.
//! No merge copies a trimmed page, and a block that is wholly trimmed is freed.

use std::collections::VecDeque;

use crate::Result;
use crate::ftl::LogicalPage;
use crate::nand::{BlockId, Cause, PageAddr};

use super::Baseline;
use super::flash::{Content, Flash, Stamp};

/// A block whose pages lie at their logical offsets, with the first page that can be programmed.
type Ordered = PageAddr;

struct RandomLog {
    block: BlockId,
    owners: Vec<LogicalPage>,
}

pub struct Fast {
    flash: Flash,
    data: Vec<Option<Ordered>>,
    /// The sequential log block, and the logical block that it belongs to.
    sequential: Option<(usize, Ordered)>,
    /// Oldest first.
    random: VecDeque<RandomLog>,
    random_blocks: usize,
    free: VecDeque<BlockId>,
    /// Where each page's valid copy is: the answer that a search of the maps in RAM would give.
    latest: Vec<Option<PageAddr>>,
}

impl Fast {
    /// Every spare block is a log block, but for one that merges need.
    pub fn new(flash: Flash, pages: u32) -> Result<Self> {
        let spare = flash.spare_blocks("FAST", pages, 3)?;
        let blocks = (flash.blocks() - spare) as usize;
        Ok(Self {
            data: vec![None; blocks],
            sequential: None,
            random: VecDeque::new(),
            random_blocks: spare as usize - 2,
            free: (0..flash.blocks()).map(BlockId).collect(),
            latest: vec![None; blocks * flash.block_pages() as usize],
            flash,
        })
    }

    fn locate(&self, page: LogicalPage) -> (usize, u32) {
        let per_block = self.flash.block_pages();
        ((page.0 / per_block) as usize, page.0 % per_block)
    }

    fn allocate(&mut self) -> Ordered {
        let block = self.free.pop_front();
        block.expect("data and log blocks leave one free").page(0)
    }

    fn release(&mut self, block: BlockId) -> Result<()> {
        self.free.push_back(block);
        self.flash.erase(block)
    }

    /// Returns the page after `at`.
    fn put(&mut self, at: PageAddr, content: Content, cause: Cause) -> Result<PageAddr> {
        self.flash.program(at, content, cause)?;
        self.latest[content.owner.0 as usize] = Some(at);
        Ok(at.block.page(at.page + 1))
    }

    /// Copies the pages that `target` still lacks, and makes it the data block. That is a
    /// switch merge if it is full, a partial merge if it is begun, and else a full merge.
    fn merge(&mut self, logical: usize, mut target: Ordered) -> Result<()> {
        let per_block = self.flash.block_pages();
        for offset in target.page..per_block {
            if let Some(from) = self.latest[logical * per_block as usize + offset as usize] {
                let content = self.flash.read(from)?;
                target = self.put(target.block.page(offset), content, Cause::Merge)?;
            }
        }
        let old = self.data[logical].replace(target);
        old.map_or(Ok(()), |old| self.release(old.block))
    }

    fn merge_sequential(&mut self) -> Result<()> {
        let log = self.sequential.take();
        log.map_or(Ok(()), |(logical, next)| self.merge(logical, next))
    }

    fn reclaim(&mut self, log: &RandomLog) -> Result<()> {
        for (&owner, page) in log.owners.iter().zip(0..) {
            if self.latest[owner.0 as usize] == Some(log.block.page(page)) {
                let (logical, target) = (self.locate(owner).0, self.allocate());
                self.merge(logical, target)?;
                if let Some((_, stale)) = self.sequential.take_if(|log| log.0 == logical) {
                    self.release(stale.block)?;
                }
            }
        }
        self.release(log.block)
    }

    fn write_random(&mut self, content: Content) -> Result<()> {
        let per_block = self.flash.block_pages() as usize;
        let mut log = match self.random.pop_back_if(|log| log.owners.len() < per_block) {
            Some(log) => log,
            None => {
                let full = self.random.len() == self.random_blocks;
                if let Some(oldest) = self.random.pop_front_if(|_| full) {
                    self.reclaim(&oldest)?;
                }
                RandomLog {
                    block: self.allocate().block,
                    owners: Vec::with_capacity(per_block),
                }
            }
        };
        self.put(
            log.block.page(log.owners.len() as u32),
            content,
            Cause::Data,
        )?;
        log.owners.push(content.owner);
        self.random.push_back(log);
        Ok(())
    }
}

impl Baseline for Fast {
    fn flash(&self) -> &Flash {
        &self.flash
    }

    fn read(&mut self, page: LogicalPage) -> Result<Option<Stamp>> {
        self.flash.stamp(self.latest[page.0 as usize])
    }

    fn write(&mut self, page: LogicalPage, stamp: Stamp) -> Result<()> {
        let ((logical, offset), content) = (self.locate(page), Content { stamp, owner: page });
        // The old copy is stale from here on, so no merge copies it.
        self.latest[page.0 as usize] = None;
        match self.sequential {
            Some((owner, next)) if owner == logical && next.page == offset => {
                self.sequential = Some((logical, self.put(next, content, Cause::Data)?));
                return Ok(());
            }
            Some((owner, _)) if owner == logical => self.merge_sequential()?,
            _ => {}
        }
        let data = self.data[logical].unwrap_or_else(|| self.allocate());
        if offset >= data.page {
            self.data[logical] = Some(self.put(data.block.page(offset), content, Cause::Data)?);
        } else if offset == 0 {
            self.merge_sequential()?;
            let first = self.allocate();
            self.sequential = Some((logical, self.put(first, content, Cause::Data)?));
        } else {
            self.write_random(content)?;
        }
        Ok(())
    }

    fn trim(&mut self, page: LogicalPage) -> Result<()> {
        let (logical, per_block) = (self.locate(page).0, self.flash.block_pages() as usize);
        let was_valid = self.latest[page.0 as usize].take().is_some();
        let pages = &self.latest[logical * per_block..][..per_block];
        if was_valid && pages.iter().rev().all(Option::is_none) {
            let log = self
                .sequential
                .take_if(|log| log.0 == logical)
                .map(|log| log.1);
            for stale in [self.data[logical].take(), log].into_iter().flatten() {
                self.release(stale.block)?;
            }
        }
        Ok(())
    }

    fn dirty_spare_blocks(&mut self) -> Result<()> {
        // No map points at these pages, so their owner does not matter.
        let (owner, per_block) = (LogicalPage(0), self.flash.block_pages());
        while self.random.len() < self.random_blocks {
            let block = self.allocate().block;
            for page in 0..per_block {
                let content = Content {
                    stamp: Stamp::default(),
                    owner,
                };
                self.flash.program(block.page(page), content, Cause::Data)?;
            }
            let owners = vec![owner; per_block as usize];
            self.random.push_front(RandomLog { block, owners });
        }
        Ok(())
    }
}
