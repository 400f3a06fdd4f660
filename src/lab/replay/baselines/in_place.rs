//! C-lash as its paper has it: no mapping at all. A flush merges late, erases the block and
//! programs it in place, so a power cut would lose it. The policy is cflashfs's own.

use crate::Result;
use crate::cache::{CacheConfig, Spaces};
use crate::ftl::LogicalPage;
use crate::nand::{BlockId, Cause, PageAddr};

use super::Baseline;
use super::flash::{Content, Flash, Stamp};

pub struct InPlace {
    flash: Flash,
    spaces: Spaces<Stamp>,
    /// The logical pages whose copy on the flash is valid.
    valid: Vec<bool>,
    programmed: Vec<bool>,
}

impl InPlace {
    pub fn new(flash: Flash, pages: u32, config: CacheConfig) -> Result<Self> {
        let blocks = (flash.blocks() - flash.spare_blocks("C-lash", pages, 0)?) as usize;
        Ok(Self {
            spaces: Spaces::new(&config, flash.block_pages()),
            valid: vec![false; blocks * flash.block_pages() as usize],
            programmed: vec![false; blocks],
            flash,
        })
    }

    fn home(&self, page: LogicalPage) -> PageAddr {
        BlockId(self.spaces.block_of(page).0).page(page.0 % self.flash.block_pages())
    }

    /// Writes the cached pages of one block, which come in order.
    fn flush_block(&mut self, cached: Vec<(LogicalPage, Stamp)>) -> Result<()> {
        let Some(&(any, _)) = cached.first() else {
            return Ok(());
        };
        let (block, per_block) = (self.home(any).block, self.flash.block_pages());
        let mut cached = cached.into_iter().peekable();
        let mut whole = Vec::with_capacity(per_block as usize);
        for owner in (block.0 * per_block..(block.0 + 1) * per_block).map(LogicalPage) {
            if let Some((_, stamp)) = cached.next_if(|&(page, _)| page == owner) {
                whole.push((Content { stamp, owner }, Cause::Data));
            } else if self.valid[owner.0 as usize] {
                whole.push((self.flash.read(self.home(owner))?, Cause::Merge));
            }
        }
        if std::mem::replace(&mut self.programmed[block.index()], true) {
            self.flash.erase(block)?;
        }
        for (content, cause) in whole {
            self.flash
                .program(self.home(content.owner), content, cause)?;
            self.valid[content.owner.0 as usize] = true;
        }
        Ok(())
    }
}

impl Baseline for InPlace {
    fn flash(&self) -> &Flash {
        &self.flash
    }

    fn read(&mut self, page: LogicalPage) -> Result<Option<Stamp>> {
        match self.spaces.get(page) {
            Some(&stamp) => Ok(Some(stamp)),
            None => self
                .flash
                .stamp(self.valid[page.0 as usize].then(|| self.home(page))),
        }
    }

    fn write(&mut self, page: LogicalPage, stamp: Stamp) -> Result<()> {
        if self.spaces.get(page).is_some()
            && let Some(cached) = self.spaces.peek_mut(page)
        {
            *cached = stamp;
            return Ok(());
        }
        self.valid[page.0 as usize] = false;
        let eviction = self.spaces.insert(page, stamp);
        eviction.map_or(Ok(()), |eviction| self.flush_block(eviction.flushed))
    }

    fn trim(&mut self, page: LogicalPage) -> Result<()> {
        self.spaces.remove(page);
        self.valid[page.0 as usize] = false;
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        self.spaces.blocks().into_iter().try_for_each(|block| {
            let cached = self.spaces.take_block(block);
            self.flush_block(cached)
        })
    }
}
