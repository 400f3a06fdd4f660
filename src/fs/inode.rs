//! Inodes and their attributes.
//!
//! ```text
//! 0 mode   2 bytes in the tree   4 links   8 uid   12 gid   16 device   20 parent (of a directory)
//! 28 atime   40 pages   44 size   52 mtime   64 ctime   76 generation, left out if it is 0
//! a time is 8 bytes of seconds, 4 of nanoseconds
//! ```
//!
//! What a write changes stands together, so that it is one range in a commit.

use std::time::SystemTime;

use super::node::{Item, Key};
use super::txn::Txn;
use super::types::{SETGID, join_time, split_time};
use super::{Attr, FileKind, Filesystem, InodeId, NewFile, SetAttr};
use crate::bytes::Reader;
use crate::error::Damage;
use crate::{Error, Result};

/// The largest offset that Linux knows.
pub(super) const MAX_SIZE: u64 = i64::MAX as u64;

#[derive(Clone, Copy)]
pub(super) struct Inode {
    pub id: InodeId,
    pub kind: FileKind,
    pub perm: u16,
    /// How many of a regular file's first bytes are in the tree, in place of its first page.
    pub small: u16,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u32,
    pub parent: InodeId,
    pub atime: SystemTime,
    pub pages: u32,
    pub size: u64,
    pub mtime: SystemTime,
    pub ctime: SystemTime,
    /// See [`Filesystem::set_generation`].
    pub generation: u32,
}

impl Inode {
    pub fn parse(id: InodeId, bytes: &[u8]) -> Result<Self, Damage> {
        let mut fields = Reader::new(bytes, "an inode");
        let time = |fields: &mut Reader<'_>| {
            Ok::<_, Damage>(join_time(fields.u64()? as i64, fields.u32()?))
        };
        let mode = fields.u32()?;
        let inode = Self {
            id,
            kind: FileKind::from_mode(mode).ok_or(fields.malformed())?,
            perm: mode as u16 & 0o7777,
            small: (mode >> 16) as u16,
            links: fields.u32()?,
            uid: fields.u32()?,
            gid: fields.u32()?,
            rdev: fields.u32()?,
            parent: InodeId(fields.u64()?),
            atime: time(&mut fields)?,
            pages: fields.u32()?,
            size: fields.u64()?,
            mtime: time(&mut fields)?,
            ctime: time(&mut fields)?,
            generation: fields.u32().unwrap_or(0),
        };
        if (inode.small.into()..=MAX_SIZE).contains(&inode.size) {
            Ok(inode)
        } else {
            Err(fields.malformed())
        }
    }

    fn to_bytes(self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(80);
        let time = |bytes: &mut Vec<u8>, time| {
            let (seconds, nanos) = split_time(time);
            bytes.extend(seconds.to_le_bytes());
            bytes.extend(nanos.to_le_bytes());
        };
        let words = [
            self.kind.mode() | u32::from(self.perm) | u32::from(self.small) << 16,
            self.links,
            self.uid,
            self.gid,
            self.rdev,
        ];
        bytes.extend(words.map(u32::to_le_bytes).as_flattened());
        bytes.extend(self.parent.0.to_le_bytes());
        time(&mut bytes, self.atime);
        bytes.extend(self.pages.to_le_bytes());
        bytes.extend(self.size.to_le_bytes());
        time(&mut bytes, self.mtime);
        time(&mut bytes, self.ctime);
        if self.generation != 0 {
            bytes.extend(self.generation.to_le_bytes());
        }
        bytes
    }

    pub fn is_dir(&self) -> bool {
        self.kind == FileKind::Directory
    }

    /// Notes a change of content.
    pub fn touch(&mut self, now: SystemTime) {
        (self.mtime, self.ctime) = (now, now);
    }
}

impl Txn<'_> {
    pub fn find_inode(&self, id: InodeId) -> Result<Option<Inode>> {
        self.get(Key::new(id, Item::Inode, 0), |bytes| {
            Inode::parse(id, bytes)
        })
    }

    pub fn inode(&self, id: InodeId) -> Result<Inode> {
        self.find_inode(id)?.ok_or(Error::Posix(libc::ENOENT))
    }

    pub fn regular_file(&self, id: InodeId) -> Result<Inode> {
        let inode = self.inode(id)?;
        match inode.kind {
            FileKind::File => Ok(inode),
            FileKind::Directory => Err(Error::Posix(libc::EISDIR)),
            _ => Err(Error::Posix(libc::EINVAL)),
        }
    }

    pub fn save(&mut self, inode: &Inode) -> Result<()> {
        self.put(Key::new(inode.id, Item::Inode, 0), &inode.to_bytes())
    }

    /// A new inode without links, which is not saved yet.
    pub fn new_inode(&mut self, new: NewFile, parent: Option<&Inode>) -> Result<Inode> {
        if self.superblock.next_inode > Key::MAX_INODE {
            return Err(Error::Posix(libc::ENOSPC));
        }
        let (id, now) = (InodeId(self.superblock.next_inode), self.now());
        (self.superblock.next_inode, self.superblock.inodes) =
            (id.0 + 1, self.superblock.inodes + 1);
        let NewFile {
            kind,
            mut perm,
            uid,
            mut gid,
            rdev,
            ..
        } = new;
        if let Some(parent) = parent.filter(|parent| parent.perm & SETGID != 0) {
            gid = parent.gid;
            perm |= if kind == FileKind::Directory {
                SETGID
            } else {
                0
            };
        }
        let (perm, parent) = (perm & 0o7777, parent.map_or(id, |parent| parent.id));
        Ok(Inode {
            id,
            kind,
            perm,
            small: 0,
            links: 0,
            uid,
            gid,
            rdev,
            parent,
            atime: now,
            pages: 0,
            size: 0,
            mtime: now,
            ctime: now,
            generation: self.fs.generation,
        })
    }

    /// Says whether a truncation is unfinished. See [`Self::resize`] for `cramped`.
    fn set_attr(&mut self, id: InodeId, set: SetAttr, cramped: bool) -> Result<bool> {
        let mut inode = match set.size {
            Some(_) => self.regular_file(id)?,
            None => self.inode(id)?,
        };
        let (now, mut unfinished) = (self.now(), false);
        if let Some(size) = set.size {
            unfinished = self.resize(&mut inode, size, cramped)?;
            inode.mtime = now;
        }
        inode.perm = set.perm.map_or(inode.perm, |perm| perm & 0o7777);
        (inode.uid, inode.gid) = (set.uid.unwrap_or(inode.uid), set.gid.unwrap_or(inode.gid));
        inode.atime = set.atime.unwrap_or(inode.atime);
        inode.mtime = set.mtime.unwrap_or(inode.mtime);
        inode.ctime = set.ctime.unwrap_or(now);
        self.save(&inode).map(|()| unfinished)
    }

    pub fn attr(&self, inode: &Inode) -> Attr {
        let Inode {
            id,
            kind,
            perm,
            links,
            uid,
            gid,
            rdev,
            atime,
            mtime,
            ctime,
            generation,
            ..
        } = *inode;
        let page_size = self.page_size() as u64;
        let size = if inode.is_dir() {
            page_size
        } else {
            inode.size
        };
        Attr {
            inode: id,
            kind,
            perm,
            links,
            uid,
            gid,
            rdev,
            size,
            // Archivers take a file without blocks for one large hole.
            allocated: u64::from(inode.pages) * page_size
                + u64::from(inode.small).next_multiple_of(512),
            atime,
            mtime,
            ctime,
            generation,
        }
    }
}

impl Filesystem {
    /// A file's attributes.
    pub fn attr(&self, inode: InodeId) -> Result<Attr> {
        let view = self.view();
        Ok(view.attr(&view.inode(inode)?))
    }

    /// Changes a file's attributes. A new size truncates it, or extends it with a hole.
    pub fn set_attr(&mut self, inode: InodeId, set: SetAttr) -> Result<Attr> {
        self.prepare_growth(inode, set.size.unwrap_or(0))?;
        let unfinished = match self.change(|txn| txn.set_attr(inode, set, false)) {
            Err(Error::Posix(libc::ENOSPC)) if set.size.is_some() => {
                self.change(|txn| txn.set_attr(inode, set, true))
            }
            other => other,
        }?;
        if unfinished {
            self.truncated.insert(inode);
        }
        // The file has its new size, so a failure only delays the return of its space.
        if set.size.is_some()
            && let Err(error) = self.finish_truncation(inode)
        {
            log::info!("cannot free the end of inode {}: {error}", inode.0);
        }
        self.attr(inode)
    }
}
