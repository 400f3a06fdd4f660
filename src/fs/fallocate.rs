//! `fallocate`: reserving room for a range of a file, zeroing one, and punching a hole.
//!
//! Each can take many transactions. One that fails leaves the file and the free space as they were.

use std::ops::Range;

use super::extent::STEP_PAGES;
use super::file::{STEP_RUNS, span};
use super::inode::Inode;
use super::txn::Txn;
use super::{Filesystem, InodeId};
use crate::Result;

/// A call that reserves pages, and how far it has come.
#[derive(Clone)]
struct Reservation {
    file: InodeId,
    bytes: Range<u64>,
    extend: bool,
    zero: bool,
    /// The pages that no step has dealt with yet.
    rest: Range<u64>,
    /// The holes that the steps so far have filled.
    taken: Vec<Range<u64>>,
}

impl Txn<'_> {
    /// The pages that lie wholly within `bytes`.
    fn whole_pages(&self, bytes: &Range<u64>) -> Range<u64> {
        let page_size = self.page_size() as u64;
        bytes.start.div_ceil(page_size)..bytes.end / page_size
    }

    /// Zeroes all of `bytes` but its whole pages.
    fn zero_edges(&mut self, file: &mut Inode, bytes: &Range<u64>) -> Result<()> {
        let (whole, page_size) = (self.whole_pages(bytes), self.page_size() as u64);
        let head_end = bytes.end.min(whole.start * page_size);
        self.zero_small(file, bytes.clone())?;
        self.zero(file.id, bytes.start..head_end)?;
        self.zero(file.id, head_end.max(whole.end * page_size)..bytes.end)
    }

    /// The one place where `fallocate` takes pages: the run at the start of `indexes`, which
    /// is new if it was a hole. A small file's bytes move to their page.
    fn reserve_run(&mut self, file: &mut Inode, indexes: Range<u64>) -> Result<(Range<u64>, bool)> {
        let moved = match indexes.start {
            0 => self.take_small(file)?,
            _ => Vec::new(),
        };
        let (extent, fresh) = self.allocated_extent(file, indexes)?;
        self.reserves
            .push(extent.page..extent.page_at(extent.end()));
        if !moved.is_empty() {
            self.edit_data(extent.page, fresh, |page| {
                page[..moved.len()].copy_from_slice(&moved)
            })?;
        }
        Ok((extent.index..extent.end(), fresh))
    }

    /// One step of a reservation. Only the last, which says `false`, changes what the file holds.
    fn reserve_step(&mut self, job: &mut Reservation) -> Result<bool> {
        let mut file = self.regular_file(job.file)?;
        job.rest.start = job.rest.start.max((file.small > 0).into());
        for _ in 0..STEP_RUNS {
            if job.rest.is_empty() {
                break;
            }
            let (run, fresh) = self.reserve_run(&mut file, job.rest.clone())?;
            job.rest.start = run.end;
            job.taken.extend(fresh.then_some(run));
        }
        let more = !job.rest.is_empty();
        if !more {
            let in_tree = file.small > 0 && self.indexes(&job.bytes).start == 0;
            if job.zero {
                self.zero_edges(&mut file, &job.bytes)?;
            }
            if in_tree {
                self.reserve_run(&mut file, 0..1)?;
            }
            if job.extend {
                file.size = file.size.max(job.bytes.end);
            }
            file.touch(self.now());
        }
        self.save(&file).map(|()| more)
    }

    /// One step of zeroing whole pages, which the file keeps. Says whether any are left.
    fn blank_step(&mut self, file: InodeId, indexes: &mut Range<u64>) -> Result<bool> {
        self.removing = true;
        for _ in 0..STEP_RUNS {
            let near = indexes.start..indexes.end.min(indexes.start + u64::from(STEP_PAGES));
            let Some(extent) = self.next_extent(file, near)? else {
                return Ok(false);
            };
            let pages = extent.page..extent.page_at(extent.end());
            self.trim(pages.clone());
            self.reserves.push(pages);
            indexes.start = extent.end();
        }
        Ok(true)
    }
}

#[doc(hidden)]
impl Filesystem {
    /// Reserves pages for a part of a file, which programs nothing. With `extend`, the size covers it.
    pub fn allocate(&mut self, file: InodeId, offset: u64, len: u64, extend: bool) -> Result<()> {
        self.reserve(file, span(offset, len)?, extend, false)
    }

    /// Like [`Self::allocate`], and the part reads as zeros afterwards.
    pub fn zero_range(&mut self, file: InodeId, offset: u64, len: u64, extend: bool) -> Result<()> {
        let bytes = span(offset, len)?;
        let mut whole = self.view().whole_pages(&bytes);
        self.reserve(file, bytes, extend, true)?;
        while self.change(|txn| txn.blank_step(file, &mut whole))? {}
        Ok(())
    }

    fn reserve(
        &mut self,
        file: InodeId,
        bytes: Range<u64>,
        extend: bool,
        zero: bool,
    ) -> Result<()> {
        self.prepare_growth(file, bytes.end)?;
        let mut rehearsal = self.view();
        let (rest, taken) = (rehearsal.indexes(&bytes), Vec::new());
        let mut job = Reservation {
            file,
            bytes,
            extend,
            zero,
            rest,
            taken,
        };
        // Only a rehearsal tells how many nodes the extents will take.
        let mut rehearsed = job.clone();
        while rehearsal.reserve_step(&mut rehearsed)? {}
        let (metadata, reserves) = (rehearsal.changed_metadata(), rehearsal.reserves);
        self.cache.afford(&reserves, metadata)?;
        loop {
            let applied = job.taken.len();
            match self.change(|txn| txn.reserve_step(&mut job)) {
                Ok(true) => {}
                Ok(false) => return Ok(()),
                Err(refusal) => {
                    return self
                        .give_back(file, &job.taken[..applied])
                        .and(Err(refusal));
                }
            }
        }
    }

    /// Undoes the steps before one that the layers below refused.
    fn give_back(&mut self, file: InodeId, runs: &[Range<u64>]) -> Result<()> {
        for run in runs.iter().rev() {
            while self.change(|txn| {
                let mut file = txn.regular_file(file)?;
                let more = txn.free_extents(&mut file, run.clone())?;
                txn.save(&file).map(|()| more)
            })? {}
        }
        Ok(())
    }

    /// Makes a part of a file read as zeros, and frees the whole pages in it.
    ///
    /// All that can need room, the edges and the split of an extent, is in the first step.
    pub fn punch_hole(&mut self, file: InodeId, offset: u64, len: u64) -> Result<()> {
        let mut edges = Some(span(offset, len)?);
        let whole = self.view().whole_pages(&(offset..offset + len));
        while self.change(|txn| {
            let mut file = txn.regular_file(file)?;
            if let Some(bytes) = edges.take() {
                txn.zero_edges(&mut file, &bytes)?;
            }
            let more = txn.free_extents(&mut file, whole.clone())?;
            file.touch(txn.now());
            txn.save(&file).map(|()| more)
        })? {}
        Ok(())
    }
}
