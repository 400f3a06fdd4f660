//! Directories: names in the tree, under their hash.
//!
//! An entry's offset is 54 bits of SipHash-1-3 of its name, over 8 bits that tell names with
//! the same hash apart. It never changes, so a listing resumes rightly after any other change.
//! Its value is the inode (8 bytes), the file type (1) and the name.

use std::ffi::{OsStr, OsString};
use std::ops::ControlFlow;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path};

use siphasher::sip::SipHasher13;

use super::inode::Inode;
use super::node::{Item, Key};
use super::tree::Visit;
use super::txn::Txn;
use super::{Attr, DirEntry, FileKind, Filesystem, InodeId};
use crate::bytes::Reader;
use crate::error::Damage;
use crate::{Error, Result};

pub(crate) const MAX_NAME: usize = 255;
const SAME_HASH: u64 = 256;

pub(super) fn name_hash(name: &[u8]) -> u64 {
    SipHasher13::new().hash(name)
}

/// The first offset that a name may have. Those below 256 are left for `.` and `..`.
pub(super) fn first_offset(name: &[u8]) -> u64 {
    (name_hash(name) >> 10).max(1) * SAME_HASH
}

fn is_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..")
        && name.len() <= MAX_NAME
        && !name.iter().any(|byte| matches!(byte, b'/' | 0))
}

/// Whatever an image holds, a name that this gives is one plain path component.
pub(super) fn parse_entry(bytes: &[u8]) -> Result<(InodeId, FileKind, &[u8]), Damage> {
    let mut fields = Reader::new(bytes, "a directory entry");
    let (inode, kind) = (
        fields.u64()?,
        FileKind::from_mode(u32::from(fields.u8()?) << 12),
    );
    let sound = (2..=Key::MAX_INODE).contains(&inode) && is_name(fields.rest());
    Ok((
        InodeId(inode),
        kind.filter(|_| sound).ok_or(fields.malformed())?,
        fields.rest(),
    ))
}

fn dir_entry(bytes: &[u8]) -> Result<DirEntry, Damage> {
    parse_entry(bytes).map(|(inode, kind, name)| DirEntry {
        name: OsString::from_vec(name.to_vec()),
        inode,
        kind,
    })
}

/// Where a name is in a directory, or would go.
pub(super) struct Lookup<'a> {
    pub dir: Inode,
    pub name: &'a [u8],
    key: Key,
    pub taken_by: Option<InodeId>,
}

impl Txn<'_> {
    fn directory(&self, id: InodeId) -> Result<Inode> {
        Some(self.inode(id)?)
            .filter(Inode::is_dir)
            .ok_or(Error::Posix(libc::ENOTDIR))
    }

    pub fn find_name<'n>(&self, dir: InodeId, name: &'n OsStr) -> Result<Lookup<'n>> {
        let (dir, name) = (self.directory(dir)?, name.as_bytes());
        if !is_name(name) {
            return Err(Error::Posix(if name.len() > MAX_NAME {
                libc::ENAMETOOLONG
            } else {
                libc::EINVAL
            }));
        }
        let (first, mut found) = (first_offset(name), None);
        let mut vacant = first;
        self.scan(
            Key::new(dir.id, Item::Entry, first)..Key::new(dir.id, Item::Entry, first + SAME_HASH),
            |key, value| {
                let (inode, _, other) = parse_entry(value)?;
                vacant += u64::from(key.offset() == vacant);
                found = (other == name).then_some((key, inode));
                Ok(found.is_none())
            },
        )?;
        if found.is_none() && vacant == first + SAME_HASH {
            return Err(Error::Posix(libc::ENOSPC));
        }
        let key = found.map_or(Key::new(dir.id, Item::Entry, vacant), |(key, _)| key);
        Ok(Lookup {
            dir,
            name,
            key,
            taken_by: found.map(|(_, inode)| inode),
        })
    }

    /// The file that has the name, if any.
    pub fn named_inode(&self, found: &Lookup<'_>) -> Result<Option<Inode>> {
        let Some(id) = found.taken_by else {
            return Ok(None);
        };
        // A directory knows its one parent, so no image can make the names form a cycle.
        let sound =
            |inode: &Inode| inode.links > 0 && (!inode.is_dir() || inode.parent == found.dir.id);
        Ok(Some(
            self.find_inode(id)?
                .filter(sound)
                .ok_or(Damage::Malformed("a directory entry"))?,
        ))
    }

    /// Gives the name to `new`, or removes it, and keeps the directory's times and links right.
    pub fn assign(
        &mut self,
        found: &Lookup<'_>,
        old: Option<&Inode>,
        new: Option<&Inode>,
    ) -> Result<()> {
        let mut dir = self.inode(found.dir.id)?;
        if dir.links == 0 {
            return Err(Error::Posix(libc::ENOENT));
        }
        match new {
            Some(new) => self.put(
                found.key,
                &[&new.id.0.to_le_bytes()[..], &[new.kind as u8], found.name].concat(),
            )?,
            None => self.delete(found.key)?,
        }
        let subdirs = |inode: Option<&Inode>| u32::from(inode.is_some_and(Inode::is_dir));
        dir.links = dir
            .links
            .saturating_sub(subdirs(old))
            .checked_add(subdirs(new))
            .ok_or(Error::Posix(libc::EMLINK))?;
        dir.touch(self.now());
        self.save(&dir)
    }

    pub fn is_empty_dir(&self, dir: InodeId) -> Result<bool> {
        Ok(self
            .first(Key::all_from(dir, Item::Entry, 0), |_, _| Ok(()))?
            .is_none())
    }
}

impl Filesystem {
    /// The file that a directory has under `name`.
    pub fn lookup(&self, dir: InodeId, name: impl AsRef<OsStr>) -> Result<Attr> {
        let view = self.view();
        let inode = view.named_inode(&view.find_name(dir, name.as_ref())?)?;
        Ok(view.attr(&inode.ok_or(Error::Posix(libc::ENOENT))?))
    }

    /// The file at a path from the root. Symbolic links are not followed.
    pub fn resolve(&self, path: impl AsRef<Path>) -> Result<Attr> {
        path.as_ref()
            .components()
            .try_fold(self.attr(InodeId::ROOT)?, |at, component| match component {
                Component::Normal(name) => self.lookup(at.inode, name),
                Component::ParentDir => self.attr(self.parent(at.inode)?),
                _ => Ok(at),
            })
    }

    /// A directory's entries, without `.` and `..`, in no meaningful order.
    pub fn read_dir(&self, dir: InodeId) -> Result<Vec<DirEntry>> {
        let (entries, damage) = self.salvage_dir(dir)?;
        damage.map_or(Ok(entries), |damage| Err(damage.into()))
    }

    /// The entries of a directory that can be read, and the damage that hides others.
    #[doc(hidden)]
    pub fn salvage_dir(&self, dir: InodeId) -> Result<(Vec<DirEntry>, Option<Damage>)> {
        let (view, mut entries, mut damage) = (self.view(), Vec::new(), None);
        view.walk(
            Key::all_from(view.directory(dir)?.id, Item::Entry, 0),
            &mut |met| {
                match met {
                    Visit::Item(_, value) => dir_entry(value)
                        .map_or_else(|found| damage = Some(found), |entry| entries.push(entry)),
                    Visit::Gap(_, found) => damage = Some(found),
                    Visit::Node(_) => {}
                }
                Ok(ControlFlow::Continue(()))
            },
        )?;
        Ok((entries, damage))
    }

    /// Visits `.`, `..` and the entries from a cookie on, each with the cookie that follows it,
    /// while `visit` says `true`. The first cookie is 0.
    #[doc(hidden)]
    pub fn list(
        &self,
        dir: InodeId,
        cookie: u64,
        mut visit: impl FnMut(DirEntry, u64) -> Result<bool>,
    ) -> Result<()> {
        for (next, inode, name) in [(1, dir, "."), (2, self.parent(dir)?, "..")] {
            let (name, kind) = (name.into(), FileKind::Directory);
            if cookie < next && !visit(DirEntry { name, inode, kind }, next)? {
                return Ok(());
            }
        }
        let keys = Key::all_from(dir, Item::Entry, cookie.max(SAME_HASH));
        self.view().scan(keys, |key, value| {
            visit(dir_entry(value)?, key.offset() + 1)
        })
    }

    /// Like [`Self::lookup`], with `..`, and with `.` for any file that has a name. So a file
    /// handle finds its file again.
    #[doc(hidden)]
    pub fn lookup_or_dots(&self, from: InodeId, name: &OsStr) -> Result<Attr> {
        let inode = match name.as_bytes() {
            b"." => from,
            b".." => self.parent(from)?,
            _ => return self.lookup(from, name),
        };
        Some(self.attr(inode)?)
            .filter(|attr| attr.links > 0)
            .ok_or(Error::Posix(libc::ENOENT))
    }

    /// The directory that holds a directory.
    #[doc(hidden)]
    pub fn parent(&self, dir: InodeId) -> Result<InodeId> {
        Ok(self.view().directory(dir)?.parent)
    }
}
