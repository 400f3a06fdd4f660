//! The operations that make, move and remove names. Each is atomic.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use rustc_hash::FxHashSet;

use super::dir::Lookup;
use super::inode::Inode;
use super::node::{Item, Key};
use super::txn::Txn;
use super::{Attr, FileKind, Filesystem, InodeId, NewFile, Rename};
use crate::error::Damage;
use crate::{Error, Result};

const MAX_TARGET: usize = 4095;

fn refuse<T>(errno: i32) -> Result<T> {
    Err(Error::Posix(errno))
}

impl Txn<'_> {
    fn find_unused_name<'n>(&self, dir: InodeId, name: &'n OsStr) -> Result<Lookup<'n>> {
        Some(self.find_name(dir, name)?)
            .filter(|found| found.taken_by.is_none())
            .ok_or(Error::Posix(libc::EEXIST))
    }

    fn create(&mut self, dir: InodeId, name: &OsStr, new: NewFile, target: &[u8]) -> Result<Attr> {
        let found = self.find_unused_name(dir, name)?;
        let mut inode = self.new_inode(new, Some(&found.dir))?;
        (inode.links, inode.size) = (if inode.is_dir() { 2 } else { 1 }, target.len() as u64);
        self.save_new(&mut inode, new.umask)?;
        if !target.is_empty() {
            self.put_blob(Key::new(inode.id, Item::Content, 0), target)?;
        }
        self.assign(&found, None, Some(&inode))?;
        Ok(self.attr(&inode))
    }

    /// Takes away the link of a name that is gone. Gives the file if that was its last.
    fn drop_link(&mut self, id: InodeId, expect_dir: bool) -> Result<Option<InodeId>> {
        let mut inode = self.inode(id)?;
        match (inode.is_dir(), expect_dir) {
            (true, false) => return refuse(libc::EISDIR),
            (false, true) => return refuse(libc::ENOTDIR),
            (true, true) if !self.is_empty_dir(id)? => return refuse(libc::ENOTEMPTY),
            _ => {}
        }
        (inode.links, inode.ctime) = (
            if expect_dir {
                0
            } else {
                inode.links.saturating_sub(1)
            },
            self.now(),
        );
        self.removing = true;
        self.save(&inode)?;
        if inode.links == 0 {
            self.note_nameless(id)?;
        }
        Ok((inode.links == 0).then_some(id))
    }

    /// Notes that a file has gone to `dir`. A directory may not go below itself.
    fn relocate(&mut self, moved: &Inode, dir: InodeId) -> Result<()> {
        let (mut above, mut seen) = (dir, FxHashSet::default());
        while moved.is_dir() && above != InodeId::ROOT {
            if above == moved.id {
                return refuse(libc::EINVAL);
            }
            if !seen.insert(above) {
                return Err(Damage::Malformed("a directory's parent").into());
            }
            above = self.inode(above)?.parent;
        }
        let inode = Inode {
            parent: dir,
            ctime: self.now(),
            ..self.inode(moved.id)?
        };
        self.save(&inode)
    }
}

impl Filesystem {
    /// Makes a file of any kind but a symbolic link.
    pub fn create(&mut self, dir: InodeId, name: impl AsRef<OsStr>, new: NewFile) -> Result<Attr> {
        if new.kind == FileKind::Symlink {
            return refuse(libc::EINVAL);
        }
        self.change(|txn| txn.create(dir, name.as_ref(), new, b""))
    }

    /// Makes a symbolic link that belongs to `uid` and `gid`.
    pub fn symlink(
        &mut self,
        dir: InodeId,
        name: impl AsRef<OsStr>,
        target: impl AsRef<OsStr>,
        uid: u32,
        gid: u32,
    ) -> Result<Attr> {
        let (target, new) = (
            target.as_ref().as_bytes(),
            NewFile {
                uid,
                gid,
                ..NewFile::new(FileKind::Symlink, 0o777)
            },
        );
        match target.len() {
            0 => refuse(libc::ENOENT),
            1..=MAX_TARGET => self.change(|txn| txn.create(dir, name.as_ref(), new, target)),
            _ => refuse(libc::ENAMETOOLONG),
        }
    }

    /// A symbolic link's target.
    pub fn read_link(&self, inode: InodeId) -> Result<OsString> {
        let view = self.view();
        let inode = view.inode(inode)?;
        if inode.kind != FileKind::Symlink {
            return refuse(libc::EINVAL);
        }
        let target = view.blob(Key::new(inode.id, Item::Content, 0))?;
        if target.len() as u64 != inode.size || !(1..=MAX_TARGET).contains(&target.len()) {
            return Err(Damage::Malformed("a symbolic link").into());
        }
        Ok(OsString::from_vec(target))
    }

    /// Makes a file without a name, as `O_TMPFILE` does. The caller pins it.
    #[doc(hidden)]
    pub fn create_unnamed(&mut self, dir: InodeId, new: NewFile) -> Result<Attr> {
        let attr = self.change(|txn| {
            let mut inode = txn.new_inode(new, Some(&txn.inode(dir)?))?;
            txn.save_new(&mut inode, new.umask)?;
            txn.set_orphan(inode.id, true)?;
            Ok(txn.attr(&inode))
        })?;
        self.unlinked.insert(attr.inode);
        Ok(attr)
    }

    /// Gives a file another name.
    pub fn link(&mut self, inode: InodeId, dir: InodeId, name: impl AsRef<OsStr>) -> Result<Attr> {
        let attr = self.change(|txn| {
            let (found, mut inode) = (txn.find_unused_name(dir, name.as_ref())?, txn.inode(inode)?);
            if inode.is_dir() {
                return refuse(libc::EPERM);
            }
            if inode.links == 0 {
                txn.set_orphan(inode.id, txn.fs.truncated.contains(&inode.id))?;
            }
            (inode.links, inode.ctime) = (
                inode
                    .links
                    .checked_add(1)
                    .ok_or(Error::Posix(libc::EMLINK))?,
                txn.now(),
            );
            txn.save(&inode)?;
            txn.assign(&found, None, Some(&inode))?;
            Ok(txn.attr(&inode))
        })?;
        self.unlinked.remove(&inode);
        Ok(attr)
    }

    fn remove(&mut self, dir: InodeId, name: &OsStr, expect_dir: bool) -> Result<()> {
        let gone = self.change(|txn| {
            let found = txn.find_name(dir, name)?;
            let inode = txn.named_inode(&found)?.ok_or(Error::Posix(libc::ENOENT))?;
            txn.assign(&found, Some(&inode), None)?;
            txn.drop_link(inode.id, expect_dir)
        })?;
        self.dispose(gone);
        Ok(())
    }

    /// Removes a name that is not a directory's.
    pub fn unlink(&mut self, dir: InodeId, name: impl AsRef<OsStr>) -> Result<()> {
        self.remove(dir, name.as_ref(), false)
    }

    /// Removes an empty directory.
    pub fn remove_dir(&mut self, dir: InodeId, name: impl AsRef<OsStr>) -> Result<()> {
        self.remove(dir, name.as_ref(), true)
    }

    /// Moves a file to another name.
    pub fn rename(
        &mut self,
        dir: InodeId,
        name: impl AsRef<OsStr>,
        new_dir: InodeId,
        new_name: impl AsRef<OsStr>,
        how: Rename,
    ) -> Result<()> {
        self.rename_leaving(
            (dir, name.as_ref()),
            (new_dir, new_name.as_ref()),
            how,
            None,
        )
    }

    /// Like [`Self::rename`], and a new file, such as an overlay's whiteout, takes the old name.
    #[doc(hidden)]
    pub fn rename_leaving(
        &mut self,
        (dir, name): (InodeId, &OsStr),
        (new_dir, new_name): (InodeId, &OsStr),
        how: Rename,
        left: Option<NewFile>,
    ) -> Result<()> {
        let gone = self.change(|txn| {
            let (from, to) = (txn.find_name(dir, name)?, txn.find_name(new_dir, new_name)?);
            let (moved, other) = (
                txn.named_inode(&from)?.ok_or(Error::Posix(libc::ENOENT))?,
                txn.named_inode(&to)?,
            );
            match (how, &other) {
                (Rename::NoReplace, Some(_)) => return refuse(libc::EEXIST),
                (Rename::Exchange, None) => return refuse(libc::ENOENT),
                (_, Some(other)) if other.id == moved.id => return Ok(None),
                _ => {}
            }
            txn.relocate(&moved, new_dir)?;
            let (back, gone) = match &other {
                Some(other) if how == Rename::Exchange => {
                    txn.relocate(other, dir).map(|()| (Some(other), None))?
                }
                Some(other) => (None, txn.drop_link(other.id, moved.is_dir())?),
                None => (None, None),
            };
            txn.assign(&from, Some(&moved), back)?;
            txn.assign(&to, other.as_ref(), Some(&moved))?;
            if let Some(left) = left {
                txn.removing = false;
                txn.create(dir, name, left, b"")?;
            }
            Ok(gone)
        })?;
        self.dispose(gone);
        Ok(())
    }
}
