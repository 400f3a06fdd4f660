//! Values and errors, between FUSE's types and the filesystem's.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::UNIX_EPOCH;

use fuser::{Errno, FileAttr, FileType, INodeNo, Owner, ReplyXattr};

use crate::fs::{Attr, FileKind, Filesystem, InodeId, NewFile};
use crate::{Error, Result};

pub fn errno(error: &Error) -> Errno {
    if matches!(error, Error::Damaged(_) | Error::Host { .. }) {
        log::warn!("{error}");
    }
    Errno::from_i32(error.errno())
}

pub fn id(inode: INodeNo) -> InodeId {
    InodeId(inode.0)
}

pub fn file_type(kind: FileKind) -> FileType {
    match kind {
        FileKind::Fifo => FileType::NamedPipe,
        FileKind::CharDevice => FileType::CharDevice,
        FileKind::Directory => FileType::Directory,
        FileKind::BlockDevice => FileType::BlockDevice,
        FileKind::File => FileType::RegularFile,
        FileKind::Symlink => FileType::Symlink,
        FileKind::Socket => FileType::Socket,
    }
}

pub fn file_attr(attr: &Attr) -> FileAttr {
    let Attr {
        inode,
        kind,
        perm,
        links,
        uid,
        gid,
        rdev,
        size,
        allocated,
        atime,
        mtime,
        ctime,
    } = *attr;
    let (ino, kind, blocks) = (INodeNo(inode.0), file_type(kind), allocated / 512);
    FileAttr {
        ino,
        size,
        blocks,
        atime,
        mtime,
        ctime,
        crtime: ctime,
        kind,
        perm,
        nlink: links,
        uid,
        gid,
        rdev,
        blksize: 4096,
        flags: 0,
    }
}

/// An entry with inode 0, which lets the kernel remember that a name does not exist.
pub fn absent() -> FileAttr {
    let (atime, mtime, ctime) = (UNIX_EPOCH, UNIX_EPOCH, UNIX_EPOCH);
    let (inode, kind) = (InodeId(0), FileKind::File);
    file_attr(&Attr {
        inode,
        kind,
        perm: 0,
        links: 0,
        uid: 0,
        gid: 0,
        rdev: 0,
        size: 0,
        allocated: 0,
        atime,
        mtime,
        ctime,
    })
}

pub fn new_file(kind: FileKind, mode: u32, owner: Owner) -> NewFile {
    NewFile {
        uid: owner.uid,
        gid: owner.gid,
        ..NewFile::new(kind, mode as u16)
    }
}

/// Counts a lookup, under the same lock that found the file.
pub fn pinned(fs: &Filesystem, attr: Attr) -> FileAttr {
    fs.pin(attr.inode);
    file_attr(&attr)
}

/// An ACL that is stored and not enforced would mislead, and `cp -a` would leave modes to it.
pub fn check_xattr_name(name: &OsStr) -> Result<()> {
    let known = [&b"user."[..], b"trusted.", b"security."]
        .iter()
        .any(|space| name.as_bytes().starts_with(space));
    if known {
        Ok(())
    } else {
        Err(Error::Posix(libc::EOPNOTSUPP))
    }
}

pub fn send_xattr(reply: ReplyXattr, size: u32, bytes: &[u8]) {
    match size {
        0 => reply.size(bytes.len() as u32),
        _ if bytes.len() > size as usize => reply.error(Errno::ERANGE),
        _ => reply.data(bytes),
    }
}
