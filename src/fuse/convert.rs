//! Values and errors, between FUSE's types and the filesystem's.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, Owner, RenameFlags,
    ReplyAttr, ReplyCreate, ReplyEntry, ReplyLseek, ReplyStatfs, ReplyXattr, TimeOrNow,
};

use crate::fs::{Attr, FileKind, InodeId, NewFile, Rename, Usage};
use crate::{Error, Result};

/// Every change passes through the kernel, so what it has cached stays right.
pub const TTL: Duration = Duration::from_secs(86_400);
/// What a small file takes of the tree, for the estimate of free inodes.
const INODE_BYTES: u64 = 256;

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
        ..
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
pub fn absent() -> Attr {
    let (atime, mtime, ctime) = (UNIX_EPOCH, UNIX_EPOCH, UNIX_EPOCH);
    let (inode, kind) = (InodeId(0), FileKind::File);
    Attr {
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
        generation: 0,
    }
}

pub fn new_file(kind: FileKind, mode: u32, umask: u32, owner: Owner) -> NewFile {
    NewFile {
        uid: owner.uid,
        gid: owner.gid,
        umask: umask as u16,
        ..NewFile::new(kind, mode as u16)
    }
}

pub fn time(time: TimeOrNow, now: SystemTime) -> SystemTime {
    match time {
        TimeOrNow::SpecificTime(time) => time,
        TimeOrNow::Now => now,
    }
}

/// How to rename, and the whiteout to leave behind.
pub fn rename(flags: RenameFlags, owner: Option<Owner>) -> Result<(Rename, Option<NewFile>)> {
    let how = match flags.bits() & !libc::RENAME_WHITEOUT {
        0 => Rename::Replace,
        libc::RENAME_NOREPLACE => Rename::NoReplace,
        libc::RENAME_EXCHANGE => Rename::Exchange,
        _ => return Err(Error::Posix(libc::EINVAL)),
    };
    let owner = owner.filter(|_| flags.bits() & libc::RENAME_WHITEOUT != 0);
    Ok((
        how,
        owner.map(|owner| new_file(FileKind::CharDevice, 0, 0, owner)),
    ))
}

/// Whether the flags of `setxattr` ask that the attribute exists, or that it does not.
pub fn must_exist(flags: i32) -> Option<bool> {
    (flags & (libc::XATTR_CREATE | libc::XATTR_REPLACE) != 0)
        .then_some(flags & libc::XATTR_REPLACE != 0)
}

pub fn send_offset(reply: ReplyLseek, found: Option<u64>) {
    match found {
        Some(offset) => reply.offset(offset as i64),
        None => reply.error(Errno::ENXIO),
    }
}

pub fn generation(attr: &Attr) -> Generation {
    Generation(attr.generation.into())
}

pub fn send_attr(reply: ReplyAttr, attr: &Attr) {
    reply.attr(&TTL, &file_attr(attr));
}

pub fn send_entry(reply: ReplyEntry, attr: &Attr) {
    reply.entry(&TTL, &file_attr(attr), generation(attr));
}

pub fn send_created(reply: ReplyCreate, attr: &Attr, handle: FileHandle) {
    let flags = FopenFlags::FOPEN_KEEP_CACHE;
    reply.created(&TTL, &file_attr(attr), generation(attr), handle, flags);
}

pub fn send_usage(reply: ReplyStatfs, usage: Usage) {
    let Usage {
        capacity,
        used,
        available,
        files,
        page_size,
    } = usage;
    let [total, unused, certain] =
        [capacity, capacity - used, available].map(|bytes| bytes / u64::from(page_size));
    let inodes = available / INODE_BYTES;
    reply.statfs(
        total,
        unused,
        certain,
        files + inodes,
        inodes,
        page_size,
        255,
        page_size,
    );
}

pub fn send_names(reply: ReplyXattr, size: u32, names: &[OsString]) {
    let bytes = names
        .iter()
        .flat_map(|name| name.as_bytes().iter().copied().chain([0]));
    send_xattr(reply, size, &bytes.collect::<Vec<u8>>());
}

pub fn send_xattr(reply: ReplyXattr, size: u32, bytes: &[u8]) {
    match size {
        0 => reply.size(bytes.len() as u32),
        _ if bytes.len() > size as usize => reply.error(Errno::ERANGE),
        _ => reply.data(bytes),
    }
}
