//! Free space: a bitmap of the logical pages.
//!
//! The FTL backs every logical page, or else refuses an operation whole before it takes any of
//! it. That is why `ENOSPC` comes at the write and never later.

use super::superblock::Geometry;
use super::txn::Txn;
use crate::error::Damage;
use crate::ftl::LogicalPage;
use crate::slot::Page;
use crate::{Error, Result};

impl Txn<'_> {
    fn bits_per_page(&self) -> u32 {
        self.page_size() as u32 * 8
    }

    /// The first page in `from..end` that is in use, or the first that is not; else `end`.
    pub fn find(&self, mut from: u32, end: u32, in_use: bool) -> Result<u32> {
        let per_page = self.bits_per_page();
        while from < end {
            let bitmap = self.bitmap(from / per_page)?;
            for word in &bitmap.as_chunks().0[(from % per_page / 64) as usize..] {
                let word = u64::from_le_bytes(*word);
                let wanted = if in_use { word } else { !word } >> (from % 64);
                if wanted != 0 {
                    return Ok(end.min(from + wanted.trailing_zeros()));
                }
                from += 64 - from % 64;
                if from >= end {
                    break;
                }
            }
        }
        Ok(end)
    }

    fn mark(&mut self, start: u32, count: u32, in_use: bool) -> Result<()> {
        let (per_page, end) = (self.bits_per_page(), start + count);
        if self.find(start, end, in_use)? < end {
            return Err(Damage::Malformed("the bitmap").into());
        }
        for n in start / per_page..end.div_ceil(per_page) {
            let mut bitmap = self.bitmap(n)?;
            let bytes = Page::make_mut(&mut bitmap);
            for bit in
                (start.max(n * per_page)..end.min((n + 1) * per_page)).map(|page| page % per_page)
            {
                bytes[bit as usize / 8] ^= 1 << (bit % 8);
            }
            self.set_metadata(LogicalPage(1 + n), bitmap)?;
        }
        self.superblock.free = if in_use {
            self.superblock.free - count
        } else {
            (self.superblock.free + count).min(self.geometry().pages - 1)
        };
        Ok(())
    }

    /// Takes the next free run from `from` on, of at most `most` pages.
    fn allocate(&mut self, from: u32, most: u32) -> Result<(LogicalPage, u32)> {
        if most == 0 {
            return Err(Error::Posix(libc::ENOSPC));
        }
        let Geometry { first, pages, .. } = self.geometry();
        let mut start = self.find(from, pages, false)?;
        if start == pages {
            start = self.find(first, pages, false)?;
        }
        if start == pages {
            return Err(Damage::Malformed("the bitmap").into());
        }
        let count = self.find(start, pages.min(start + most), true)? - start;
        self.mark(start, count, true)?;
        Ok((LogicalPage(start), count))
    }

    pub fn allocate_node(&mut self) -> Result<LogicalPage> {
        let floor = if self.removing {
            0
        } else {
            self.geometry().reserve
        };
        let (page, _) = self.allocate(
            self.hints.node,
            self.superblock.free.saturating_sub(floor).min(1),
        )?;
        self.hints.node = page.0;
        Ok(page)
    }

    /// Takes up to `wanted` pages in a row for data, at `goal` if that is free.
    pub fn allocate_data(
        &mut self,
        goal: Option<LogicalPage>,
        wanted: u32,
    ) -> Result<(LogicalPage, u32)> {
        let goal = goal.filter(|&goal| self.geometry().holds(goal, 1));
        let from = match goal {
            Some(goal) if self.find(goal.0, goal.0 + 1, false)? == goal.0 => goal.0,
            _ => self.hints.data,
        };
        let (start, count) = self.allocate(
            from,
            wanted.min(self.geometry().available(self.superblock.free)),
        )?;
        if from == self.hints.data {
            self.hints.data = start.0 + count;
        }
        Ok((start, count))
    }

    pub fn free(&mut self, start: LogicalPage, count: u32) -> Result<()> {
        self.mark(start.0, count, false)?;
        self.hints.node = self.hints.node.min(start.0);
        self.trim(start..LogicalPage(start.0 + count));
        Ok(())
    }
}
