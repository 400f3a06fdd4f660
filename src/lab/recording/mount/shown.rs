//! The tree behind a mount, under the inode numbers that the kernel knows it by.

use std::ffi::OsStr;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{FileType, INodeNo};
use nix::errno::Errno;
use parking_lot::{Mutex, MutexGuard};
use rustc_hash::FxHashMap;

use super::handles::Listing;
use crate::fuse::convert;
use crate::lab::recording::recorder::{Journal, Stores};
use crate::lab::recording::tree::ID_BITS;
use crate::lab::recording::{Call, Entry, FileId, NewNode, Node, Tree};
use crate::{Attr, Error, FileKind, InodeId};

/// The one entry at the top of the mount, which is the tree's root.
pub(super) const TREE: &str = "tree";

/// The tree that is shown, and what the kernel holds of it.
pub(super) struct Shown {
    pub tree: Tree,
    /// How many trees came before it.
    pub generation: u64,
    /// How often the kernel was told of each node. Until it forgets, a nameless one must stay.
    pub lookups: FxHashMap<FileId, u64>,
}

impl Shown {
    pub fn inode(&self, file: FileId) -> INodeNo {
        INodeNo((self.generation << ID_BITS | file.0) + 1)
    }

    pub fn id(&self, inode: INodeNo) -> Result<FileId, Errno> {
        let number = inode.0.wrapping_sub(1);
        match number >> ID_BITS == self.generation {
            true => Ok(FileId(number & ((1 << ID_BITS) - 1))),
            false => Err(Errno::ENOENT),
        }
    }

    pub fn node(&self, inode: INodeNo) -> Result<&Node, Errno> {
        self.tree.node(self.id(inode)?).ok_or(Errno::ENOENT)
    }

    pub fn sweep(&mut self, file: FileId) {
        if !self.lookups.contains_key(&file) {
            self.tree.sweep(file);
        }
    }

    pub fn attr(&self, inode: INodeNo) -> Result<Attr, Errno> {
        let attr = Attr {
            inode: InodeId(inode.0),
            ..convert::absent()
        };
        if inode == INodeNo::ROOT {
            return Ok(Attr {
                kind: FileKind::Directory,
                perm: 0o555,
                links: 1,
                ..attr
            });
        }
        let node = self.node(inode)?;
        let size = node.content.size() + node.target.len() as u64;
        Ok(Attr {
            size,
            allocated: size.next_multiple_of(512),
            atime: node.atime,
            mtime: node.mtime,
            ctime: node.ctime,
            kind: node.kind,
            perm: node.perm,
            links: node.names.len() as u32 + u32::from(inode == self.inode(FileId::ROOT)),
            uid: node.uid,
            gid: node.gid,
            rdev: node.rdev,
            ..attr
        })
    }

    /// The attributes for a reply that the kernel counts as a lookup.
    pub fn hand_out(&mut self, file: FileId) -> Result<Attr, Errno> {
        *self.lookups.entry(file).or_default() += 1;
        self.attr(self.inode(file))
    }

    pub fn entry(&self, dir: INodeNo, name: &OsStr) -> Result<Entry, Errno> {
        match dir {
            INodeNo::ROOT => Err(Errno::EROFS),
            _ => Ok(Entry::new(self.id(dir)?, name)),
        }
    }

    pub fn named(&self, dir: INodeNo, name: &OsStr) -> Result<(FileId, Entry), Errno> {
        let at = self.entry(dir, name)?;
        Ok((self.tree.lookup(&at).ok_or(Errno::ENOENT)?, at))
    }

    pub fn listing(&self, dir: INodeNo) -> Result<Listing, Errno> {
        let folder = |inode, name: &str| (inode, FileType::Directory, name.into());
        if dir == INodeNo::ROOT {
            return Ok(vec![folder(self.inode(FileId::ROOT), TREE)]);
        }
        let node = self.node(dir)?;
        let parent = node
            .names
            .first()
            .map_or(INodeNo::ROOT, |at| self.inode(at.dir));
        let entries = node.entries.iter().filter_map(|(name, &file)| {
            let kind = convert::file_type(self.tree.node(file)?.kind);
            Some((self.inode(file), kind, name.clone()))
        });
        let dots = [folder(dir, "."), folder(parent, "..")];
        Ok(dots.into_iter().chain(entries).collect())
    }
}

pub(super) struct Shared {
    pub shown: Mutex<Shown>,
    pub journal: Option<Arc<Journal>>,
}

/// The tree, locked for one program's request.
pub(super) struct Change<'a> {
    pub shown: MutexGuard<'a, Shown>,
    pub journal: Option<&'a Journal>,
    pub program: Arc<str>,
}

impl Shared {
    pub fn change(&self, program: Arc<str>) -> Change<'_> {
        Change {
            shown: self.shown.lock(),
            journal: self.journal.as_deref(),
            program,
        }
    }

    pub fn enter(&self, thread: u32, stores: Stores) -> Change<'_> {
        let program = self
            .journal
            .as_ref()
            .map(|journal| journal.prepare(thread, stores));
        self.change(program.unwrap_or_default())
    }
}

impl Change<'_> {
    pub fn call(&mut self, call: Call) -> Result<(), Errno> {
        self.shown.tree.check(&call)?;
        let applied = self.shown.tree.apply_keeping(&call, SystemTime::now());
        let released = applied.map_err(|error| {
            let errno = error.raw_os_error().map_or(Errno::EIO, Errno::from_raw);
            // The call may be half done, and the journal would not show that.
            let error = Error::host(&std::env::temp_dir())(error);
            if let Some(journal) = self.journal {
                journal.fail(error);
            }
            errno
        })?;
        if let Some(file) = released {
            self.shown.sweep(file);
        }
        let logged = self.journal.map(|journal| journal.log(&self.program, call));
        logged.unwrap_or(Ok(()))
    }

    pub fn create(
        &mut self,
        dir: INodeNo,
        name: Option<&OsStr>,
        node: &NewNode,
    ) -> Result<FileId, Errno> {
        let at = name.map(|name| self.shown.entry(dir, name)).transpose()?;
        let (parent, mut node) = (self.shown.node(dir)?, node.clone());
        if parent.perm & crate::fs::SETGID != 0 {
            node.gid = parent.gid;
            if node.kind == FileKind::Directory {
                node.perm |= crate::fs::SETGID;
            }
        }
        let file = self.shown.tree.next_id();
        self.call(Call::Create { file, at, node }).map(|()| file)
    }
}
