//! A recording's calls as system calls on a mounted filesystem.
//!
//! Every path starts at the filesystem's own top folder. The recording's reader has checked that
//! all of it but the last name is real folders, and no call here follows a link in the last name.
//! So nothing outside is touched, wherever the recording's links point.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt, lchown, symlink};
use std::path::PathBuf;

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, FallocateFlags, RenameFlags, fallocate, renameat2};
use nix::sys::stat::{Mode, SFlag, UtimensatFlags, mknod, utimensat};
use nix::sys::time::TimeSpec;
use nix::unistd::{Whence, lseek};
use rustc_hash::{FxHashMap, FxHashSet};

use super::fat::Names;
use super::path_of;
use crate::FileKind;
use crate::image::xattr;
use crate::lab::play::Fs;
use crate::lab::play::verify::{self, Found, Listing};
use crate::lab::recording::{AllocateMode, Attributes, Call, Entry, FileId, NewNode, Node, Tree};

/// The name that a file made by `O_TMPFILE` has for a moment, on a filesystem without that flag.
const PASSING: &str = ".flashlab-passing";
const ACCESS: &str = "owners and modes (left out)";
/// What the usual umasks give. Nothing that a program asked for is lost with these.
const USUAL_MODES: [u16; 4] = [0o644, 0o664, 0o755, 0o775];

pub struct Mounted {
    /// The files that are open for writing.
    open: FxHashMap<FileId, File>,
    root: File,
    root_path: PathBuf,
    is_fat: bool,
    names: Names,
    /// The nodes for which something else stands in.
    replaced: FxHashSet<FileId>,
    without_xattrs: FxHashSet<FileId>,
    pub cannot_hold: Listing,
}

/// Writes a file's changed pages as the kernel's timer does: without a commit or a flush.
pub fn write_back(file: &File) -> io::Result<()> {
    let flags = libc::SYNC_FILE_RANGE_WAIT_BEFORE
        | libc::SYNC_FILE_RANGE_WRITE
        | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    // SAFETY: the call takes only numbers.
    Errno::result(unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, flags) })?;
    Ok(())
}

fn options(write: bool) -> fs::OpenOptions {
    let mut options = File::options();
    options
        .read(true)
        .write(write)
        .custom_flags(libc::O_NOFOLLOW);
    options
}

fn nameless() -> io::Error {
    Errno::ENOENT.into()
}

/// `fallocate`, or what a program would do without it.
fn allocate(
    file: &File,
    range: &Range<u64>,
    mode: AllocateMode,
    keep_size: bool,
) -> io::Result<()> {
    let mut flags = match mode {
        AllocateMode::Reserve => FallocateFlags::empty(),
        AllocateMode::PunchHole => FallocateFlags::FALLOC_FL_PUNCH_HOLE,
        AllocateMode::ZeroRange => FallocateFlags::FALLOC_FL_ZERO_RANGE,
    };
    flags.set(FallocateFlags::FALLOC_FL_KEEP_SIZE, keep_size);
    match fallocate(
        file,
        flags,
        range.start as _,
        (range.end - range.start) as _,
    ) {
        Err(Errno::EOPNOTSUPP) => {}
        done => return Ok(done?),
    }
    let (size, zeros) = (file.metadata()?.len(), [0; 1 << 16]);
    let end = if mode == AllocateMode::Reserve {
        0
    } else {
        range.end.min(size)
    };
    for at in (range.start..end).step_by(zeros.len()) {
        file.write_all_at(&zeros[..(end - at).min(zeros.len() as u64) as usize], at)?;
    }
    if !keep_size && range.end > size {
        file.set_len(range.end)
    } else {
        Ok(())
    }
}

impl Mounted {
    pub fn new(fs: Fs, root: File) -> Self {
        Self {
            open: FxHashMap::default(),
            // The dot leads through the link in /proc, which no call here would follow.
            root_path: path_of(&root).join("."),
            root,
            is_fat: fs == Fs::Vfat,
            names: Names::default(),
            replaced: FxHashSet::default(),
            without_xattrs: FxHashSet::default(),
            cannot_hold: Listing::default(),
        }
    }

    pub fn root(&self) -> &File {
        &self.root
    }

    pub fn sync_all(&self) -> io::Result<()> {
        Ok(nix::unistd::syncfs(&self.root)?)
    }

    fn path(&self, file: FileId, tree: &Tree) -> io::Result<PathBuf> {
        self.names
            .path(&self.root_path, file, tree)
            .ok_or_else(nameless)
    }

    fn path_at(&self, at: &Entry, tree: &Tree) -> io::Result<PathBuf> {
        self.names
            .path_of(&self.root_path, at, tree)
            .ok_or_else(nameless)
    }

    /// The path for a name that is about to be made or replaced.
    fn new_path(&mut self, at: &Entry, tree: &Tree) -> io::Result<PathBuf> {
        if self.is_fat && tree.lookup(at).is_none() && self.names.admit(&self.root_path, at, tree) {
            self.note_at("names (played under others)", at, tree);
        }
        self.path_at(at, tree)
    }

    fn note_at(&mut self, what: &'static str, at: &Entry, tree: &Tree) {
        self.cannot_hold
            .add(what, tree.path_of(at).unwrap_or_default().as_os_str());
    }

    fn note(&mut self, what: &'static str, file: FileId, tree: &Tree) {
        self.cannot_hold
            .add(what, tree.path(file).unwrap_or_default().as_os_str());
    }

    /// Does something with a regular file or a folder, which need not be open.
    pub fn with(
        &self,
        file: FileId,
        tree: &Tree,
        action: impl FnOnce(&File) -> io::Result<()>,
    ) -> io::Result<()> {
        match self.open.get(&file) {
            Some(open) => action(open),
            None => action(&options(false).open(self.path(file, tree)?)?),
        }
    }

    fn create_unnamed(&mut self, file: FileId, node: &NewNode) -> io::Result<()> {
        let made = match self.is_fat {
            true => {
                let path = self.root_path.join(PASSING);
                let made = options(true).create_new(true).open(&path)?;
                fs::remove_file(path).map(|()| made)?
            }
            false => {
                let made = options(true)
                    .custom_flags(libc::O_TMPFILE)
                    .open(&self.root_path)?;
                std::os::unix::fs::fchown(&made, Some(node.uid), Some(node.gid))?;
                made.set_permissions(Permissions::from_mode(node.perm.into()))
                    .map(|()| made)?
            }
        };
        self.open.insert(file, made);
        Ok(())
    }

    fn create(&mut self, file: FileId, at: &Entry, node: &NewNode, tree: &Tree) -> io::Result<()> {
        let (path, mode) = (
            self.new_path(at, tree)?,
            Mode::from_bits_truncate(node.perm.into()),
        );
        match node.kind {
            FileKind::Directory => nix::unistd::mkdir(&path, mode)?,
            FileKind::Symlink if !self.is_fat => symlink(&node.target, &path)?,
            kind if !self.is_fat || kind == FileKind::File => mknod(
                &path,
                SFlag::from_bits_truncate(kind.mode()),
                mode,
                node.rdev.into(),
            )?,
            _ => {
                File::create_new(&path)?;
                self.replaced.insert(file);
                self.note_at(
                    "symbolic links and special files (played as empty files)",
                    at,
                    tree,
                );
            }
        }
        if self.is_fat {
            if matches!(node.kind, FileKind::File | FileKind::Directory)
                && !USUAL_MODES.contains(&node.perm)
            {
                self.note_at(ACCESS, at, tree);
            }
            return Ok(());
        }
        let made = fs::symlink_metadata(&path)?;
        let owned = (made.uid(), made.gid()) == (node.uid, node.gid);
        if !owned {
            lchown(&path, Some(node.uid), Some(node.gid))?;
        }
        if !made.is_symlink() && (!owned || made.mode() as u16 & 0o7777 != node.perm) {
            fs::set_permissions(&path, Permissions::from_mode(node.perm.into()))?;
        }
        Ok(())
    }

    fn link(&mut self, file: FileId, at: &Entry, tree: &Tree) -> io::Result<()> {
        let (new, old) = (self.new_path(at, tree)?, self.path(file, tree));
        let unnamed = || self.open.get(&file).map(path_of).ok_or_else(nameless);
        match (old, self.is_fat) {
            (Ok(old), false) => fs::hard_link(old, new),
            (Err(_), false) => {
                let follow = nix::fcntl::AtFlags::AT_SYMLINK_FOLLOW;
                Ok(nix::unistd::linkat(
                    AT_FDCWD,
                    &unnamed()?,
                    AT_FDCWD,
                    &new,
                    follow,
                )?)
            }
            (old, true) => {
                io::copy(
                    &mut File::open(old.or_else(|_| unnamed())?)?,
                    &mut File::create_new(new)?,
                )?;
                self.replaced.insert(file);
                self.note_at("hard links (played as copies)", at, tree);
                Ok(())
            }
        }
    }

    fn set_attributes(&mut self, file: FileId, set: &Attributes, tree: &Tree) -> io::Result<()> {
        let (Some(node), path) = (tree.node(file), self.path(file, tree).ok()) else {
            return Err(nameless());
        };
        let owner = set.uid.or(set.gid).is_some();
        // A change of owner clears the setuid bit, and the recording says what is left.
        let perm = set
            .perm
            .or((owner && node.kind != FileKind::Symlink).then_some(node.perm));
        let perm = perm.map(|perm| Permissions::from_mode(perm.into()));
        match &path {
            _ if self.is_fat => {
                let mut changed = node.clone();
                changed.set(set);
                let access = |node: &Node| (node.perm, node.uid, node.gid);
                if file != FileId::ROOT && access(&changed) != access(node) {
                    self.note(ACCESS, file, tree);
                }
            }
            Some(path) => {
                owner.then(|| lchown(path, set.uid, set.gid)).transpose()?;
                perm.map(|perm| fs::set_permissions(path, perm))
                    .transpose()?;
            }
            None => self.with(file, tree, |open| {
                std::os::unix::fs::fchown(open, set.uid, set.gid)?;
                perm.map_or(Ok(()), |perm| open.set_permissions(perm))
            })?,
        }
        // Which times they are makes no difference to the wear.
        if let (Some(path), Some(_)) = (path, set.atime.or(set.mtime)) {
            let now = TimeSpec::UTIME_NOW;
            utimensat(AT_FDCWD, &path, &now, &now, UtimensatFlags::NoFollowSymlink)?;
        }
        Ok(())
    }

    fn set_xattr(&mut self, file: FileId, name: &OsStr, value: Option<&[u8]>, tree: &Tree) {
        let done = match self.path(file, tree) {
            Ok(path) => xattr::set(&path, name, value),
            Err(_) => self.with(file, tree, |open| xattr::set_on(open, name, value)),
        };
        // The kernel may have removed it already, as it does a file's capabilities.
        if done.is_err() && value.is_some() {
            self.without_xattrs.insert(file);
            self.note("extended attributes (left out)", file, tree);
        }
    }

    pub fn apply(&mut self, call: &Call, tree: &Tree) -> io::Result<()> {
        match call {
            Call::Create {
                file,
                at: None,
                node,
            } => self.create_unnamed(*file, node)?,
            Call::Create {
                file,
                at: Some(at),
                node,
            } => self.create(*file, at, node, tree)?,
            Call::Link { file, at } => self.link(*file, at, tree)?,
            Call::Remove { file, at } => {
                match tree.node(*file).map(|node| node.kind) {
                    Some(FileKind::Directory) => fs::remove_dir(self.path_at(at, tree)?)?,
                    _ => fs::remove_file(self.path_at(at, tree)?)?,
                }
                self.names.release(at);
            }
            Call::Rename {
                from, to, exchange, ..
            } => {
                let (old, new) = (self.path_at(from, tree)?, self.new_path(to, tree)?);
                if *exchange {
                    renameat2(AT_FDCWD, &old, AT_FDCWD, &new, RenameFlags::RENAME_EXCHANGE)?;
                } else {
                    fs::rename(old, new)?;
                    self.names.release(from);
                }
            }
            Call::Open { file } if !self.open.contains_key(file) => {
                self.open
                    .insert(*file, options(true).open(self.path(*file, tree)?)?);
            }
            Call::Close { file } if tree.node(*file).is_none_or(|node| node.opens == 1) => {
                drop(self.open.remove(file))
            }
            Call::Write {
                file,
                offset,
                bytes,
                ..
            } => self.with(*file, tree, |open| open.write_all_at(bytes, *offset))?,
            Call::Truncate { file, size } => match self.open.get(file) {
                Some(open) => open.set_len(*size)?,
                None => options(true)
                    .open(self.path(*file, tree)?)?
                    .set_len(*size)?,
            },
            Call::Allocate {
                file,
                range,
                mode,
                keep_size,
            } => self.with(*file, tree, |open| allocate(open, range, *mode, *keep_size))?,
            Call::SetAttr { file, set } => self.set_attributes(*file, set, tree)?,
            Call::SetXattr { file, name, value } => {
                self.set_xattr(*file, name, value.as_deref(), tree)
            }
            Call::Sync { file, kind } if kind.data_only() => {
                self.with(*file, tree, File::sync_data)?
            }
            Call::Sync { file, .. } => self.with(*file, tree, File::sync_all)?,
            Call::SyncAll => self.sync_all()?,
            _ => {}
        }
        Ok(())
    }

    pub fn inspect(&self, file: FileId, node: &Node, tree: &Tree) -> io::Result<Option<Found>> {
        if self.replaced.contains(&file) {
            return Ok(None);
        }
        let path = self.path(file, tree)?;
        let found = fs::symlink_metadata(&path)?;
        let digest = || {
            let file = options(false).open(&path)?;
            let next_data = |from: u64| match lseek(&file, from as _, Whence::SeekData) {
                Err(Errno::ENXIO) => Ok(None),
                data => io::Result::Ok(Some(data? as u64)),
            };
            verify::digest(next_data, |at, out| file.read_at(out, at))
        };
        let xattrs = || {
            let all: FxHashMap<_, _> = xattr::read_all(&path)?.into_iter().collect();
            io::Result::Ok(
                verify::compared_xattrs(node)
                    .map(|(name, _)| all.get(name).cloned())
                    .collect(),
            )
        };
        let has_xattrs = !node.xattrs.is_empty() && !self.without_xattrs.contains(&file);
        Ok(Some(Found {
            kind: FileKind::from_mode(found.mode()).ok_or(ErrorKind::InvalidData)?,
            access: (!self.is_fat)
                .then(|| (found.mode() as u16 & 0o7777, found.uid(), found.gid())),
            names: if found.is_dir() {
                fs::read_dir(&path)?.count()
            } else {
                found.nlink() as usize
            },
            content: found
                .is_file()
                .then(digest)
                .transpose()?
                .map(|digest| (found.len(), digest)),
            target: found
                .is_symlink()
                .then(|| fs::read_link(&path))
                .transpose()?
                .unwrap_or_default()
                .into(),
            xattrs: has_xattrs.then(xattrs).transpose()?,
        }))
    }
}
