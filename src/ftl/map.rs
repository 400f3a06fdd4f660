//! Where each logical page is. Parts that were never written take no memory.

use std::ops::Range;

use super::LogicalPage;
use super::blocks::SlotId;

const CHUNK: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Entry {
    Unmapped,
    /// Its slot was beyond repair.
    Lost,
    Slot(SlotId),
}

impl Entry {
    fn pack(self) -> u32 {
        match self {
            Self::Unmapped => 0,
            Self::Lost => 1,
            Self::Slot(slot) => slot.0 + 2,
        }
    }

    fn unpack(word: u32) -> Self {
        match word {
            0 => Self::Unmapped,
            1 => Self::Lost,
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

    pub fn clear(&mut self, pages: Range<u32>) {
        let (start, end) = (pages.start as usize, pages.end as usize);
        for index in start / CHUNK..end.div_ceil(CHUNK) {
            if let Some(chunk) = &mut self.chunks[index] {
                let base = index * CHUNK;
                chunk[start.max(base) - base..end.min(base + CHUNK) - base].fill(0);
            }
        }
    }

    /// Every page that is not unmapped, in order.
    pub fn iter(&self) -> impl Iterator<Item = (LogicalPage, Entry)> {
        let chunks = self
            .chunks
            .iter()
            .enumerate()
            .filter_map(|(index, chunk)| Some((index, chunk.as_ref()?)));
        chunks.flat_map(|(index, chunk)| {
            let words = chunk.iter().enumerate().filter(|(_, word)| **word != 0);
            words.map(move |(at, word)| {
                (
                    LogicalPage((index * CHUNK + at) as u32),
                    Entry::unpack(*word),
                )
            })
        })
    }
}
