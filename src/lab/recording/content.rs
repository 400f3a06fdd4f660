//! The bytes of a file in a [`Tree`](super::Tree): pages in a temporary file, shared by its copies.
//!
//! A page never changes once it is stored, so a copy of a file costs nothing, and a write costs
//! the pages that it touches. A page's room is used again when its last user drops it.

use std::fs::File;
use std::hash::Hash;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use parking_lot::Mutex;
use rpds::RedBlackTreeMapSync;
use siphasher::sip128::{Hasher128, SipHasher13};

use crate::bytes::is_zero;

pub(crate) const PAGE: u64 = 4096;

/// A hash that is wide enough to stand for its value.
pub(crate) fn digest(value: impl Hash) -> u128 {
    let mut hasher = SipHasher13::new();
    value.hash(&mut hasher);
    hasher.finish128().as_u128()
}

/// The temporary file.
pub(super) struct Store {
    file: File,
    slots: Mutex<Slots>,
}

#[derive(Default)]
struct Slots {
    free: Vec<u64>,
    made: u64,
}

impl Store {
    pub fn new() -> io::Result<Arc<Self>> {
        let (file, slots) = (tempfile::tempfile()?, Mutex::default());
        Ok(Arc::new(Self { file, slots }))
    }

    fn put(self: &Arc<Self>, index: u64, bytes: &[u8]) -> io::Result<Page> {
        let mut slots = self.slots.lock();
        let slot = slots.free.pop().unwrap_or_else(|| {
            slots.made += 1;
            slots.made - 1
        });
        drop(slots);
        let page = Page {
            store: self.clone(),
            slot,
            digest: digest((index, bytes)),
        };
        self.file.write_all_at(bytes, slot * PAGE)?;
        Ok(page)
    }
}

struct Page {
    store: Arc<Store>,
    slot: u64,
    /// Of its place in the file and its bytes.
    digest: u128,
}

impl Drop for Page {
    fn drop(&mut self) {
        self.store.slots.lock().free.push(self.slot);
    }
}

/// A file's size and bytes. In a tree that keeps no bytes, they all read as zeros.
#[derive(Clone, Default)]
pub struct Content {
    store: Option<Arc<Store>>,
    /// Pages of zeros are left out, and the bytes past the size are zeros.
    pages: RedBlackTreeMapSync<u64, Arc<Page>>,
    size: u64,
    /// The sum of the pages' digests.
    sum: u128,
}

/// `range`, cut at each multiple of `unit`.
pub(crate) fn pieces(range: Range<u64>, unit: u64) -> impl Iterator<Item = Range<u64>> {
    let units = range.start / unit..range.end.div_ceil(unit);
    let piece = move |index: u64| range.start.max(index * unit)..range.end.min((index + 1) * unit);
    units.map(piece).filter(|piece| !piece.is_empty())
}

fn within(piece: &Range<u64>, origin: u64) -> Range<usize> {
    (piece.start - origin) as usize..(piece.end - origin) as usize
}

impl Content {
    pub(super) fn new(store: Option<Arc<Store>>) -> Self {
        Self {
            store,
            ..Self::default()
        }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// Equal for equal bytes, however they came about.
    pub fn digest(&self) -> u128 {
        digest((self.size, self.sum))
    }

    /// The stretches that may hold other bytes than zeros, a page at a time.
    pub fn stored(&self) -> impl Iterator<Item = Range<u64>> {
        let stretch = |page: &u64| page * PAGE..self.size.min((page + 1) * PAGE);
        self.pages.keys().map(stretch)
    }

    /// Fills `buffer` as far as the file goes, and says how far that is.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.size.saturating_sub(offset).min(buffer.len() as u64);
        for piece in pieces(offset.min(self.size)..offset.min(self.size) + len, PAGE) {
            let part = &mut buffer[within(&piece, offset)];
            match self.pages.get(&(piece.start / PAGE)) {
                Some(page) => {
                    let at = page.slot * PAGE + piece.start % PAGE;
                    page.store.file.read_exact_at(part, at)?
                }
                None => part.fill(0),
            }
        }
        Ok(len as usize)
    }

    pub(crate) fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let end = offset + bytes.len() as u64;
        if let Some(store) = self.store.clone() {
            for piece in pieces(offset..end, PAGE) {
                let (index, mut page) = (piece.start / PAGE, [0; PAGE as usize]);
                if piece.end - piece.start < PAGE {
                    self.read(index * PAGE, &mut page)?;
                }
                page[within(&piece, index * PAGE)].copy_from_slice(&bytes[within(&piece, offset)]);
                let page = (!is_zero(&page)).then(|| store.put(index, &page).map(Arc::new));
                self.replace(index, page.transpose()?);
            }
        }
        self.size = self.size.max(end);
        Ok(())
    }

    fn replace(&mut self, index: u64, new: Option<Arc<Page>>) {
        let of = |page: Option<&Arc<Page>>| page.map_or(0, |page| page.digest);
        let others = self.sum.wrapping_sub(of(self.pages.get(&index)));
        self.sum = others.wrapping_add(of(new.as_ref()));
        match new {
            Some(page) => self.pages.insert_mut(index, page),
            None => drop(self.pages.remove_mut(&index)),
        }
    }

    /// Shares these pages with `other` from now on. The size becomes the greater of the two.
    pub(crate) fn take_pages(&mut self, other: &Self, pages: Range<u64>) {
        let own = self.pages.range(pages.clone()).map(|(&index, _)| index);
        for index in own.collect::<Vec<_>>() {
            self.replace(index, None);
        }
        for (&index, page) in other.pages.range(pages) {
            self.replace(index, Some(page.clone()));
        }
        self.size = self.size.max(other.size);
    }

    /// Sets the bytes of `range` to zero, and keeps the size.
    pub(crate) fn zero(&mut self, range: Range<u64>) -> io::Result<()> {
        let end = range.end.min(self.size);
        if range.start >= end {
            return Ok(());
        }
        let stored = self.pages.range(range.start / PAGE..end.div_ceil(PAGE));
        for index in stored.map(|(&index, _)| index).collect::<Vec<_>>() {
            let piece = range.start.max(index * PAGE)..end.min((index + 1) * PAGE);
            self.write(
                piece.start,
                &[0; PAGE as usize][within(&piece, piece.start)],
            )?;
        }
        Ok(())
    }

    pub(crate) fn resize(&mut self, size: u64) -> io::Result<()> {
        self.zero(size..self.size)?;
        self.size = size;
        Ok(())
    }
}
