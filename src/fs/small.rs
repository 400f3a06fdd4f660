//! Small files, which share the tree's nodes instead of taking a page each.
//!
//! A blob stands in for a file's first page until a write goes past half of that page. The rest
//! of the page reads as zeros, so a change of size never needs room.

use std::ops::Range;

use super::Filesystem;
use super::inode::Inode;
use super::node::{Item, Key};
use super::txn::Txn;
use crate::error::Damage;
use crate::{Error, Result};

fn first_key(file: &Inode) -> Key {
    Key::new(file.id, Item::Content, 0)
}

impl Txn<'_> {
    /// Whether a write that ends at `end` goes to the tree.
    pub fn stays_small(&self, file: &Inode, end: u64) -> bool {
        end <= self.fs.small_file_limit() && (file.small > 0 || file.pages == 0)
    }

    /// The file's bytes in the tree.
    pub fn small_content(&self, file: &Inode) -> Result<Vec<u8>> {
        if file.small == 0 {
            return Ok(Vec::new());
        }
        let content = self.blob(first_key(file))?;
        if content.len() == usize::from(file.small) && self.stays_small(file, file.small.into()) {
            Ok(content)
        } else {
            Err(Damage::Malformed("a small file").into())
        }
    }

    fn set_small(&mut self, file: &mut Inode, content: &[u8]) -> Result<()> {
        file.small = content.len() as u16;
        self.put_blob(first_key(file), content)
    }

    pub fn write_small(&mut self, file: &mut Inode, offset: usize, data: &[u8]) -> Result<()> {
        let (mut content, free) = (self.small_content(file)?, self.superblock.free);
        let grows = offset + data.len() > content.len();
        content.resize(content.len().max(offset + data.len()), 0);
        content[offset..][..data.len()].copy_from_slice(data);
        self.set_small(file, &content)?;
        self.writes_small = true;
        // It is data, so it must leave the last pages to names and attributes. Nor may it fill the
        // nodes that names split there without end, or small files would use those pages up.
        let geometry = self.geometry();
        let takes_node = self.superblock.free < free && geometry.available(free) == 0;
        if takes_node || grows && free <= geometry.reserve + geometry.reserve.div_ceil(2) {
            return Err(Error::Posix(libc::ENOSPC));
        }
        Ok(())
    }

    /// Zeroes the part of `bytes` that is in the tree, and drops it if nothing follows it there.
    pub fn zero_small(&mut self, file: &mut Inode, bytes: Range<u64>) -> Result<()> {
        if bytes.start >= file.small.into() {
            return Ok(());
        }
        // Without a read, so that a damaged file can be emptied.
        if bytes.start == 0 && bytes.end >= file.small.into() {
            return self.set_small(file, &[]);
        }
        let mut content = self.small_content(file)?;
        if bytes.end < file.small.into() {
            content[bytes.start as usize..bytes.end as usize].fill(0);
        } else {
            content.truncate(bytes.start as usize);
        }
        self.set_small(file, &content)
    }

    /// Takes the file's bytes out of the tree. The caller puts them in its first page.
    pub fn take_small(&mut self, file: &mut Inode) -> Result<Vec<u8>> {
        let content = self.small_content(file)?;
        self.zero_small(file, 0..u64::MAX).map(|()| content)
    }
}

impl Filesystem {
    /// The largest file that takes no page of its own.
    #[doc(hidden)]
    pub fn small_file_limit(&self) -> u64 {
        self.geometry.page_size as u64 / 2
    }
}
