//! Where each logical page is. Parts that were never written take no memory.

use std::ops::Range;

use crate::ftl::blocks::pool::SlotId;
use crate::ftl::page::LogicalPage;
use crate::ftl::table::record::{BUNDLE_RUNS, BundleId, RunId};

const CHUNK: usize = 1024;
const PACKED: u32 = 1 << 31;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry {
    Unmapped,
    /// Its slot was beyond repair.
    Lost,
    Slot(SlotId),
    Run(RunId),
}

impl Entry {
    fn pack(self) -> u32 {
        match self {
            Self::Unmapped => 0,
            Self::Lost => 1,
            Self::Slot(slot) => slot.0 + 2,
            Self::Run(run) => PACKED + run.bundle.0 * BUNDLE_RUNS as u32 + u32::from(run.index),
        }
    }

    fn unpack(word: u32) -> Self {
        match word {
            0 => Self::Unmapped,
            1 => Self::Lost,
            PACKED.. => Self::Run(RunId {
                bundle: BundleId((word - PACKED) / BUNDLE_RUNS as u32),
                index: (word % BUNDLE_RUNS as u32) as u8,
            }),
            _ => Self::Slot(SlotId(word - 2)),
        }
    }
}

pub(super) struct Map {
    chunks: Vec<Option<Box<[u32; CHUNK]>>>,
}

impl Map {
    pub fn new(pages: u32) -> Self {
        Self {
            chunks: vec![None; (pages as usize).div_ceil(CHUNK)],
        }
    }

    pub fn get(&self, page: LogicalPage) -> Entry {
        let chunk = self
            .chunks
            .get(page.0 as usize / CHUNK)
            .and_then(Option::as_ref);
        Entry::unpack(chunk.map_or(0, |chunk| chunk[page.0 as usize % CHUNK]))
    }

    /// Returns the entry that was there.
    pub fn set(&mut self, page: LogicalPage, entry: Entry) -> Entry {
        let chunk = &mut self.chunks[page.0 as usize / CHUNK];
        if chunk.is_none() && entry == Entry::Unmapped {
            return entry;
        }
        let word = &mut chunk.get_or_insert_with(|| Box::new([0; CHUNK]))[page.0 as usize % CHUNK];
        Entry::unpack(std::mem::replace(word, entry.pack()))
    }

    /// The pages among `pages` that are not unmapped, in order.
    pub fn range(&self, pages: Range<u32>) -> impl Iterator<Item = (LogicalPage, Entry)> {
        let (start, end) = (pages.start as usize, pages.end as usize);
        let indexes = start / CHUNK..end.div_ceil(CHUNK).min(self.chunks.len());
        let chunks =
            indexes.filter_map(|index| Some((index * CHUNK, self.chunks[index].as_ref()?)));
        chunks.flat_map(move |(base, chunk)| {
            let pages = (start.max(base)..end.min(base + CHUNK))
                .filter(move |page| chunk[page - base] != 0);
            pages.map(move |page| (LogicalPage(page as u32), Entry::unpack(chunk[page - base])))
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = (LogicalPage, Entry)> {
        self.range(0..u32::MAX)
    }
}
