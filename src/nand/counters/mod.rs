//! The meter as a mapped file, so that `flashstat` can watch a running mount.
//!
//! An image is such a file with the emulator's cells after it.

mod backing;
mod header;
pub(super) mod record;

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::{Access, BlockCounters, BlockId, Cause, ChipError, ChipSpec, Counter, PageAddr};
use crate::{Error, Result};
use backing::Backing;
use header::HEADER_BYTES;
pub use header::IMAGE_MAGIC;
use record::RECORD_COUNTERS;

/// How long a chip's file is.
pub(super) type Length = fn(&ChipSpec) -> usize;

pub(super) struct CounterFile {
    pub spec: ChipSpec,
    pub backing: Backing,
    /// For each block, whether it has been erased since the file was opened.
    erased: Vec<bool>,
    /// Where reads disturb: each block's reads since the file was opened, or the block erased.
    /// Readers share the file, so these join the records only at its close.
    reads: Vec<AtomicU32>,
}

impl Drop for CounterFile {
    fn drop(&mut self) {
        for (block, reads) in (0..).map(BlockId).zip(std::mem::take(&mut self.reads)) {
            let reads = reads.into_inner();
            if reads > 0
                && let Ok(words) = self.record_mut(block)
            {
                record::update(words, record::READS, |old| old.saturating_add(reads));
            }
        }
    }
}

impl CounterFile {
    fn new(spec: ChipSpec, backing: Backing) -> Self {
        let disturbed = spec.profile.disturb_reads.map_or(0, |_| spec.blocks);
        Self {
            reads: (0..disturbed).map(|_| AtomicU32::new(0)).collect(),
            erased: vec![false; spec.blocks as usize],
            spec,
            backing,
        }
    }

    fn with_header(mut self) -> Result<Self> {
        let header = self.spec.to_header()?;
        self.backing
            .bytes_mut(0..header.len())?
            .copy_from_slice(&header);
        Ok(self)
    }

    pub fn in_memory(spec: ChipSpec, length: Length) -> Result<Self> {
        let backing = Backing::anonymous(length(&spec))?;
        Self::new(spec, backing).with_header()
    }

    /// Starts all counts at 0 in `file`, which is empty. `path` names it in messages.
    pub fn create(file: File, path: &Path, spec: ChipSpec, length: Length) -> Result<Self> {
        let len = length(&spec);
        file.set_len(len as u64).map_err(Error::host(path))?;
        Self::new(spec, Backing::of_file(file, path, len, Access::Write)?).with_header()
    }

    pub fn open(file: File, path: &Path, access: Access, length: Length) -> Result<Self> {
        let mut header = Vec::new();
        (&file)
            .take(HEADER_BYTES as u64)
            .read_to_end(&mut header)
            .map_err(Error::host(path))?;
        let len = file.metadata().map_err(Error::host(path))?.len();
        let spec = ChipSpec::from_header(&header, len, path, length)?;
        let backing = Backing::of_file(file, path, length(&spec), access)?;
        Ok(Self::new(spec, backing))
    }

    pub fn record_mut(&mut self, block: BlockId) -> Result<&mut [u8]> {
        if block.0 >= self.spec.blocks {
            return Err(ChipError::OutOfRange.into());
        }
        self.backing.bytes_mut(self.spec.record(block))
    }

    pub fn set_flags(&mut self, block: BlockId, flags: u32) -> Result<()> {
        record::update(self.record_mut(block)?, record::FLAGS, |old| old | flags);
        Ok(())
    }

    /// Reads the records in batches, since each read of a sparse image is a system call.
    pub fn map_records<T>(&self, read: impl Fn(&[u8]) -> T) -> Result<Vec<T>> {
        let mut all = Vec::with_capacity(self.spec.blocks as usize);
        for first in (0..self.spec.blocks).step_by(1024) {
            let end = BlockId(self.spec.blocks.min(first + 1024));
            let (one, end) = (
                self.spec.record(BlockId(first)),
                self.spec.record(end).start,
            );
            let records = self.backing.bytes(one.start..end)?;
            let records = records.chunks(one.len().next_power_of_two());
            all.extend(records.map(|record| read(&record[..one.len()])));
        }
        Ok(all)
    }

    pub fn block_counters(&self) -> Result<Vec<BlockCounters>> {
        self.map_records(BlockCounters::from_record)
    }

    /// Counts a read that disturbs its block, and gives those that the record does not have yet.
    pub fn note_read(&self, block: BlockId) -> u32 {
        let reads = self.reads.get(block.index());
        reads.map_or(0, |reads| reads.fetch_add(1, Relaxed))
    }

    pub fn note_program(&mut self, at: PageAddr, reprogram: bool, cause: Cause) -> Result<()> {
        let words = self.record_mut(at.block)?;
        let count = &mut words[RECORD_COUNTERS + at.page as usize];
        *count = count.saturating_add(1);
        let spent = (at.page + 1).saturating_sub(record::word(words, record::TOP));
        record::update(words, record::TOP, |top| top.max(at.page + 1));
        record::bump(words, record::PROGRAMS + cause as usize);
        if reprogram {
            record::bump(words, record::REPROGRAMS);
        }
        self.backing.add(Counter::PagesSpent, spent.into());
        if cause == Cause::Commit {
            self.backing.add(Counter::JournalPages, spent.into());
        }
        Ok(())
    }

    /// Counts an erase, whether or not it comes to its end.
    pub fn note_erase(&mut self, block: BlockId) -> Result<()> {
        record::bump(self.record_mut(block)?, record::ERASES);
        self.backing.add(Counter::Erases, 1);
        Ok(())
    }

    /// Starts a block's next cycle, after an erase that came to its end.
    pub fn note_blank(&mut self, block: BlockId) -> Result<()> {
        let pages = self.spec.profile.pages_per_block;
        if let Some(reads) = self.reads.get_mut(block.index()) {
            *reads.get_mut() = 0;
        }
        // What an earlier mount left blank is not this one's waste.
        let erased = std::mem::replace(&mut self.erased[block.index()], true);
        let words = self.record_mut(block)?;
        let blank = pages.saturating_sub(record::word(words, record::TOP)) * u32::from(erased);
        let slot_writes = record::word(words, record::SLOT_WRITES);
        words[RECORD_COUNTERS..].fill(0);
        record::update(words, record::TOP, |_| 0);
        record::update(words, record::FLAGS, |flags| {
            flags & !(record::RAISED | record::TORN_ERASE)
        });
        record::TEARS.for_each(|word| record::update(words, word, |_| 0));
        record::update(words, record::READS, |_| 0);
        record::update(words, record::SLOT_WRITES, |_| 0);
        let backing = &self.backing;
        backing.add(Counter::PagesSpent, blank.into());
        backing.add(Counter::SlotCycles, (slot_writes > 0).into());
        backing.add(Counter::SlotCycleWrites, slot_writes.into());
        Ok(())
    }

    pub fn note_slot_write(&mut self, block: BlockId) -> Result<()> {
        record::bump(self.record_mut(block)?, record::SLOT_WRITES);
        self.backing.add(Counter::SlotWrites, 1);
        Ok(())
    }

    pub fn note_code(&mut self, block: BlockId, code: u8) -> Result<()> {
        record::update(self.record_mut(block)?, record::CODE, |_| code.into());
        Ok(())
    }
}
