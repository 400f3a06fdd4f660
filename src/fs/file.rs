//! The content of regular files. Bytes past a file's size are zeros before it grows over them.

use std::ops::Range;

use super::inode::{Inode, MAX_SIZE};
use super::txn::Txn;
use super::{Filesystem, InodeId};
use crate::ftl::LogicalPage;
use crate::nand::Counter;
use crate::slot::Page;
use crate::{Error, Result};

/// The runs that one step of a write or an allocation may add, which bounds its metadata.
pub(super) const STEP_RUNS: usize = 16;

/// The bytes from `offset` on, if a file can have them.
pub(super) fn span(offset: u64, len: u64) -> Result<Range<u64>> {
    offset
        .checked_add(len)
        .filter(|&end| end <= MAX_SIZE)
        .map(|end| offset..end)
        .ok_or(Error::Posix(libc::EFBIG))
}

/// The bytes of a write. Its whole pages may be copied ahead, which needs no lock.
#[derive(Default)]
pub struct WriteBuffer<'a> {
    offset: u64,
    data: &'a [u8],
    /// The index in the file of the first of `copies`.
    first: u64,
    copies: Vec<Page>,
    /// The file's times stay, for a caller that keeps them.
    pub keeps_times: bool,
}

impl<'a> WriteBuffer<'a> {
    pub fn new(offset: u64, data: &'a [u8]) -> Self {
        Self {
            offset,
            data,
            ..Self::default()
        }
    }

    pub fn copy_pages(&mut self, page_size: usize) {
        self.first = self.offset.div_ceil(page_size as u64);
        let before = (page_size - (self.offset % page_size as u64) as usize) % page_size;
        let pages = self
            .data
            .get(before..)
            .unwrap_or_default()
            .chunks_exact(page_size);
        self.copies = pages.map(Page::from).collect();
    }

    /// Those of its bytes that lie at this place in the file.
    fn at(&self, bytes: &Range<u64>) -> &[u8] {
        &self.data[(bytes.start - self.offset) as usize..(bytes.end - self.offset) as usize]
    }

    fn copy_of(&self, index: u64) -> Option<Page> {
        self.copies.get((index - self.first) as usize).cloned()
    }
}

impl Txn<'_> {
    /// The pages of a file that `bytes` touch.
    pub fn indexes(&self, bytes: &Range<u64>) -> Range<u64> {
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

    pub fn edit_data(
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

    /// Writes the start of `bytes`, and gives its length.
    fn write_step(
        &mut self,
        file: InodeId,
        write: &WriteBuffer<'_>,
        bytes: Range<u64>,
    ) -> Result<usize> {
        let (mut file, data) = (self.regular_file(file)?, write.at(&bytes));
        let done = if self.stays_small(&file, bytes.end) {
            self.write_small(&mut file, bytes.start as usize, data)?;
            data.len()
        } else {
            self.write_pages(&mut file, write, bytes.clone())?
        };
        file.size = file.size.max(bytes.start + done as u64);
        if !write.keeps_times {
            file.touch(self.now());
        }
        self.save(&file).map(|()| done)
    }

    fn write_pages(
        &mut self,
        file: &mut Inode,
        write: &WriteBuffer<'_>,
        bytes: Range<u64>,
    ) -> Result<usize> {
        let data = write.at(&bytes);
        let (mut indexes, mut done) = (self.indexes(&bytes), 0);
        indexes.end = indexes
            .end
            .min(indexes.start + u64::from(self.fs.cache.ftl().step_pages()));
        let mut moved = match indexes.start {
            0 => self.take_small(file)?,
            _ => Vec::new(),
        };
        for _ in 0..STEP_RUNS {
            if indexes.is_empty()
                || done > 0 && self.geometry().available(self.superblock.free) == 0
            {
                break;
            }
            let (extent, fresh) = self.allocated_extent(file, indexes.clone())?;
            for index in extent.index..extent.end() {
                let (in_page, in_data) = self.overlap(&bytes, index);
                let old = std::mem::take(&mut moved);
                done = in_data.end;
                if in_page.len() == self.page_size() {
                    let page = write.copy_of(index).unwrap_or_else(|| data[in_data].into());
                    self.set_data(extent.page_at(index), page, None);
                } else {
                    self.edit_data(extent.page_at(index), fresh, |page| {
                        page[..old.len()].copy_from_slice(&old);
                        page[in_page].copy_from_slice(&data[in_data])
                    })?;
                }
            }
            indexes.start = extent.end();
        }
        Ok(done)
    }

    /// Zeroes bytes that lie within one page.
    pub fn zero(&mut self, file: InodeId, bytes: Range<u64>) -> Result<()> {
        let Some(extent) = self
            .next_extent(file, self.indexes(&bytes))?
            .filter(|_| !bytes.is_empty())
        else {
            return Ok(());
        };
        let (in_page, _) = self.overlap(&bytes, extent.index);
        self.edit_data(extent.page, false, |page| page[in_page].fill(0))
    }

    /// Sets a file's size, and says whether anything past it is still to go. If the chip is
    /// `cramped`, that includes the end of the last page, which may compress worse without it.
    pub fn resize(&mut self, file: &mut Inode, size: u64, cramped: bool) -> Result<bool> {
        span(size, 0)?;
        let old = std::mem::replace(&mut file.size, size);
        if size > old {
            return Ok(false);
        }
        self.removing = true;
        self.zero_small(file, size..u64::MAX)?;
        if !cramped {
            self.zero_past_end(file)?;
        }
        let unfinished = self.free_past_end(file)? || cramped;
        if unfinished {
            self.set_orphan(file.id, true)?;
        }
        Ok(unfinished)
    }

    /// Zeroes the rest of the page in which a file ends.
    pub fn zero_past_end(&mut self, file: &Inode) -> Result<()> {
        let page_end = file.size.next_multiple_of(self.page_size() as u64);
        self.zero(file.id, file.size..page_end)
    }

    /// The start of `bytes`, as far as it lies in pages that `fallocate` has kept room for.
    fn reserved_start(&self, file: InodeId, bytes: &Range<u64>) -> Result<Range<u64>> {
        let (ftl, mut indexes) = (self.fs.cache.ftl(), self.indexes(bytes));
        indexes.end = indexes.end.min(indexes.start + u64::from(ftl.step_pages()));
        while let Some(extent) = self.next_extent(file, indexes.clone())?
            && extent.index == indexes.start
            && ftl.is_reserved(extent.page)
        {
            indexes.start += 1;
        }
        let end = (indexes.start * self.page_size() as u64).clamp(bytes.start, bytes.end);
        Ok(bytes.start..end)
    }

    /// One step of freeing the pages past a file's size. Says whether any are left.
    pub fn free_past_end(&mut self, file: &mut Inode) -> Result<bool> {
        self.free_extents(file, file.size.div_ceil(self.page_size() as u64)..u64::MAX)
    }
}

impl Filesystem {
    /// Reads from `offset` until `out` is full or the file ends, and gives the length.
    pub fn read(&self, file: InodeId, offset: u64, out: &mut [u8]) -> Result<usize> {
        let len = self.read_uncounted(file, offset, out)?;
        self.chip().add(Counter::HostBytesRead, len as u64);
        Ok(len)
    }

    /// The bytes that a read at `offset` decompresses, as far as they lie in the same extent.
    #[cfg(feature = "mount")]
    pub(crate) fn run_around(&self, file: InodeId, offset: u64) -> Result<Vec<Range<u64>>> {
        let page_size = self.geometry.page_size as u64;
        let (index, mut ranges) = (offset / page_size, Vec::<Range<u64>>::new());
        let extent = self.view().extent_before(file, index + 1)?;
        let Some(extent) = extent.filter(|extent| index < extent.end()) else {
            return Ok(ranges);
        };
        let pages = self.cache.ftl().run_around(extent.page_at(index))?;
        for index in pages.into_iter().filter_map(|page| extent.index_of(page)) {
            let start = index * page_size;
            match ranges.last_mut().filter(|last| last.end == start) {
                Some(last) => last.end += page_size,
                None => ranges.push(start..start + page_size),
            }
        }
        Ok(ranges)
    }

    /// Like [`Self::read`], for bytes that no program has asked for.
    pub(crate) fn read_uncounted(
        &self,
        file: InodeId,
        offset: u64,
        out: &mut [u8],
    ) -> Result<usize> {
        let view = self.view();
        let inode = view.regular_file(file)?;
        let len = inode.size.saturating_sub(offset).min(out.len() as u64);
        if len == 0 {
            return Ok(0);
        }
        let (bytes, mut done) = (offset..offset + len, 0);
        let mut indexes = view.indexes(&bytes);
        if inode.small > 0 && indexes.start == 0 {
            let content = view.small_content(&inode)?;
            let rest = content.get(offset as usize..).unwrap_or_default();
            done = rest.len().min(len as usize);
            out[..done].copy_from_slice(&rest[..done]);
            indexes.start = 1;
        }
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
        self.write_from(file, &WriteBuffer::new(offset, data), 0)
    }

    /// Like [`Self::write_some`], for what follows the `written` bytes of `write`.
    #[doc(hidden)]
    pub fn write_from(
        &mut self,
        file: InodeId,
        write: &WriteBuffer<'_>,
        written: usize,
    ) -> Result<usize> {
        let mut bytes = span(write.offset, write.data.len() as u64)?;
        bytes.start += written as u64;
        self.prepare_growth(file, bytes.end)?;
        let mut done = self.change(|txn| txn.write_step(file, write, bytes.clone()));
        if let Err(Error::Posix(libc::ENOSPC)) = done
            && let reserved = self.view().reserved_start(file, &bytes)?
            && !reserved.is_empty()
        {
            done = self.change(|txn| txn.write_step(file, write, reserved));
        }
        let done = done?;
        self.chip().add(Counter::HostBytesWritten, done as u64);
        Ok(done)
    }

    /// The first byte from `offset` on that is not in a hole, as `SEEK_DATA` finds it.
    #[doc(hidden)]
    pub fn next_data(&self, file: InodeId, offset: u64) -> Result<Option<u64>> {
        let (view, page_size) = (self.view(), self.geometry.page_size as u64);
        let file = view.regular_file(file)?;
        if offset >= file.size {
            return Ok(None);
        }
        if file.small > 0 && offset < page_size {
            return Ok(Some(offset));
        }
        let first = view.next_extent(file.id, view.indexes(&(offset..file.size)))?;
        Ok(first.map(|extent| offset.max(extent.index * page_size)))
    }

    /// The first byte from `offset` on that is in a hole or past the end, as `SEEK_HOLE` finds it.
    #[doc(hidden)]
    pub fn next_hole(&self, file: InodeId, offset: u64) -> Result<Option<u64>> {
        let (view, page_size) = (self.view(), self.geometry.page_size as u64);
        let file = view.regular_file(file)?;
        if offset >= file.size {
            return Ok(None);
        }
        let (indexes, in_tree) = (
            view.indexes(&(offset..file.size)),
            u64::from(file.small > 0),
        );
        // A file that has a page for every index needs no scan, however scattered it is.
        if u64::from(file.pages) + in_tree == indexes.end
            && view
                .next_extent(file.id, indexes.end..u64::MAX - 1)?
                .is_none()
        {
            return Ok(Some(file.size));
        }
        let end = view.end_of_run(file.id, indexes.start.max(in_tree))?;
        Ok(Some((end * page_size).clamp(offset, file.size)))
    }
}
