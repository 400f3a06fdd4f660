//! The ideal page map: the whole table is in RAM and costs nothing.

use crate::Result;
use crate::ftl::LogicalPage;
use crate::nand::{Cause, PageAddr};

use super::Rival;
use super::flash::{Content, Flash, Stamp};
use super::log::{Log, Stream};

/// Collection keeps this many blocks free. It wins a whole block at a time, as DFTL's does, so
/// that the pages it moves lie together and not between the host's.
const RESERVE: u32 = 2;

pub struct PageMap {
    log: Log,
    map: Vec<Option<PageAddr>>,
}

impl PageMap {
    pub fn new(flash: Flash, pages: u32) -> Result<Self> {
        flash.spare_blocks("the ideal page map", pages, RESERVE + 1)?;
        Ok(Self {
            log: Log::new(flash),
            map: vec![None; pages as usize],
        })
    }
}

impl Rival for PageMap {
    fn flash(&self) -> &Flash {
        self.log.flash()
    }

    fn read(&mut self, page: LogicalPage) -> Result<Option<Stamp>> {
        self.flash().stamp(self.map[page.0 as usize])
    }

    fn write(&mut self, page: LogicalPage, stamp: Stamp) -> Result<()> {
        self.trim(page)?;
        while self.log.free_blocks() < RESERVE {
            for (content, at) in self.log.collect(Stream::Data)? {
                self.map[content.owner.0 as usize] = Some(at);
            }
        }
        let content = Content { stamp, owner: page };
        self.map[page.0 as usize] = Some(self.log.append(Stream::Data, content, Cause::Data)?);
        Ok(())
    }

    fn trim(&mut self, page: LogicalPage) -> Result<()> {
        self.log.invalidate(self.map[page.0 as usize].take());
        Ok(())
    }
}
