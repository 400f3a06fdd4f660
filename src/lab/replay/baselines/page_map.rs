//! The ideal page map: the whole table is in RAM and costs nothing.

use crate::Result;
use crate::ftl::LogicalPage;
use crate::ftl::policy::CollectorSpec;
use crate::nand::PageAddr;

use super::Baseline;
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
    pub fn new(flash: Flash, pages: u32, collector: &CollectorSpec) -> Result<Self> {
        let needed = RESERVE + 1;
        let spare = flash.spare_blocks("the ideal page map", pages, needed)?;
        Ok(Self {
            log: Log::new(flash, collector, spare - needed),
            map: vec![None; pages as usize],
        })
    }
}

impl Baseline for PageMap {
    fn flash(&self) -> &Flash {
        self.log.flash()
    }

    fn read(&mut self, page: LogicalPage) -> Result<Option<Stamp>> {
        self.flash().stamp(self.map[page.0 as usize])
    }

    fn write(&mut self, page: LogicalPage, stamp: Stamp) -> Result<()> {
        let from = self.log.invalidate(self.map[page.0 as usize].take());
        while self.log.free_blocks() < RESERVE {
            for (content, at) in self.log.collect(Stream::Data)? {
                self.map[content.owner.0 as usize] = Some(at);
            }
        }
        let content = Content { stamp, owner: page };
        self.map[page.0 as usize] = Some(self.log.write_data(content, from)?);
        Ok(())
    }

    fn trim(&mut self, page: LogicalPage) -> Result<()> {
        self.log.invalidate(self.map[page.0 as usize].take());
        Ok(())
    }
}
