//! The content of regular files. Bytes past a file's size are always zeros.

use std::ops::Range;

use super::inode::{Inode, MAX_SIZE};
use super::txn::Txn;
use super::{Filesystem, InodeId};
use crate::ftl::LogicalPage;
use crate::nand::Counter;
use crate::slot::Page;
use crate::{Error, Result};

/// The runs that one step of a write or an allocation may add, which bounds its metadata.
const STEP_RUNS: usize = 16;

/// The bytes from `offset` on, if a file can have them.
fn span(offset: u64, len: u64) -> Result<Range<u64>> {
    offset
        .checked_add(len)
        .filter(|&end| end <= MAX_SIZE)
        .map(|end| offset..end)
        .ok_or(Error::Posix(libc::EFBIG))
}

impl Txn<'_> {
    /// The pages of a file that `bytes` touch.
    fn indexes(&self, bytes: &Range<u64>) -> Range<u64> {
        bytes.start / self.page_size() as u64..bytes.end.div_ceil(self.page_size() as u64)
    }

    /// The part of `bytes` in page `index`: where it is in that page, and where in `bytes`.
    fn overlap(&self, bytes: &Range<u64>, index: u64) -> (Range<usize>, Range<usize>) {
        let base = index * self.page_size() as u64;
        let (start, end) = (
            bytes.start.max(base),
            bytes.end.min(base + self.page_size() as u64),
        );
        (
            (start - base) as usize..(end - base) as usize,
            (start - bytes.start) as usize..(end - bytes.start) as usize,
        )
    }

    fn edit_data(
        &mut self,
        page: LogicalPage,
        fresh: bool,
        edit: impl FnOnce(&mut [u8]),
    ) -> Result<()> {
        let base = if fresh {
            self.fs.zeros.clone()
        } else {
            self.fs.cache.page(page)?
        };
        let mut bytes = base.clone();
        edit(Page::make_mut(&mut bytes));
        if fresh || bytes != base {
            self.set_data(page, bytes, Some(base));
        }
        Ok(())
    }

    /// Writes the start of `data`, and gives its length.
    fn write_step(&mut self, file: InodeId, offset: u64, data: &[u8]) -> Result<usize> {
        let (mut file, bytes) = (self.regular_file(file)?, offset..offset + data.len() as u64);
        let (mut indexes, mut done) = (self.indexes(&bytes), 0);
        indexes.end = indexes
            .end
            .min(indexes.start + u64::from(self.fs.cache.ftl().step_pages()));
        for _ in 0..STEP_RUNS {
            if indexes.is_empty() || done > 0 && self.geometry().available(self.head.free) == 0 {
                break;
            }
            let (extent, fresh) = self.allocated_extent(&mut file, indexes.clone())?;
            for index in extent.index..extent.end() {
                let (in_page, in_data) = self.overlap(&bytes, index);
                done = in_data.end;
                if in_page.len() == self.page_size() {
                    self.set_data(extent.page_at(index), data[in_data].into(), None);
                } else {
                    self.edit_data(extent.page_at(index), fresh, |page| {
                        page[in_page].copy_from_slice(&data[in_data])
                    })?;
                }
            }
            indexes.start = extent.end();
        }
        file.size = file.size.max(offset + done as u64);
        file.touch(self.now());
        self.save(&file).map(|()| done)
    }

    /// Zeroes bytes that lie within one page.
    fn zero(&mut self, file: InodeId, bytes: Range<u64>) -> Result<()> {
        let Some(extent) = self
            .next_extent(file, self.indexes(&bytes))?
            .filter(|_| !bytes.is_empty())
        else {
            return Ok(());
        };
        let (in_page, _) = self.overlap(&bytes, extent.index);
        self.edit_data(extent.page, false, |page| page[in_page].fill(0))
    }

    /// Sets a file's size, and says whether pages past it are still to be freed.
    pub fn resize(&mut self, file: &mut Inode, size: u64) -> Result<bool> {
        span(size, 0)?;
        let old = std::mem::replace(&mut file.size, size);
        if size > old {
            return Ok(false);
        }
        self.zero(
            file.id,
            size..size.next_multiple_of(self.page_size() as u64),
        )?;
        let unfinished = self.free_past_end(file)?;
        if unfinished {
            self.set_orphan(file.id, true)?;
        }
        Ok(unfinished)
    }

    /// One step of freeing the pages past a file's size. Says whether any are left.
    pub fn free_past_end(&mut self, file: &mut Inode) -> Result<bool> {
        self.free_extents(file, file.size.div_ceil(self.page_size() as u64)..u64::MAX)
    }
}

impl Filesystem {
    /// Reads from `offset` until `out` is full or the file ends, and gives the length.
    pub fn read(&self, file: InodeId, offset: u64, out: &mut [u8]) -> Result<usize> {
        let view = self.view();
        let len = view
            .regular_file(file)?
            .size
            .saturating_sub(offset)
            .min(out.len() as u64);
        if len == 0 {
            return Ok(0);
        }
        let (bytes, mut done) = (offset..offset + len, 0);
        let mut indexes = view.indexes(&bytes);
        while let Some(extent) = view.next_extent(file, indexes.clone())? {
            for index in extent.index..extent.end() {
                let (in_page, in_out) = view.overlap(&bytes, index);
                out[done..in_out.start].fill(0);
                done = in_out.end;
                if in_page.len() == view.page_size() {
                    self.cache.read(extent.page_at(index), &mut out[in_out])?;
                } else {
                    out[in_out].copy_from_slice(&self.cache.page(extent.page_at(index))?[in_page]);
                }
            }
            indexes.start = extent.end();
        }
        out[done..len as usize].fill(0);
        self.chip().add(Counter::HostBytesRead, len);
        Ok(len as usize)
    }

    /// Writes all of `data` at `offset`. After an error or a cut, its start may be there.
    pub fn write(&mut self, file: InodeId, offset: u64, data: &[u8]) -> Result<()> {
        let mut done = 0;
        while done < data.len() {
            done += self.write_some(file, offset + done as u64, &data[done..])?;
        }
        Ok(())
    }

    /// Writes as much of `data`, which is not empty, as makes one atomic step.
    #[doc(hidden)]
    pub fn write_some(&mut self, file: InodeId, offset: u64, data: &[u8]) -> Result<usize> {
        span(offset, data.len() as u64)?;
        let done = self.change(|txn| txn.write_step(file, offset, data))?;
        self.chip().add(Counter::HostBytesWritten, done as u64);
        Ok(done)
    }

    /// Reserves pages for a part of a file, which programs nothing. With `extend`, the size covers it.
    #[doc(hidden)]
    pub fn allocate(&mut self, file: InodeId, offset: u64, len: u64, extend: bool) -> Result<()> {
        let (bytes, view) = (span(offset, len)?, self.view());
        let mut indexes = view.indexes(&bytes);
        // Refuse at once what cannot fit, and leave no pages taken.
        let (mut holes, mut rest) = (indexes.end - indexes.start, indexes.clone());
        while let Some(extent) = view.next_extent(file, rest.clone())? {
            (holes, rest.start) = (holes - u64::from(extent.count), extent.end());
        }
        if holes > self.geometry.available(self.head.free).into() {
            return Err(Error::Posix(libc::ENOSPC));
        }
        while !indexes.is_empty() {
            self.change(|txn| {
                let mut file = txn.regular_file(file)?;
                indexes.start = txn.allocated_extent(&mut file, indexes.clone())?.0.end();
                file.ctime = txn.now();
                if extend && indexes.is_empty() && bytes.end > file.size {
                    (file.size, file.mtime) = (bytes.end, file.ctime);
                }
                txn.save(&file)
            })?;
        }
        Ok(())
    }

    /// Makes a part of a file read as zeros, and frees the whole pages in it.
    #[doc(hidden)]
    pub fn punch_hole(&mut self, file: InodeId, offset: u64, len: u64) -> Result<()> {
        let (bytes, page_size) = (span(offset, len)?, self.geometry.page_size as u64);
        let whole = bytes.start.div_ceil(page_size)..bytes.end / page_size;
        let head_end = bytes.end.min(whole.start * page_size);
        let mut edges = vec![
            bytes.start..head_end,
            head_end.max(whole.end * page_size)..bytes.end,
        ];
        while self.change(|txn| {
            let mut file = txn.regular_file(file)?;
            edges
                .drain(..)
                .try_for_each(|edge| txn.zero(file.id, edge))?;
            let more = txn.free_extents(&mut file, whole.clone())?;
            file.touch(txn.now());
            txn.save(&file).map(|()| more)
        })? {}
        Ok(())
    }

    /// The first bytes from `offset` on that are not in a hole, up to the next hole.
    #[doc(hidden)]
    pub fn next_data(&self, file: InodeId, offset: u64) -> Result<Option<Range<u64>>> {
        let (view, page_size) = (self.view(), self.geometry.page_size as u64);
        let size = view.regular_file(file)?.size;
        let indexes = view.indexes(&(offset..size));
        let Some(first) = view
            .next_extent(file, indexes.clone())?
            .filter(|_| offset < size)
        else {
            return Ok(None);
        };
        let mut end = first.end();
        while let Some(next) = view
            .next_extent(file, end..indexes.end)?
            .filter(|next| next.index == end)
        {
            end = next.end();
        }
        Ok(Some(
            offset.max(first.index * page_size)..size.min(end * page_size),
        ))
    }
}
