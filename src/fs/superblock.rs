//! The superblock, in logical page 0, and the layout of the pages after it.
//!
//! ```text
//! page 0: 0 "cflashfs"   8 the tree's root   12 free pages   16 next inode   24 inodes in use
//!         32 and 40 the start and end of the inodes among which orphans are not listed
//! then a bitmap of all logical pages; then the pages that it allocates
//! ```

use super::node::Key;
use crate::bytes::Reader;
use crate::error::Damage;
use crate::ftl::{Label, LogicalPage};
use crate::nand::Profile;
use crate::slot::Page;

const MAGIC: &[u8; 8] = b"cflashfs";
pub(super) const SUPERBLOCK_PAGE: LogicalPage = LogicalPage(0);

/// What follows from the number and size of the logical pages.
#[derive(Clone, Copy)]
pub(super) struct Geometry {
    pub page_size: usize,
    pub pages: u32,
    /// The first page after the bitmap.
    pub first: u32,
    /// The free pages that only removals may take. Data leaves as many again to metadata.
    pub reserve: u32,
}

impl Geometry {
    pub fn new(page_size: usize, pages: u32) -> Self {
        Self {
            page_size,
            pages,
            first: 1 + pages.div_ceil(page_size as u32 * 8),
            reserve: (pages / 256).clamp(5, 16),
        }
    }

    /// The pages that file data may take of `free` ones.
    pub fn available(&self, free: u32) -> u32 {
        free.saturating_sub(2 * self.reserve)
    }

    /// The bytes that files get of an empty filesystem, whose tree is one page.
    pub fn capacity(&self) -> u64 {
        u64::from(self.available(self.pages.saturating_sub(self.first + 1))) * self.page_size as u64
    }

    /// Whether these pages are ones that the bitmap allocates.
    pub fn holds(&self, page: LogicalPage, count: u32) -> bool {
        (self.first..self.pages).contains(&page.0) && count <= self.pages - page.0
    }
}

/// The bytes that files get of an empty filesystem with this label.
pub fn capacity(profile: &Profile, label: &Label) -> u64 {
    Geometry::new(profile.page_size, label.pages).capacity()
}

/// Where to look for free pages first.
#[derive(Clone, Copy)]
pub(super) struct Hints {
    /// Nodes take the lowest free pages, so that they share blocks of the cache and the chip.
    pub node: u32,
    /// Data moves on through the pages, so that files written together lie together.
    pub data: u32,
}

impl Hints {
    pub fn new(geometry: &Geometry, block_pages: u32) -> Self {
        Self {
            node: geometry.first,
            data: (geometry.first + geometry.pages / 64).next_multiple_of(block_pages),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Superblock {
    pub root: LogicalPage,
    pub free: u32,
    pub next_inode: u64,
    pub inodes: u64,
    /// The start and end of the inode numbers among which files without links are not listed.
    pub unlisted: (u64, u64),
}

impl Superblock {
    pub fn parse(page: &[u8], geometry: &Geometry) -> Result<Self, Damage> {
        let mut fields = Reader::new(page, "the superblock");
        let magic = fields.array()?;
        let superblock = Self {
            root: LogicalPage(fields.u32()?),
            free: fields.u32()?,
            next_inode: fields.u64()?,
            inodes: fields.u64()?,
            unlisted: (fields.u64()?, fields.u64()?),
        };
        let counts = superblock.free < geometry.pages
            && superblock.inodes < superblock.next_inode
            && superblock.next_inode <= Key::MAX_INODE + 1;
        if &magic == MAGIC && counts && geometry.holds(superblock.root, 1) {
            Ok(superblock)
        } else {
            Err(fields.malformed())
        }
    }

    pub fn to_page(self, page_size: usize) -> Page {
        let (small, large) = (
            [self.root.0, self.free].map(u32::to_le_bytes),
            [
                self.next_inode,
                self.inodes,
                self.unlisted.0,
                self.unlisted.1,
            ]
            .map(u64::to_le_bytes),
        );
        let mut page: Page = std::iter::repeat_n(0, page_size).collect();
        Page::make_mut(&mut page)[..48]
            .copy_from_slice(&[MAGIC, small.as_flattened(), large.as_flattened()].concat());
        page
    }
}
