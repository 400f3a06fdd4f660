//! A place in a tree of the host's folders.
//!
//! It moves by descriptors, one name at a time, and never through a symbolic link. It holds two
//! descriptors at any depth, so neither `PATH_MAX` nor the limit on open files bounds a tree.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::dir::Dir;
use nix::fcntl::{OFlag, openat};
use nix::sys::stat::Mode;

use crate::text::printable;
use crate::{Error, Result};

/// Messages show this many bytes of the end of a longer path.
const SHOWN: usize = 512;

/// A file's device and inode number on the host.
pub(super) type HostId = (u64, u64);

pub(super) fn host_id(metadata: &std::fs::Metadata) -> HostId {
    (metadata.dev(), metadata.ino())
}

pub(crate) struct Cursor {
    dir: File,
    /// The parent, right after a step down: a folder that may not be searched has no `..`.
    parent: Option<File>,
    above: Vec<HostId>,
    path: PathBuf,
}

impl Cursor {
    /// Only here are symbolic links followed, since the user wrote this path.
    pub fn new(path: &Path) -> Result<Self> {
        let dir = File::options()
            .read(true)
            .custom_flags(libc::O_DIRECTORY)
            .open(path);
        Ok(Self {
            dir: dir.map_err(Error::host(path))?,
            parent: None,
            above: Vec::new(),
            path: path.to_owned(),
        })
    }

    pub fn dir(&self) -> &File {
        &self.dir
    }

    /// Opens a name here, which is not a symbolic link. What it creates is private.
    pub fn open(&self, name: &OsStr, flags: OFlag) -> io::Result<File> {
        let flags = flags | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
        Ok(openat(&self.dir, name, flags, Mode::S_IRUSR | Mode::S_IWUSR)?.into())
    }

    pub fn enter(&mut self, name: &OsStr) -> io::Result<()> {
        let child = self.open(name, OFlag::O_DIRECTORY)?;
        self.above.push(host_id(&self.dir.metadata()?));
        self.parent = Some(std::mem::replace(&mut self.dir, child));
        self.path.push(name);
        Ok(())
    }

    /// Undoes an [`Self::enter`], and gives the folder that it left.
    pub fn leave(&mut self) -> Result<File> {
        let parent = self.find_parent().map_err(self.error("".as_ref()))?;
        self.path.pop();
        Ok(std::mem::replace(&mut self.dir, parent))
    }

    fn find_parent(&mut self) -> io::Result<File> {
        let parent = match self.parent.take() {
            Some(parent) => parent,
            None => self.open("..".as_ref(), OFlag::O_DIRECTORY)?,
        };
        if self.above.pop() != Some(host_id(&parent.metadata()?)) {
            return Err(io::Error::other("it was moved meanwhile"));
        }
        Ok(parent)
    }

    /// The names here, sorted by their bytes.
    pub fn names(&self) -> io::Result<Vec<OsString>> {
        let mut names = Vec::new();
        for entry in Dir::from_fd(self.dir.try_clone()?.into())?.iter() {
            let entry = entry?;
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            if name != "." && name != ".." {
                names.push(name.to_owned());
            }
        }
        names.sort_unstable();
        Ok(names)
    }

    /// A short path to a name here, for the calls on attributes, which take no folder.
    pub fn short_path(&self, name: &OsStr) -> PathBuf {
        Path::new(&format!("/proc/self/fd/{}", self.dir.as_raw_fd())).join(name)
    }

    /// A name here as messages show it. The empty name is this folder.
    pub fn shown(&self, name: &OsStr) -> String {
        let path = self.path.as_os_str().as_bytes();
        let cut = path.len().saturating_sub(SHOWN);
        let mut end = PathBuf::from(OsStr::from_bytes(&path[cut..]));
        if !name.is_empty() {
            end.push(name);
        }
        let dots = if cut > 0 { "..." } else { "" };
        format!("{dots}{}", printable(end.as_os_str()))
    }

    /// For `map_err`: says which name here a failure is about.
    pub fn error<E: Into<io::Error>>(&self, name: &OsStr) -> impl FnOnce(E) -> Error {
        move |source| Error::host(Path::new(&self.shown(name)))(source)
    }
}
