//! Restores hard links for `unpack`. Each file that has several names gets one more in a private
//! folder. Later names are linked from there, however deep or closed the folder of the first one is.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;

use nix::errno::Errno;
use nix::fcntl::AtFlags;
use nix::sys::stat::{Mode, mkdirat};
use nix::unistd::{UnlinkatFlags, linkat, unlinkat};

use super::cursor::Cursor;
use crate::InodeId;

pub(super) struct Links {
    at: Cursor,
    folder: Option<OsString>,
}

impl Links {
    pub fn new(at: Cursor) -> Self {
        Self { at, folder: None }
    }

    pub fn add(&mut self, inode: InodeId, dir: &File, name: &OsStr) -> io::Result<()> {
        if self.folder.is_none() {
            let folder = OsString::from(format!(".cflashfs-{:016x}", fastrand::u64(..)));
            mkdirat(self.at.dir(), &*folder, Mode::S_IRWXU)?;
            self.at.enter(&folder)?;
            self.folder = Some(folder);
        }
        let number = inode.0.to_string();
        Ok(linkat(
            dir,
            name,
            self.at.dir(),
            &*number,
            AtFlags::empty(),
        )?)
    }

    pub fn link(&self, inode: InodeId, dir: &File, name: &OsStr) -> io::Result<()> {
        self.folder.as_ref().ok_or(Errno::ENOENT)?;
        let number = inode.0.to_string();
        Ok(linkat(
            self.at.dir(),
            &*number,
            dir,
            name,
            AtFlags::empty(),
        )?)
    }

    /// A failure here costs no file, and only leaves the folder behind.
    pub fn clear(&mut self) {
        let Some(folder) = self.folder.take() else {
            return;
        };
        for name in self.at.names().unwrap_or_default() {
            let _ = unlinkat(self.at.dir(), &*name, UnlinkatFlags::NoRemoveDir);
        }
        if self.at.leave().is_ok() {
            let _ = unlinkat(self.at.dir(), &*folder, UnlinkatFlags::RemoveDir);
        }
    }
}

impl Drop for Links {
    fn drop(&mut self) {
        self.clear();
    }
}
