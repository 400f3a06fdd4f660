//! The tree of files that a recording's calls build, and the rules that each call must keep.
//!
//! A copy of a tree costs nothing and shares all that neither side changes afterwards.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use nix::errno::Errno;
use rpds::RedBlackTreeMapSync as Map;

use super::content::{Content, Store, digest};
use super::event::{AllocateMode, Attributes, Call, Entry, FileId, MAX_BYTES, NewNode};
use crate::{Error, FileKind, Result};

/// Linux's limits on a name, a link's target, an extended attribute's value and a file's size.
pub(super) const MAX_NAME: usize = 255;
const MAX_TARGET: usize = 4095;
const MAX_XATTR: usize = 1 << 16;
const MAX_SIZE: u64 = i64::MAX as u64;
/// This leaves the high bits of an inode number to a mount that shows many trees.
pub(super) const ID_BITS: u32 = 32;

/// A file, folder or other node.
#[derive(Clone)]
pub struct Node {
    pub kind: FileKind,
    pub perm: u16,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u32,
    pub target: OsString,
    pub atime: SystemTime,
    pub mtime: SystemTime,
    pub ctime: SystemTime,
    pub xattrs: Map<OsString, Vec<u8>>,
    pub content: Content,
    /// What a folder holds.
    pub entries: Map<OsString, FileId>,
    /// The entries that name it, the oldest first.
    pub names: Vec<Entry>,
    /// How many opens for writing have not ended.
    pub opens: u64,
}

impl Node {
    /// Of all that a cut could change about the node itself, but for its times.
    pub fn digest(&self) -> u128 {
        let owner = (self.perm, self.uid, self.gid);
        let xattrs: Vec<_> = self.xattrs.iter().collect();
        let body = (self.rdev, &self.target, self.content.digest());
        digest((self.kind as u8, owner, body, xattrs))
    }

    pub(crate) fn set(&mut self, set: &Attributes) {
        self.perm = set.perm.unwrap_or(self.perm);
        self.uid = set.uid.unwrap_or(self.uid);
        self.gid = set.gid.unwrap_or(self.gid);
        self.atime = set.atime.unwrap_or(self.atime);
        self.mtime = set.mtime.unwrap_or(self.mtime);
    }

    pub(crate) fn set_xattr(&mut self, name: &OsStr, value: Option<&[u8]>) {
        match value {
            Some(value) => self.xattrs.insert_mut(name.into(), value.into()),
            None => drop(self.xattrs.remove_mut(name)),
        }
    }
}

/// The files at one moment of a recording.
#[derive(Clone)]
pub struct Tree {
    nodes: Map<FileId, Node>,
    newest: FileId,
    store: Option<Arc<Store>>,
}

fn require(holds: bool, otherwise: Errno) -> Result<(), Errno> {
    holds.then_some(()).ok_or(otherwise)
}

fn check_text(text: &OsStr, most: usize) -> Result<(), Errno> {
    require(text.len() <= most, Errno::ENAMETOOLONG)?;
    let sound = !text.is_empty() && !text.as_bytes().contains(&0);
    require(sound, Errno::EINVAL)
}

impl Tree {
    fn new(store: Option<Arc<Store>>) -> Self {
        let (nodes, newest) = (Map::default(), FileId::ROOT);
        let mut tree = Self {
            nodes,
            newest,
            store,
        };
        let root = NewNode::new(FileKind::Directory, 0o755);
        tree.add(FileId::ROOT, &root, UNIX_EPOCH);
        tree
    }

    /// An empty tree that keeps names, attributes and sizes.
    pub fn without_bytes() -> Self {
        Self::new(None)
    }

    /// An empty tree that also keeps the files' bytes, in a nameless file in `$TMPDIR`.
    pub fn with_bytes() -> Result<Self> {
        let store = Store::new().map_err(Error::host(&std::env::temp_dir()))?;
        Ok(Self::new(Some(store)))
    }

    pub fn node(&self, file: FileId) -> Option<&Node> {
        self.nodes.get(&file)
    }

    /// Every node, in the order of their numbers.
    pub fn nodes(&self) -> impl Iterator<Item = (FileId, &Node)> {
        self.nodes.iter().map(|(&file, node)| (file, node))
    }

    pub fn lookup(&self, at: &Entry) -> Option<FileId> {
        self.node(at.dir)?.entries.get(&at.name).copied()
    }

    /// The number for the next new node.
    pub fn next_id(&self) -> FileId {
        FileId(self.newest.0 + 1)
    }

    /// The oldest names of `file` and of each folder above it.
    fn ancestry(&self, file: FileId) -> impl Iterator<Item = &Entry> {
        let name = |file| self.node(file)?.names.first();
        std::iter::successors(name(file), move |entry| name(entry.dir))
    }

    /// The path from the root, which is empty for the root itself. Only its last component can
    /// be a symbolic link. A node without a name has none.
    pub fn path(&self, file: FileId) -> Option<PathBuf> {
        let entries: Vec<_> = self.ancestry(file).collect();
        let top = entries.last().map_or(file, |entry| entry.dir);
        (top == FileId::ROOT).then(|| entries.iter().rev().map(|entry| &entry.name).collect())
    }

    /// The path of an entry, which need not exist, in a folder that does.
    pub fn path_of(&self, at: &Entry) -> Option<PathBuf> {
        Some(self.path(at.dir)?.join(&at.name))
    }

    /// Whether `inner` is the folder `outer`, or lies below it.
    pub(crate) fn encloses(&self, outer: FileId, inner: FileId) -> bool {
        inner == outer || self.ancestry(inner).any(|entry| entry.dir == outer)
    }

    fn found(&self, file: FileId) -> Result<&Node, Errno> {
        self.node(file).ok_or(Errno::ENOENT)
    }

    /// What a sound name in a living folder leads to.
    fn holder(&self, at: &Entry) -> Result<Option<FileId>, Errno> {
        check_text(&at.name, MAX_NAME)?;
        let name = at.name.as_bytes();
        let one_step = !name.contains(&b'/') && name != b"." && name != b"..";
        require(one_step, Errno::EINVAL)?;
        let dir = self.found(at.dir)?;
        require(dir.kind == FileKind::Directory, Errno::ENOTDIR)?;
        let living = at.dir == FileId::ROOT || !dir.names.is_empty();
        require(living, Errno::ENOENT)?;
        Ok(self.lookup(at))
    }

    fn check_new(&self, file: FileId, at: Option<&Entry>, node: &NewNode) -> Result<(), Errno> {
        require(file > self.newest, Errno::EEXIST)?;
        require(file.0 >> ID_BITS == 0, Errno::ENOSPC)?;
        require(node.perm <= 0o7777, Errno::EINVAL)?;
        match node.kind {
            FileKind::Symlink => check_text(&node.target, MAX_TARGET)?,
            _ => require(node.target.is_empty(), Errno::EINVAL)?,
        }
        match at {
            Some(at) => require(self.holder(at)?.is_none(), Errno::EEXIST),
            None => require(node.kind == FileKind::File, Errno::EINVAL),
        }
    }

    fn check_rename(
        &self,
        file: FileId,
        from: &Entry,
        to: &Entry,
        swap: bool,
    ) -> Result<(), Errno> {
        require(self.holder(from)? == Some(file), Errno::ENOENT)?;
        let other = self.holder(to)?;
        require(!self.encloses(file, to.dir), Errno::EINVAL)?;
        let Some(other) = other else {
            return require(!swap, Errno::ENOENT);
        };
        require(other != file, Errno::EINVAL)?;
        if swap {
            return require(!self.encloses(other, from.dir), Errno::EINVAL);
        }
        let (moved, replaced) = (self.found(file)?, self.found(other)?);
        match [moved, replaced].map(|node| node.kind == FileKind::Directory) {
            [true, false] => Err(Errno::ENOTDIR),
            [false, true] => Err(Errno::EISDIR),
            _ => require(replaced.entries.is_empty(), Errno::ENOTEMPTY),
        }
    }

    /// Whether `call` can come next, and if not, what a filesystem would answer.
    pub fn check(&self, call: &Call) -> Result<(), Errno> {
        let node = || self.found(call.file().unwrap_or(FileId::ROOT));
        let regular = || require(node()?.kind == FileKind::File, Errno::EINVAL);
        let open = || require(node()?.opens > 0, Errno::EBADF);
        match call {
            Call::Create { file, at, node } => self.check_new(*file, at.as_ref(), node),
            Call::Link { at, .. } => {
                require(node()?.kind != FileKind::Directory, Errno::EPERM)?;
                require(self.holder(at)?.is_none(), Errno::EEXIST)
            }
            Call::Remove { file, at } => {
                require(self.holder(at)? == Some(*file), Errno::ENOENT)?;
                require(node()?.entries.is_empty(), Errno::ENOTEMPTY)
            }
            Call::Rename {
                file,
                from,
                to,
                exchange,
            } => self.check_rename(*file, from, to, *exchange),
            Call::Open { .. } => regular(),
            Call::Close { .. } => open(),
            Call::Write { offset, bytes, .. } => {
                require((1..=MAX_BYTES).contains(&bytes.len()), Errno::EINVAL)?;
                require(*offset <= MAX_SIZE - bytes.len() as u64, Errno::EFBIG)?;
                open()
            }
            Call::Truncate { size, .. } => require(*size <= MAX_SIZE, Errno::EFBIG).and(regular()),
            Call::Allocate {
                range,
                mode,
                keep_size,
                ..
            } => {
                let sound = *keep_size || *mode != AllocateMode::PunchHole;
                require(sound && !range.is_empty(), Errno::EINVAL)?;
                require(range.end <= MAX_SIZE, Errno::EFBIG).and(open())
            }
            Call::SetAttr { set, .. } => {
                require(set.perm <= Some(0o7777), Errno::EINVAL)?;
                let sound = node()?.kind != FileKind::Symlink || set.perm.is_none();
                require(sound, Errno::EOPNOTSUPP)
            }
            Call::SetXattr { name, value, .. } => {
                check_text(name, MAX_NAME)?;
                let present = node()?.xattrs.contains_key(name);
                match value {
                    Some(value) => require(value.len() <= MAX_XATTR, Errno::E2BIG),
                    None => require(present, Errno::ENODATA),
                }
            }
            Call::Sync { .. } if node()?.kind == FileKind::Directory => Ok(()),
            Call::Sync { .. } => regular(),
            Call::Output(bytes) => require(bytes.len() <= MAX_BYTES, Errno::EINVAL),
            Call::SyncAll | Call::RunStart(_) | Call::RunEnd(_) | Call::Warning(_) => Ok(()),
        }
    }

    /// Adds a node without a name.
    pub(crate) fn add(&mut self, file: FileId, new: &NewNode, now: SystemTime) {
        let node = Node {
            kind: new.kind,
            perm: new.perm,
            uid: new.uid,
            gid: new.gid,
            rdev: new.rdev,
            target: new.target.clone(),
            atime: now,
            mtime: now,
            ctime: now,
            xattrs: Map::default(),
            content: Content::new(self.store.clone()),
            entries: Map::default(),
            names: Vec::new(),
            opens: 0,
        };
        self.nodes.insert_mut(file, node);
        self.newest = self.newest.max(file);
    }

    /// A node that exists, to change it.
    pub(crate) fn edit(&mut self, file: FileId, now: SystemTime) -> &mut Node {
        let node = self.nodes.get_mut(&file).expect("the call was checked");
        node.ctime = now;
        node
    }

    /// The bytes of a node that exists, to change them.
    pub(crate) fn edit_content(&mut self, file: FileId, now: SystemTime) -> &mut Content {
        let node = self.edit(file, now);
        node.mtime = now;
        &mut node.content
    }

    /// Makes `at` name `file`, or nothing. Gives what it named before.
    pub(crate) fn bind(
        &mut self,
        at: &Entry,
        file: Option<FileId>,
        now: SystemTime,
    ) -> Option<FileId> {
        let former = self.lookup(at);
        if let Some(former) = former {
            self.edit(former, now).names.retain(|name| name != at);
        }
        let dir = self.edit(at.dir, now);
        dir.mtime = now;
        match file {
            Some(file) => {
                dir.entries.insert_mut(at.name.clone(), file);
                self.edit(file, now).names.push(at.clone());
            }
            None => drop(dir.entries.remove_mut(&at.name)),
        }
        former
    }

    /// Checks `call` and carries it out. Gives the node that may have lost its last name or
    /// open, which stays until [`Self::sweep`].
    pub(crate) fn apply_keeping(
        &mut self,
        call: &Call,
        now: SystemTime,
    ) -> io::Result<Option<FileId>> {
        self.check(call)?;
        let Some(file) = call.file() else {
            return Ok(None);
        };
        match call {
            Call::Create { at, node, .. } => {
                self.add(file, node, now);
                at.as_ref().map(|at| self.bind(at, Some(file), now));
            }
            Call::Link { at, .. } => drop(self.bind(at, Some(file), now)),
            Call::Remove { at, .. } => return Ok(self.bind(at, None, now)),
            Call::Rename {
                from, to, exchange, ..
            } => {
                let other = self.bind(to, Some(file), now);
                self.bind(from, other.filter(|_| *exchange), now);
                return Ok(other);
            }
            Call::Open { .. } | Call::Close { .. } => {
                let node = self.nodes.get_mut(&file).expect("the call was checked");
                if matches!(call, Call::Close { .. }) {
                    node.opens -= 1;
                    return Ok(Some(file));
                }
                node.opens += 1;
            }
            Call::Write { offset, bytes, .. } => {
                self.edit_content(file, now).write(*offset, bytes)?
            }
            Call::Truncate { size, .. } => self.edit_content(file, now).resize(*size)?,
            Call::Allocate {
                range,
                mode,
                keep_size,
                ..
            } => {
                let content = self.edit_content(file, now);
                if *mode != AllocateMode::Reserve {
                    content.zero(range.clone())?;
                }
                if !keep_size {
                    content.resize(content.size().max(range.end))?;
                }
            }
            Call::SetAttr { set, .. } => self.edit(file, now).set(set),
            Call::SetXattr { name, value, .. } => {
                self.edit(file, now).set_xattr(name, value.as_deref())
            }
            _ => {}
        }
        Ok(None)
    }

    /// Drops `file` if it is neither named nor open.
    pub(crate) fn sweep(&mut self, file: FileId) {
        let unused = |node: &Node| node.names.is_empty() && node.opens == 0;
        if file != FileId::ROOT && self.node(file).is_some_and(unused) {
            self.nodes.remove_mut(&file);
        }
    }

    /// Checks `call` and carries it out, at the time of day `now`.
    pub fn apply(&mut self, call: &Call, now: SystemTime) -> io::Result<()> {
        if let Some(released) = self.apply_keeping(call, now)? {
            self.sweep(released);
        }
        Ok(())
    }
}
