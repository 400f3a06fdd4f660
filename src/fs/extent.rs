//! Extents: which logical pages hold which pages of a file.
//!
//! An extent's value is its first logical page (4 bytes) and its length (4).

use std::ops::Range;

use super::InodeId;
use super::inode::{Inode, MAX_SIZE};
use super::node::{Item, Key};
use super::superblock::Geometry;
use super::txn::Txn;
use crate::Result;
use crate::bytes::Reader;
use crate::error::Damage;
use crate::ftl::LogicalPage;

/// One step of freeing takes at most this many extents, and this many pages.
const STEP_EXTENTS: usize = 16;
pub(super) const STEP_PAGES: u32 = 16384;

#[derive(Clone, Copy)]
pub(super) struct Extent {
    /// The index of its first page in the file.
    pub index: u64,
    pub page: LogicalPage,
    pub count: u32,
}

impl Extent {
    pub fn parse(key: Key, bytes: &[u8], geometry: Geometry) -> Result<Self, Damage> {
        let mut fields = Reader::new(bytes, "an extent");
        let extent = Self {
            index: key.offset(),
            page: LogicalPage(fields.u32()?),
            count: fields.u32()?,
        };
        let in_file = extent.index.saturating_add(extent.count.into())
            <= MAX_SIZE.div_ceil(geometry.page_size as u64);
        if extent.count > 0 && in_file && geometry.holds(extent.page, extent.count) {
            Ok(extent)
        } else {
            Err(fields.malformed())
        }
    }

    pub fn end(&self) -> u64 {
        self.index + u64::from(self.count)
    }

    /// The logical page of a page of the file, which lies in the extent or right after it.
    pub fn page_at(&self, index: u64) -> LogicalPage {
        LogicalPage(self.page.0 + (index - self.index) as u32)
    }

    /// The page of the file that a logical page holds, if it lies in the extent.
    #[cfg(feature = "mount")]
    pub fn index_of(&self, page: LogicalPage) -> Option<u64> {
        let place = page.0.checked_sub(self.page.0)?;
        (place < self.count).then(|| self.index + u64::from(place))
    }

    /// The part within `indexes`, which overlap the extent or touch it.
    fn part(&self, indexes: Range<u64>) -> Self {
        let (index, end) = (indexes.start.max(self.index), indexes.end.min(self.end()));
        Self {
            index,
            page: self.page_at(index),
            count: (end - index) as u32,
        }
    }
}

impl Txn<'_> {
    /// The last extent that starts before page `end` of the file.
    pub fn extent_before(&self, file: InodeId, end: u64) -> Result<Option<Extent>> {
        let keys = Key::new(file, Item::Extent, 0)..Key::new(file, Item::Extent, end);
        self.last(keys, |key, bytes| {
            Extent::parse(key, bytes, self.geometry())
        })
    }

    /// The file's first allocated run within `indexes`.
    pub fn next_extent(&self, file: InodeId, indexes: Range<u64>) -> Result<Option<Extent>> {
        if indexes.is_empty() {
            return Ok(None);
        }
        let found = match self
            .extent_before(file, indexes.start + 1)?
            .filter(|extent| extent.end() > indexes.start)
        {
            Some(extent) => Some(extent),
            None => {
                let keys = Key::new(file, Item::Extent, indexes.start)
                    ..Key::new(file, Item::Extent, indexes.end);
                self.first(keys, |key, bytes| {
                    Extent::parse(key, bytes, self.geometry())
                })?
            }
        };
        Ok(found.map(|extent| extent.part(indexes)))
    }

    /// The first page of the file from `index` on that is in no extent.
    pub fn end_of_run(&self, file: InodeId, index: u64) -> Result<u64> {
        let mut end = self
            .extent_before(file, index)?
            .map_or(index, |extent| extent.end().max(index));
        self.scan(Key::all_from(file, Item::Extent, end), |key, bytes| {
            let joins = key.offset() == end;
            if joins {
                end = Extent::parse(key, bytes, self.geometry())?.end();
            }
            Ok(joins)
        })?;
        Ok(end)
    }

    fn put_extent(&mut self, file: InodeId, extent: Extent) -> Result<()> {
        let key = Key::new(file, Item::Extent, extent.index);
        match extent.count {
            0 => self.delete(key),
            count => self.put(
                key,
                [extent.page.0, count].map(u32::to_le_bytes).as_flattened(),
            ),
        }
    }

    /// The run at the start of `indexes`, which is allocated if it was a hole, and whether it was.
    pub fn allocated_extent(
        &mut self,
        file: &mut Inode,
        indexes: Range<u64>,
    ) -> Result<(Extent, bool)> {
        let hole_end = match self.next_extent(file.id, indexes.clone())? {
            Some(extent) if extent.index == indexes.start => return Ok((extent, false)),
            next => next.map_or(indexes.end, |extent| extent.index),
        };
        let before = self
            .extent_before(file.id, indexes.start)?
            .filter(|extent| extent.end() == indexes.start);
        let goal = before.map(|extent| extent.page_at(indexes.start));
        let (page, count) = self.allocate_data(
            goal,
            (hole_end - indexes.start).min(STEP_PAGES.into()) as u32,
        )?;
        let fresh = Extent {
            index: indexes.start,
            page,
            count,
        };
        let joined = before.filter(|_| goal == Some(page)).map(|before| Extent {
            count: before.count + count,
            ..before
        });
        self.put_extent(file.id, joined.unwrap_or(fresh))?;
        file.pages = file.pages.saturating_add(count);
        Ok((fresh, true))
    }

    /// Frees one step's worth of the file's pages within `indexes`, from the end, and says
    /// whether any are left.
    pub fn free_extents(&mut self, file: &mut Inode, indexes: Range<u64>) -> Result<bool> {
        self.removing = true;
        let (mut extents, mut pages) = (STEP_EXTENTS, u64::from(STEP_PAGES));
        while let Some(extent) = self
            .extent_before(file.id, indexes.end)?
            .filter(|extent| extent.end() > indexes.start)
        {
            if indexes.is_empty() {
                break;
            }
            if extents == 0 || pages == 0 {
                return Ok(true);
            }
            let end = indexes.end.min(extent.end());
            let cut = extent.part(indexes.start.max(end.saturating_sub(pages))..end);
            self.free(cut.page, cut.count)?;
            self.put_extent(file.id, extent.part(extent.index..cut.index))?;
            if end < extent.end() {
                self.splits |= cut.index > extent.index;
                self.put_extent(file.id, extent.part(end..extent.end()))?;
            }
            file.pages = file.pages.saturating_sub(cut.count);
            (extents, pages) = (extents - 1, pages - u64::from(cut.count));
        }
        Ok(false)
    }
}
